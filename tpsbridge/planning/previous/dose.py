"""The previous dose of a whole course, on the CT at hand."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from tpsbridge.case.model import Case
from tpsbridge.dicom.read.dose import Dose, read_dose
from tpsbridge.dicom.read.records import Record
from tpsbridge.dicom.values import text
from tpsbridge.evaluation.dose_sum import about_parts, about_repeats, lacking_beams, summed
from tpsbridge.planning.previous.choice import plans_of
from tpsbridge.planning.previous.frames import matrix_of, moved_dose
from tpsbridge.protocol.previous import COMPARE
from tpsengine.errors import InputError
from tpsengine.notes import Caution

_OF_A_COURSE = "", "PLAN", "MULTI_PLAN", "FRACTION", "BEAM", "BRACHY"


def previous_dose(records: Sequence[Record], plan: Record | None, case: Case, use: str) -> Dose:
    """Their sum. One that lacks a beam, or holds one twice, may only be compared with."""
    parts = [_on_the_ct(one, case) for one in records]
    for one in parts:
        if one.summation not in _OF_A_COURSE:
            raise InputError(
                f"{one.where} has the summation type {one.summation}, so it is not the dose of a "
                "whole course. Export the plan's dose."
            )
    plans = [one.header for one in case.records.plans]
    on_parts = list(about_parts(parts, plans))
    if use != COMPARE:
        lacking = on_parts[:1] if any(lacking_beams(parts, plans).values()) else []
        for fault in (*lacking, *about_repeats(parts)):
            raise InputError(f'{fault} Export the whole plan\'s dose, or pick "previous.doses".')
        on_parts = list(map(Caution, on_parts))
    dose = summed(parts, accept_other_frame=False)
    notes = [*dose.assumptions, *on_parts, *_about_belonging(records, plan, case)]
    return replace(dose, assumptions=tuple(notes))


def _on_the_ct(record: Record, case: Case) -> Dose:
    dose, matrix = read_dose(record.source), matrix_of(record, case, "dose")
    dose = replace(dose, frame_uid=case.frame_uid)
    if matrix is None:
        return dose
    note = Caution(
        "The previous dose was moved onto this CT rigidly. It was not recalculated, and does not "
        "follow organs that have moved or changed."
    )
    volume = moved_dose(dose.volume, matrix)
    return replace(dose, volume=volume, assumptions=(*dose.assumptions, note))


def _about_belonging(records: Sequence[Record], plan: Record | None, case: Case) -> Iterator[str]:
    names = ", ".join(f'"{one.source.name}"' for one in records[:8])
    yield f"The previous dose is {names}{' and more' * (len(records) > 8)}."
    if any(text(one.header, "PatientID") != text(case.identity, "PatientID") for one in records):
        yield Caution("The previous dose and the CT differ in PatientID.")
    referred = frozenset[str]().union(*map(plans_of, records))
    if plan and referred and plan.uid not in referred:
        yield Caution("The previous dose is that of another plan than the one in the case.")
