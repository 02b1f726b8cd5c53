"""The structures on which a dose is judged."""

import os
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from io import BytesIO

from pydicom.dataset import Dataset

from tpsbridge.arguments import Path
from tpsbridge.case.contour_notes import about_contours, about_unusable
from tpsbridge.case.model import Case
from tpsbridge.case.names import unique_name
from tpsbridge.case.shapes import drawn_slices_mm, roi_shapes
from tpsbridge.dicom.files import File, Listing, case_files
from tpsbridge.dicom.read import pairing
from tpsbridge.dicom.read.contents import Contents, scan
from tpsbridge.dicom.read.ct import read_volume
from tpsbridge.dicom.read.dose import MOST_BYTES, Dose
from tpsbridge.dicom.read.stack import Stack, stack_slices
from tpsbridge.dicom.read.structures import Roi, StructureSet
from tpsbridge.dicom.selection import Selection, option
from tpsbridge.dicom.values import items, reading, text
from tpsbridge.result.inputs import source_of
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.evaluation.dvh import Dvh, dose_volume_histogram
from tpsengine.geometry.contours import Shape
from tpsengine.geometry.grid import Volume
from tpsengine.notes import Caution

Structures = Path | Case | Dataset
_OTHER_PATIENT = Caution("The dose and the structures differ in PatientID.")
_OFTEN_OUTSIDE = "EXTERNAL", "SUPPORT", "FIXATION"


@dataclass(frozen=True)
class Drawn:
    """Structures in a dose's coordinates."""

    rois: tuple[Roi, ...]
    shapes: dict[Roi, Shape]  # of those that enclose a volume
    names: dict[Roi, str]  # unique
    plans: list[Dataset]  # that came with them
    assumptions: list[str]
    ct: Volume | None = None

    def histograms(self, dose: Dose) -> dict[Roi, Dvh]:
        found = {roi: dose_volume_histogram(dose.volume, one) for roi, one in self.shapes.items()}
        return {roi: dvh for roi, dvh in found.items() if dvh}

    def outside_notes(self, histograms: dict[Roi, Dvh], grid: str = "the dose grid") -> list[str]:
        """Few dose grids hold all of the body or the couch, so that is no warning."""
        return [
            (str if roi.kind in _OFTEN_OUTSIDE else Caution)(
                f'{100 * dvh.outside_cc / dvh.volume_cc:.3g} % of "{self.names[roi]}" lies outside '
                f"{grid}, and counts as 0 Gy."
            )
            for roi, dvh in histograms.items()
            if dvh.outside_cc
        ]


def read_drawn(
    structures: Structures, dose: Dose, selection: Selection, with_ct: bool = False
) -> Drawn:
    if isinstance(structures, Case):
        return replace(_of_case(structures, dose, selection), ct=structures.ct)
    notes: list[str] = []
    with _listed(structures) as listing:
        contents = scan(listing)
        if not (sets := pairing.read_sets(contents, selection.structure_set)):
            raise pairing.no_structures(contents)
        fitting = [one for one in sets if dose.frame_uid in one.frame_uids or not one.frame_uids]
        if dose.frame_uid and not (fitting or selection.accept_other_frame):
            raise pairing.other_frame(sets, "The dose does not share")
        named = _referred_to(contents, dose)
        chosen = pairing.only_set(
            [one for one in fitting if one.instance.uid in named] or fitting or sets
        )
        with reading(f"Structure set {chosen}"):
            if text(chosen.instance.header, "PatientID") != dose.patient_id:
                notes.append(_OTHER_PATIENT)
        if dose.frame_uid and chosen.frame_uids:
            chosen = pairing.in_frame(chosen, dose.frame_uid, selection.accept_other_frame)
        else:
            notes.append(
                "The dose or the structures name no frame of reference. They were taken to share "
                "one."
            )
        notes += chosen.assumptions
        stack, ct = _stack(contents, chosen), None
        if stack and with_ct:
            try:
                ct = read_volume(stack)[0]
            except InputError as error:
                notes.append(f"The CT is not shown. {error}")
    # With the CT's own slices, the figures are those of a plan.
    spacing_mm = dose.volume.grid.spacing_mm[2]
    slices = stack.slices_mm if stack else drawn_slices_mm(chosen.rois, spacing_mm)
    plans = [one.header for one in contents.plans]
    return replace(_drawn(chosen.rois, slices, plans, notes), ct=ct)


def _listed(structures: Path | Dataset) -> AbstractContextManager[Listing]:
    if isinstance(structures, str | os.PathLike):
        return case_files(structures)
    source = source_of(structures, "structure set", MOST_BYTES)
    return nullcontext(
        Listing([File(source.name, len(source.data), lambda: BytesIO(source.data))], 0)
    )


def _of_case(case: Case, dose: Dose, selection: Selection) -> Drawn:
    case.require_structures()
    notes = list(case.assumptions)
    if selection.structure_set:
        raise InputError("A Case has one structure set. Give structure_set to read_case.")
    if not dose.frame_uid:
        notes.append("The dose names no frame of reference. It was taken to share the case's.")
    elif dose.frame_uid != case.identity.FrameOfReferenceUID:
        if not selection.accept_other_frame:
            raise InputError(
                "The dose does not share the case's frame of reference. If you know that their "
                f"coordinates agree, accept that with {option('accept_other_frame')}."
            )
        notes.append(
            Caution("The dose is of another frame of reference, and was taken as it lies.")
        )
    if text(case.identity, "PatientID") != dose.patient_id:
        notes.append(_OTHER_PATIENT)
    return _drawn(case.rois, case.slices_mm, [one.header for one in case.records.plans], notes)


def _drawn(
    rois: tuple[Roi, ...], slices: float | FloatArray, plans: list[Dataset], notes: list[str]
) -> Drawn:
    every = roi_shapes(rois, slices)
    shapes = {roi: one for roi, one in every.items() if one.encloses_volume}
    notes += [
        *about_unusable(rois, every, rois),
        *about_contours(shapes, slices, shapes),
    ]
    names: dict[Roi, str] = {}
    for roi in (roi for roi in rois if roi.loops):
        names[roi] = unique_name(roi.name, names.values())
    return Drawn(rois, shapes, names, plans, notes)


def _referred_to(contents: Contents, dose: Dose) -> set[str]:
    """By the dose, or by its plan if the case has that."""
    plans = [one.header for one in contents.plans if one.uid in dose.references]
    with reading("The dose's plan"):
        sets = [one for plan in plans for one in items(plan, "ReferencedStructureSetSequence")]
        return dose.references | {text(one, "ReferencedSOPInstanceUID") for one in sets}


def _stack(contents: Contents, chosen: StructureSet) -> Stack | None:
    """The structures' CT, if the case has it."""
    if len(found := pairing.best(pairing.pairings_of(chosen, contents.ct_series))) == 1:
        with suppress(InputError):
            images = pairing.on_series(chosen, found[0].series).image_uids
            return stack_slices(found[0].series, images, chosen.rois)
    return None
