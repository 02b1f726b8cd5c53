"""A given plan in a case: the one that it was made on, or a repeat CT."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.case.model import Case
from tpsbridge.dicom.read.plans import AnyReadPlan, ReadIonPlan
from tpsbridge.dicom.read.stated_doses import StatedDoses, read_stated_doses
from tpsbridge.dicom.values import items, text
from tpsbridge.planning.engines import read_plan
from tpsbridge.planning.export import numbers_of
from tpsbridge.text.sentences import name_key
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.grid import vector
from tpsengine.geometry.transforms import mapped
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.linacs.model import Linac
from tpsengine.notes import Caution
from tpsengine.plans.moves import moved


@dataclass(frozen=True)
class Placed:
    """Positions and ROI numbers are those of the case."""

    case: Case  # with the plan's own alignment, if it had several
    read: AnyReadPlan
    boli: tuple[frozenset[int], ...]  # for each beam
    stated: StatedDoses
    notes: tuple[str, ...]


def place_plan(plan: Dataset, machine: Machine | Linac, case: Case) -> Placed:
    case = case.aligned_from(text(plan, "FrameOfReferenceUID"))
    planning = case.alignment.planning if case.alignment else None
    read = read_plan(plan, machine, (planning or case).patient_position)
    _require_frame(plan, case)
    if not (text(plan, "SOPClassUID") and text(plan, "SOPInstanceUID")):
        raise InputError("The plan has no SOP Class or Instance UID for its dose to refer to.")
    own_rois = _has_own_rois(plan, case)
    boli = read.boli if own_rois else tuple(_boli_by_name(one, plan, case) for one in read.boli)
    stated = read_stated_doses(plan, read.plan.fractions, numbers_of(read), own_rois)
    notes = *read.assumptions, *_about_belonging(plan, case)
    if case.alignment:
        read, stated = _moved(read, case.alignment.matrix), _points(stated, case.alignment.matrix)
        notes += ("The beams meet this CT as if the patient were set up by the whole transform.",)
    return Placed(case, read, boli, stated, notes)


def _moved(read: AnyReadPlan, matrix: FloatArray) -> AnyReadPlan:
    if isinstance(read, ReadIonPlan):  # apart, so that each keeps its type
        return replace(read, plan=moved(read.plan, matrix))
    return replace(read, plan=moved(read.plan, matrix))


def _points(stated: StatedDoses, matrix: FloatArray) -> StatedDoses:
    doses = (
        replace(one, point_mm=one.point_mm and vector(mapped(matrix, np.array(one.point_mm))))
        for one in stated.doses
    )
    return replace(stated, doses=tuple(doses), on_repeat_ct=True)


def _refers_to(plan: Dataset, case: Case | None) -> bool:
    sets = items(plan, "ReferencedStructureSetSequence")
    uids = {text(one, "ReferencedSOPInstanceUID") for one in sets} - {""}
    return case is not None and case.structure_set_uid in uids


def _has_own_rois(plan: Dataset, case: Case) -> bool:
    """Whether the case's ROIs have the numbers by which the plan knows them."""
    carried_from = case.alignment.planning if case.alignment and case.alignment.carried else None
    return _refers_to(plan, case) or _refers_to(plan, carried_from)


def _require_frame(plan: Dataset, case: Case) -> None:
    frame, alignment = text(plan, "FrameOfReferenceUID"), case.alignment
    if not (alignment or case.alignments):
        if not (frame == case.frame_uid if frame else _refers_to(plan, case)):
            raise InputError(
                "The plan is not in the CT's frame of reference, so its isocentre means nothing "
                "here. Give the case that it was planned on. For a repeat CT, give that case with "
                "--register, or a DICOM Spatial Registration with --registration."
            )
        return
    planning = alignment.planning if alignment else None
    on_planning = _refers_to(plan, planning)
    in_frame = alignment and (frame == alignment.frame_uid if frame else on_planning)
    # Two CTs may share a frame of reference, and then only the structure set tells them apart.
    on_repeat = frame in ("", case.frame_uid) and not on_planning
    if on_repeat and (_refers_to(plan, case) or (frame and not in_frame)):
        raise InputError(
            "The plan is already in the repeat CT's frame of reference, so the registration would "
            "misplace it. Leave out --register and --registration."
        )
    if not in_frame:
        raise InputError(
            "The plan is not in the frame of reference that the repeat CT is registered to. Give "
            "the case that it was planned on with --register, or that case's registration."
        )


def _boli_by_name(numbers: frozenset[int], plan: Dataset, case: Case) -> frozenset[int]:
    """A repeat CT's own ROIs stand for those of the planning case that have their names."""
    planning = case.alignment.planning if case.alignment else None
    if not numbers:
        return numbers
    if not (planning and _refers_to(plan, planning)):
        remedy = " Give the case that it was planned on with --register." if case.alignment else ""
        raise InputError(
            f"The plan's boli are ROIs of another structure set than the case's.{remedy}"
        )
    names, found = {roi.number: roi.name for roi in planning.rois}, set()
    for name in (names.get(number, f"ROI {number}") for number in sorted(numbers)):
        alike = [roi for roi in case.rois if roi.loops and name_key(roi.name) == name_key(name)]
        if len(alike) != 1:
            raise InputError(
                f'The plan has the bolus "{name}", and the repeat CT has {len(alike)} ROIs of that '
                "name. Draw one, or leave out its structure set to have all ROIs carried over."
            )
        found.add(alike[0].number)
    return frozenset(found)


def _about_belonging(plan: Dataset, case: Case) -> Iterator[str]:
    alignment = case.alignment
    if case.structures_missing:
        yield Caution(
            "The case has no structure set, so the dose includes no density override, "
            "bolus or couch that the plan may have had."
        )
    elif not (_refers_to(plan, case) or (alignment and _refers_to(plan, alignment.planning))):
        lost = " Any density override or couch that only the plan's has is missing from the dose."
        yield Caution(
            f"The plan refers to another structure set than the case's.{lost if alignment else ''}"
        )
    shared = alignment if alignment and alignment.frame_uid == case.frame_uid else None
    if shared and not _refers_to(plan, shared.planning):
        yield Caution(
            "The two CTs share a frame of reference, and nothing tells which the plan was made "
            "on. It was taken as the planning CT's, and moved."
        )
    if text(plan, "PatientID") != text(case.identity, "PatientID"):
        yield Caution("The plan and the CT differ in PatientID; the dose has the CT's.")
