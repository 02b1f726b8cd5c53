"""Which ROIs are matter, and of what. docs/materials.md states the rules."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tpsbridge.case.model import Case
from tpsbridge.dicom.read.structures import Roi
from tpsbridge.protocol import sections
from tpsbridge.text.sentences import listed
from tpsengine.errors import InputError
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.patient import materials
from tpsengine.patient.calibration import Calibration
from tpsengine.patient.model import Override

_BOLUS = "BOLUS"
_SUPPORT_KINDS = ("SUPPORT", "FIXATION", _BOLUS)
_AIR_HU = -900
_PLAUSIBLE = {
    "REL_STOP_RATIO": (0, 25),
    "REL_ELEC_DENSITY": (0, 25),
    "REL_MASS_DENSITY": (0, 25),
    "EFF_Z_PER_A": (0.3, 1),
    "MEAN_EXCI_ENERGY": (15, 1100),
}


@dataclass(frozen=True, eq=False)
class Choice:
    """What one ROI is taken to be. None stands for a derived outline."""

    roi: Roi | None
    override: Override
    source: str  # in words


@dataclass(frozen=True)
class Matter:
    choices: list[Choice]  # where they overlap, the first wins
    boli: list[Roi]
    notes: list[str]


def choose_matter(
    case: Case,
    shapes: Mapping[Roi | None, Shape],
    outline: Roi | None,
    calibration: Calibration,
    asked: Sequence[tuple[Roi | None, sections.Override]],
    boli: Collection[int] | None,
) -> Matter:
    """`boli` has the numbers of the ROIs that a given plan uses as such. None takes all."""
    drawn = [roi for roi in shapes if roi]
    if unknown := set(boli or ()) - {roi.number for roi in drawn}:
        raise InputError(f"The plan has ROI number {min(unknown)} as a bolus, which is not drawn.")
    last_word = dict(reversed(dict(asked).items()))
    typed = [roi for roi in drawn if roi.kind == _BOLUS and roi is not outline]
    used = typed if boli is None else [roi for roi in drawn if roi.number in boli]
    used = [roi for roi in used if roi not in last_word or last_word[roi].material != "none"]
    unused = [roi for roi in typed if roi not in used]
    notes = listed(
        (f'"{roi.name}"' for roi in unused), "No beam has the bolus {}, so it was left out."
    )

    choices = [
        Choice(roi, Override(shapes[roi], _asked(one, calibration), True), "the protocol")
        for roi, one in last_word.items()
        if one.material != "none" and roi not in unused
    ]
    as_labels = _densities_are_labels(case, drawn, outline)
    if as_labels:
        notes.append(
            "The structure set gives its ROIs an electron density, the external contour too, as "
            "XiO does whether or not it is in use. These were not applied: the CT's values were "
            "used."
        )
    rest = (roi for roi in drawn if roi not in last_word and roi not in unused)
    for roi in sorted(rest, key=lambda roi: (roi is outline, _size(roi, shapes[roi]))):
        support = roi is not outline and (roi.kind in _SUPPORT_KINDS or roi in used)
        if roi.properties and (support or not (as_labels and _is_bare(roi))):
            power, source = _from_structure_set(roi, calibration.for_photons)
            override = Override(shapes[roi], power, support, _scattering(roi))
            choices.append(Choice(roi, override, source))
        elif support:
            choices.append(_without_material(case, roi, shapes[roi], roi in used, notes))
    return Matter(choices, used, notes)


def _size(roi: Roi, shape: Shape) -> float:
    return shape.volume_cc if roi.properties else np.inf


def _asked(one: sections.Override, calibration: Calibration) -> float | None:
    if one.hu is not None:
        if one.hu > calibration.hu[-1]:
            raise InputError(
                f'The override of "{one.roi}" has {one.hu:g} HU, but the CT calibration ends at '
                f'{calibration.hu[-1]:g}. Give its "material" or a density.'
            )
        return float(np.interp(one.hu, calibration.hu, calibration.stopping_power))
    if one.stopping_power is not None and calibration.for_photons:
        raise InputError(
            f'The override of "{one.roi}" has a stopping power, which says too little for photons. '
            'Give its "material" or "electron_density".'
        )
    known: dict[str, Any] = {
        "density_g_cc": one.density_g_cc,
        "electron_density": one.electron_density,
    }
    if one.material in materials.MATERIALS:
        known = vars(materials.MATERIALS[one.material])
    if any(value is not None for value in known.values()):
        return materials.stopping_power(**known, for_photons=calibration.for_photons)
    return one.stopping_power


def _is_bare(roi: Roi) -> bool:
    return set(roi.properties) == {"REL_ELEC_DENSITY"}


def _densities_are_labels(case: Case, drawn: Sequence[Roi], outline: Roi | None) -> bool:
    tissues = [roi for roi in drawn if roi.kind not in _SUPPORT_KINDS]
    bare = list(map(_is_bare, tissues))
    # An ROI that was added later in another program may lack one.
    everywhere = (
        outline in tissues
        and outline is not None
        and _is_bare(outline)
        and sum(bare) > max(len(bare) / 2, 1)
    )
    return everywhere or (any(bare) and case.structures_made_by.casefold().startswith("xio"))


def _from_structure_set(roi: Roi, for_photons: bool) -> tuple[float, str]:
    given = roi.properties
    advice = (
        f'Give it one under "overrides" in a protocol, as in {{roi: "{roi.name}", material: ct}}.'
    )
    for key, (least, most) in _PLAUSIBLE.items():
        if not least <= given.get(key, least) <= most:
            raise InputError(f'ROI "{roi.name}" has an impossible {key} for its material. {advice}')
    if "REL_STOP_RATIO" in given and not for_photons:
        return given["REL_STOP_RATIO"], "the structure set"
    if not {"REL_ELEC_DENSITY", "REL_MASS_DENSITY"} & set(given):
        raise InputError(f'ROI "{roi.name}" has a material with no density. {advice}')
    if roi.composition and not _adds_up(roi.composition):
        raise InputError(f'ROI "{roi.name}" has a material whose elements do not add up. {advice}')
    power = materials.stopping_power(
        density_g_cc=given.get("REL_MASS_DENSITY"),
        electron_density=given.get("REL_ELEC_DENSITY"),
        electrons_per_nucleon=given.get("EFF_Z_PER_A"),
        excitation_ev=given.get("MEAN_EXCI_ENERGY"),
        composition=roi.composition,
        for_photons=for_photons,
    )
    known = "and composition" if roi.composition or "MEAN_EXCI_ENERGY" in given else "alone"
    return power, f"the structure set's density {known}"


def _adds_up(composition: Mapping[int, float]) -> bool:
    shares = composition.values()
    return abs(sum(shares) - 1) < 0.02 and min(shares) >= 0 and set(composition) <= {*range(1, 99)}


def _scattering(roi: Roi) -> float | None:
    """None if the structure set says nothing of what the material is made of."""
    if _adds_up(roi.composition):
        return materials.scattering(roi.composition)
    if "MEAN_EXCI_ENERGY" in roi.properties:
        return materials.scattering_by_excitation(roi.properties["MEAN_EXCI_ENERGY"])
    if 1 <= (atomic_number := roi.properties.get("EFFECTIVE_Z", 0)) <= 98:
        return materials.scattering({round(atomic_number): 1.0})
    return None


def _without_material(
    case: Case, roi: Roi, shape: Shape, is_bolus: bool, notes: list[str]
) -> Choice:
    part, where = case.ct.grid.crop(*shape.bounds_mm)
    seen = case.ct.values[where][rasterise(shape, part) > 0.5] > _AIR_HU
    if is_bolus and not (seen.size and seen.mean() > 0.5):
        return Choice(roi, Override(shape, 1.0, True), "being a bolus drawn over air")
    if not seen.any():
        notes.append(
            f'The CT shows only air in "{roi.name}", and it has no material, so it has no effect '
            'on the dose. Give it one under "overrides".'
        )
    return Choice(roi, Override(shape, None, True), "the CT")
