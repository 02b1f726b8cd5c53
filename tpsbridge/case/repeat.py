"""A repeat CT joined with its planning case, a registration object, or both."""

from collections.abc import Iterator
from dataclasses import replace

from tpsbridge.case.alignment import align, given_alignments, pair_of
from tpsbridge.case.carrying import with_carried_rois
from tpsbridge.case.model import UNALIGNED, Case
from tpsbridge.dicom.read.records import joined
from tpsbridge.dicom.read.registration import Registration
from tpsbridge.dicom.read.stack import Stack
from tpsbridge.dicom.read.structures import Roi
from tpsbridge.dicom.values import text
from tpsbridge.text.sentences import listed, name_key
from tpsengine.notes import Caution

_MATTER_KINDS = "SUPPORT", "FIXATION", "BOLUS"


def with_registration(repeat: Case, registration: Registration) -> Case:
    """Of several other frames of reference, a plan or else a dose of the case picks its own."""
    choices = given_alignments(repeat, registration)
    case = replace(repeat, alignments=choices, assumptions=(*repeat.assumptions, UNALIGNED))
    records = repeat.records.plans or repeat.records.doses
    planned = {text(one.header, "FrameOfReferenceUID") for one in records}
    fitting = [one for one in choices if one.frame_uid in planned] or choices
    return case.aligned_from(fitting[0].frame_uid) if len(fitting) == 1 else case


def with_planning_case(
    repeat: Case, stack: Stack | None, planning: Case, registration: Registration | None
) -> Case:
    """`stack` has the slices of a repeat CT that has no structures."""
    pair = pair_of(planning, repeat)
    alignment, case = align(pair, registration), repeat
    warnings = (one for one in planning.assumptions if isinstance(one, Caution))
    notes: list[str] = [Caution(f"In the planning case: {one}") for one in warnings]
    if stack and not planning.structures_missing:
        case, alignment = with_carried_rois(pair, alignment, stack)
    elif not stack:
        notes += _about_lost_matter(planning, repeat)
    return replace(
        case,
        alignment=alignment,
        alignments=(alignment,),
        records=joined(repeat.records, planning.records),
        assumptions=(*case.assumptions, *notes, *alignment.notes),
    )


def _is_matter(roi: Roi) -> bool:
    return bool(roi.loops and (roi.properties or roi.kind in _MATTER_KINDS))


def _about_lost_matter(planning: Case, repeat: Case) -> Iterator[str]:
    kept = {(name_key(roi.name), bool(roi.properties)) for roi in repeat.rois if _is_matter(roi)}
    yield from listed(
        (
            f'"{roi.name}"'
            for roi in filter(_is_matter, planning.rois)
            if kept.isdisjoint({(name_key(roi.name), one) for one in (True, bool(roi.properties))})
        ),
        Caution(
            "The planning case has {} as a couch, bolus or density override, and the repeat CT's "
            "structures do not. Only the latter were used."
        ),
    )
