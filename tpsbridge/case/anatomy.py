"""A case's ROIs as shapes, and the patient that the dose engine sees."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tpsbridge.case import contour_notes
from tpsbridge.case.ct_numbers import about_ct_numbers
from tpsbridge.case.model import Case
from tpsbridge.case.names import RoiNames, name_key, unique_name
from tpsbridge.case.overrides import Choice, choose_matter
from tpsbridge.case.shapes import roi_shapes
from tpsbridge.dicom.read.structures import Colour, Roi
from tpsbridge.protocol.schema import Protocol, goals_of
from tpsbridge.text.sentences import listed
from tpsengine.errors import InputError
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.outline import SKIN_HU, derive_outline
from tpsengine.notes import Caution
from tpsengine.patient.calibration import Calibration
from tpsengine.patient.model import Patient, build_patient

DERIVED_OUTLINE = "BODY"
_MATTER_KINDS = ("SUPPORT", "FIXATION", "BOLUS")
_OUTLINE_NAMES = ("body", "external", "outline", "patient", "patientoutline", "outercontour")


@dataclass(frozen=True, eq=False)
class Structure:
    name: str  # unique within the anatomy
    shape: Shape
    colour: Colour | None


@dataclass(frozen=True, eq=False)
class Anatomy:
    names: RoiNames
    structures: dict[Roi | None, Structure]  # the ROIs with contours; None is a derived outline
    outline: Structure
    patient: Patient
    boli: tuple[Roi, ...]
    overrides: tuple[dict[str, Any], ...]  # for the summary
    assumptions: tuple[str, ...]

    def find(self, name: str) -> Structure:
        return self.structures[_find(name, self.names, self.structures)]

    def look_up(self, name: str) -> Structure | None:
        with suppress(InputError):
            return self.find(name)
        return None

    def name_of(self, structure: Structure) -> str:
        """One that `find` takes. The first of several alike has no number in a result."""
        return structure.name if self.look_up(structure.name) else f"{structure.name} (1)"


def _find(name: str, names: RoiNames, structures: dict[Roi | None, Structure]) -> Roi | None:
    # A derived outline, and an ROI that shares its name, go by the names given here.
    for roi, structure in structures.items() if not names.aliased(name) else ():
        if name_key(name) == name_key(structure.name) and (
            roi is None or roi.name != structure.name
        ):
            return roi
    return names.find(name)


def _named(
    protocol: Protocol, names: RoiNames, structures: dict[Roi | None, Structure]
) -> Iterator[Roi | None]:
    """A name that fits no ROI is an error only where it is used."""
    wanted = [protocol.prescription.roi, *(goal.roi for goal in goals_of(protocol))]
    wanted += (name for one in protocol.objectives for name in (one.roi, *one.exclude))
    wanted += (one.roi for one in protocol.overrides)
    for name in dict.fromkeys(wanted):
        with suppress(InputError):
            yield _find(name, names, structures)


def build_anatomy(
    case: Case,
    calibration: Calibration,
    outline_name: str | None,
    grid_mm: float,
    protocol: Protocol | None = None,
    boli: Collection[int] | None = None,
) -> Anatomy:
    """Of a `protocol`, the aliases and overrides are used. `boli` is as for `choose_matter`."""
    names = RoiNames(case.rois, protocol.aliases if protocol else ())
    structures: dict[Roi | None, Structure] = {}

    def add(roi: Roi | None, name: str, shape: Shape) -> None:
        unique = unique_name(name, (structure.name for structure in structures.values()))
        structures[roi] = Structure(unique, shape, roi.colour if roi else None)

    shapes = roi_shapes(case.rois, case.slices_mm)
    for roi, shape in shapes.items():
        add(roi, roi.name, shape)
    notes: list[str] = []
    solid_shapes = {roi: shape for roi, shape in shapes.items() if shape.encloses_volume}
    outline = names.find(outline_name) if outline_name else _drawn_outline(solid_shapes, notes)
    named = {outline, *_named(protocol, names, structures)} if protocol else set(case.rois)
    in_use = [roi for roi in case.rois if roi in named or roi.kind == "EXTERNAL"]
    matter_rois = [roi for roi in case.rois if roi.properties or roi.kind in _MATTER_KINDS]
    notes += contour_notes.about_unusable(case.rois, shapes, [*in_use, *matter_rois])
    notes += contour_notes.about_contours(solid_shapes, case.slices_mm, in_use)
    tissues = [roi for roi in in_use if roi.kind not in _MATTER_KINDS]
    notes += contour_notes.about_image_edges(case.ct.grid, solid_shapes, tissues)
    if outline is None:
        add(None, DERIVED_OUTLINE, derive_outline(case.ct.values, case.ct.grid))
        notes.append(
            f'There is no outline ROI, so "{structures[None].name}" was derived from the CT at '
            f"{SKIN_HU} HU. It may take in a solid couch or mask."
        )
    body = structures[outline] = replace(
        structures[outline], shape=structures[outline].shape.bridged()
    )

    asked = (
        [(_find(one.roi, names, structures), one) for one in protocol.overrides] if protocol else []
    )
    every = {roi: structure.shape for roi, structure in structures.items()}
    matter = choose_matter(case, every, outline, calibration, asked, boli)
    beyond = [one for one in matter.choices if one.override.anywhere and one.roi is not outline]
    from_ct = [one.override.shape for one in beyond if one.override.stopping_power is None]
    acting = [
        one
        for one in matter.choices
        if one.override.stopping_power is not None or one.roi in dict(asked)
    ]
    notes += about_ct_numbers(
        case.ct,
        body.shape,
        (one.override.shape for one in acting),
        derived=outline is None,
        tissues=[shape for roi, shape in solid_shapes.items() if roi not in matter_rois],
    )
    patient = build_patient(
        case.ct, calibration, body.shape, from_ct, grid_mm, [one.override for one in acting]
    )
    solid = ", ".join(
        f'"{structures[roi].name}"' for roi in [outline, *(one.roi for one in beyond)]
    )
    notes += [f"Everything outside {solid} was taken as air.", *matter.notes]
    key = "electron_density" if calibration.for_photons else "stopping_power"
    notes += [
        _about_override(structures[one.roi].name, one, key, body.shape, patient) for one in acting
    ]
    notes += listed(
        (
            f'"{structures[one.roi].name}"'
            for n, one in enumerate(acting)
            if _is_covered(one, acting[:n], patient)
        ),
        Caution("The override of {} has little or no effect, since others outrank and cover it."),
    )
    notes += listed((f'"{r.name}"' for r in matter.boli), "The beams pass the bolus {}.")
    notes += _about_saturation(patient)
    overrides = tuple(
        {
            "roi": structures[one.roi].name,
            key: None if (power := one.override.stopping_power) is None else round(power, 4),
            "from": one.source,
        }
        for one in acting
    )
    return Anatomy(names, structures, body, patient, tuple(matter.boli), overrides, tuple(notes))


def _is_covered(choice: Choice, stronger: list[Choice], patient: Patient) -> bool:
    if not stronger:
        return False
    box = patient.stopping_power.grid.crop(*choice.override.shape.bounds_mm)[0]
    own = rasterise(choice.override.shape, box)
    others = sum(rasterise(one.override.shape, box) for one in stronger)
    return bool(np.minimum(own, others).sum() > 0.95 * own.sum())


def _about_override(name: str, choice: Choice, key: str, outline: Shape, patient: Patient) -> str:
    shape, power = choice.override.shape, choice.override.stopping_power
    if power is None:
        return f'"{name}" has the CT\'s values, from {choice.source}.'
    quantity = "a stopping power" if key == "stopping_power" else "an electron density"
    note = f'"{name}" was overridden with {quantity} of {power:.4g}, from {choice.source}.'
    if not choice.override.anywhere and shape.encloses_volume:
        box = patient.stopping_power.grid.crop(*shape.bounds_mm)[0]
        inside_cc = np.minimum(rasterise(shape, box), rasterise(outline, box)).sum() * box.voxel_cc
        if (outside := 1 - inside_cc / shape.volume_cc) > 0.1:
            return Caution(
                f"{note} {outside:.0%} of it lies outside the outline or the CT, and was left as "
                'air. Name it under "overrides" to count all of it.'
            )
    return note


def _drawn_outline(shapes: dict[Roi, Shape], notes: list[str]) -> Roi | None:
    typed = [roi for roi in shapes if roi.kind == "EXTERNAL"]
    named = [roi for roi in shapes if name_key(roi.name) in _OUTLINE_NAMES]
    found = list(dict.fromkeys(typed + named))
    if len(found) > 1:
        # An ROI of less than half the size of another is no outline, whatever its type.
        largest = max(shapes[roi].volume_cc for roi in found)
        found = [roi for roi in found if shapes[roi].volume_cc >= largest / 2]
        found = [roi for roi in found if roi in typed] or found
    if len(found) > 1:
        raise InputError(
            f"Several ROIs could be the patient's outline: {', '.join(roi.name for roi in found)}. "
            'Name one with "outline" in the protocol, or with --outline for `dose`.'
        )
    if found and found != typed:
        why = "An ROI typed EXTERNAL is too small to be it" if typed else "No ROI is typed EXTERNAL"
        notes.append(f'{why}, so "{found[0].name}" was taken as the outline.')
    return found[0] if found else None


def _about_saturation(patient: Patient) -> Iterator[str]:
    if patient.saturated_cc > 0.01:
        yield Caution(
            f"{patient.saturated_cc:.2g} cc lie where the CT saturates or its calibration ends. "
            'Metal there has the wrong density: draw it, and give it a material under "overrides".'
        )
