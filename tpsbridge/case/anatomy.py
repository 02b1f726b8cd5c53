"""A case's ROIs as shapes, and the patient that the dose engine sees."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tpsbridge.case import contour_notes
from tpsbridge.case.ct_numbers import about_ct_numbers
from tpsbridge.case.directive import Directive, directive_of
from tpsbridge.case.model import Case
from tpsbridge.case.names import RoiNames, unique_name
from tpsbridge.case.override_notes import about_overrides, override_figures
from tpsbridge.case.overrides import choose_matter
from tpsbridge.case.regions import names_in, region_shape
from tpsbridge.case.roles import is_organ
from tpsbridge.case.shapes import roi_shapes
from tpsbridge.dicom.read.structures import Colour, Roi
from tpsbridge.protocol.schema import Protocol
from tpsbridge.text.sentences import listed, name_key
from tpsengine.errors import InputError
from tpsengine.geometry.contours import Shape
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
    directive: Directive | None  # of any protocol, whose regions are among the structures

    def find(self, name: str) -> Structure:
        return self.structures[self.roi_of(name)]

    def roi_of(self, name: str) -> Roi | None:
        return _find(name, self.names, self.structures)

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
    directive: Directive, names: RoiNames, structures: dict[Roi | None, Structure]
) -> Iterator[Roi | None]:
    """A name that fits no ROI is an error only where it is used."""
    for name in directive.names:
        with suppress(InputError):
            yield _find(name, names, structures)


def _regions(
    directive: Directive, names: RoiNames, structures: dict[Roi | None, Structure]
) -> dict[Roi | None, Structure]:
    """Each passes for an ROI of the type of its first term, and goes by its text."""
    found: dict[Roi | None, Structure] = {}
    for text, region in {
        name_key(text): (text, one) for text, one in directive.regions.items()
    }.values():
        shape = region_shape(region, lambda name: structures[_find(name, names, structures)].shape)
        if not shape.encloses_volume:
            raise InputError(f'The region "{text}" has no volume in this patient.')
        first = _find(next(names_in(region)), names, structures)
        kind = "ORGAN" if first is None or is_organ(first) else ""
        found[Roi(-1, "", kind, None, "", ())] = Structure(text, shape, None)
    return found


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
    structures, outline, notes = _structures(case, names, outline_name)
    find = partial(_find, names=names, structures=structures)
    directive = directive_of(protocol, names, find) if protocol else None
    named = {outline, *(_named(directive, names, structures) if directive else case.rois)}
    notes += _about_contours(case, structures, named)
    body = replace(structures[outline], shape=structures[outline].shape.bridged())
    structures[outline] = body
    asked = [(find(one.roi), one) for one in directive.protocol.overrides] if directive else []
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
        tissues=[
            shape
            for roi, shape in every.items()
            if roi and shape.encloses_volume and not _is_matter(roi)
        ],
    )
    patient = build_patient(
        case.ct, calibration, body.shape, from_ct, grid_mm, [one.override for one in acting]
    )
    solid = ", ".join(
        f'"{structures[roi].name}"' for roi in [outline, *(one.roi for one in beyond)]
    )
    notes += [f"Everything outside {solid} was taken as air.", *matter.notes]
    key = "electron_density" if calibration.for_photons else "stopping_power"
    by_name = {structures[one.roi].name: one for one in acting}
    notes += about_overrides(by_name, key, body.shape, patient.stopping_power.grid)
    notes += listed((f'"{r.name}"' for r in matter.boli), "The beams pass the bolus {}.")
    notes += _about_saturation(patient)
    overrides = override_figures(by_name, key)
    if directive:
        structures, notes = (
            structures | _regions(directive, names, structures),
            [*notes, *directive.notes],
        )
    boli_in_use = tuple(matter.boli)
    return Anatomy(
        names, structures, body, patient, boli_in_use, overrides, tuple(notes), directive
    )


def _structures(
    case: Case, names: RoiNames, outline_name: str | None
) -> tuple[dict[Roi | None, Structure], Roi | None, list[str]]:
    """Also the key of the external contour, and notes on that."""
    shapes, structures = roi_shapes(case.rois, case.slices_mm), dict[Roi | None, Structure]()
    for roi, shape in shapes.items():
        name = unique_name(roi.name, (one.name for one in structures.values()))
        structures[roi] = Structure(name, shape, roi.colour)
    notes: list[str] = []
    solid_shapes = {roi: shape for roi, shape in shapes.items() if shape.encloses_volume}
    outline = names.find(outline_name) if outline_name else _drawn_outline(solid_shapes, notes)
    if outline is None:
        name = unique_name(DERIVED_OUTLINE, (one.name for one in structures.values()))
        structures[None] = Structure(name, derive_outline(case.ct.values, case.ct.grid), None)
        notes.append(
            f'There is no external contour, so "{name}" was derived from the CT at {SKIN_HU} HU. '
            "It may take in a solid couch or mask."
        )
    return structures, outline, notes


def _about_contours(
    case: Case, structures: dict[Roi | None, Structure], named: set[Roi | None]
) -> list[str]:
    shapes = {roi: one.shape for roi, one in structures.items() if roi}
    solid = {roi: shape for roi, shape in shapes.items() if shape.encloses_volume}
    in_use = [roi for roi in case.rois if roi in named or roi.kind == "EXTERNAL"]
    tissues = [roi for roi in in_use if roi.kind not in _MATTER_KINDS]
    matter = filter(_is_matter, case.rois)
    return [
        *contour_notes.about_unusable(case.rois, shapes, [*in_use, *matter]),
        *contour_notes.about_contours(solid, case.slices_mm, in_use),
        *contour_notes.about_image_edges(case.ct.grid, solid, tissues),
    ]


def _is_matter(roi: Roi) -> bool:
    return bool(roi.properties) or roi.kind in _MATTER_KINDS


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
            f"Several ROIs could be the external contour: {', '.join(roi.name for roi in found)}. "
            'Name one with "outline" in the protocol, or with --outline for `dose`.'
        )
    if found and found != typed:
        why = "An ROI typed EXTERNAL is too small to be it" if typed else "No ROI is typed EXTERNAL"
        notes.append(f'{why}, so "{found[0].name}" was taken as the external contour.')
    return found[0] if found else None


def _about_saturation(patient: Patient) -> Iterator[str]:
    if patient.saturated_cc > 0.01:
        yield Caution(
            f"{patient.saturated_cc:.2g} cc lie where the CT saturates or its calibration ends. "
            'Metal there has the wrong density: draw it, and give it a material under "overrides".'
        )
