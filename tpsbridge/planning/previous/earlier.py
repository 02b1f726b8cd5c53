"""What a protocol's `previous` takes from a case."""

from dataclasses import dataclass, replace
from typing import Any

from tpsbridge.case.model import Case
from tpsbridge.dicom.read.dose import Dose
from tpsbridge.dicom.read.ion_plan import plan_particle, read_ion_plan
from tpsbridge.dicom.read.records import Record
from tpsbridge.dicom.values import items, optional_number, reading, text
from tpsbridge.planning.previous.beams import beam_keys, fraction_keys
from tpsbridge.planning.previous.choice import chosen, label_of, plans_of, without_plan
from tpsbridge.planning.previous.dose import previous_dose
from tpsbridge.planning.previous.frames import matrix_of, moved_point
from tpsbridge.protocol.previous import ADD, COMPARE, MIMIC, Previous
from tpsbridge.protocol.schema import Protocol
from tpsengine.errors import InputError
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.linacs.model import Linac
from tpsengine.notes import Caution
from tpsengine.plans.ions import IonPlan


@dataclass(frozen=True, eq=False)
class Earlier:
    keys: Previous
    figures: dict[str, Any]  # of the plan and the doses, for the summary
    dose: Dose | None  # in the CT's frame
    particles: frozenset[tuple[str, str | None]]  # each dose's type, with its plan's particle
    fractions: int | None  # in which the dose was planned, if that is known
    spots: IonPlan | None  # to start from
    notes: tuple[str, ...]


def recalled(
    case: Case, protocol: Protocol, machine: Machine | Linac
) -> tuple[Protocol, Earlier | None]:
    """The protocol then has its own beams and fractions."""
    if not (keys := protocol.previous):
        return protocol, None
    plan, records = chosen(case.records, keys)
    notes, lent, spots = list[str](), dict[str, Any](), None
    with reading("The previous plan"):
        if plan and keys.needs_plan:
            if text(plan.header, "PatientID") != text(case.identity, "PatientID"):
                notes.append(Caution("The previous plan and the CT differ in PatientID."))
            lent |= fraction_keys(protocol, plan, notes) if keys.lends_fractions else {}
            lent |= beam_keys(protocol, plan, case, machine, notes) if keys.beams else {}
            spots = _spots(plan, case, machine, notes) if keys.spots else None
        dose = previous_dose(records, plan, case, keys.dose) if keys.dose else None
        figures = {
            "dose": keys.dose,
            "plan": _plan_figures(plan) if plan else None,
            "doses": [one.uid for one in records],
        }
        particles = _particles(records, case, plan)
        is_of_plan = plan and all(plans_of(one) == {plan.uid} for one in records)
    fractions = _fractions(plan) if plan and is_of_plan else None
    notes += dose.assumptions if dose else ()
    earlier = Earlier(keys, figures, dose, particles, fractions, spots, tuple(notes))
    return _lent(protocol, keys, lent), earlier


def recalled_dose(
    case: Case, protocol: Protocol, machine: Machine | Linac, plan_uid: str
) -> Earlier | None:
    """For a plan that exists already, and so can take no beams and mimic nothing."""
    if not ((keys := protocol.previous) and keys.dose):
        return None
    if keys.dose == ADD:
        case = replace(case, records=without_plan(case.records, plan_uid, keys))
    unused = {"beams": False, "fractions": False, "spots": False}
    keys = keys.model_copy(update=unused | ({"dose": COMPARE} if keys.dose == MIMIC else {}))
    return recalled(case, protocol.model_copy(update={"previous": keys}), machine)[1]


def _lent(protocol: Protocol, keys: Previous, lent: dict[str, Any]) -> Protocol:
    if not keys.needs_plan:
        return protocol
    rest = keys.model_copy(update={"beams": False, "fractions": None})
    try:
        return protocol.replace(**lent, previous=rest if keys.dose or keys.spots else None)
    except InputError as error:
        raise InputError(f"With the previous plan's beams and fractions, {error}") from None


def _spots(plan: Record, case: Case, machine: Machine | Linac, notes: list[str]) -> IonPlan:
    if isinstance(machine, Linac) or plan_particle(plan.header) != machine.particle:
        raise InputError(
            f'"previous.spots" needs a plan of {machine.particle.name} spots, and the previous one '
            f"is of the particle {plan_particle(plan.header).name}."
        )
    found = read_ion_plan(plan.header, machine, case.patient_position).plan
    matrix = matrix_of(plan, case, "plan")
    beams = (
        replace(b, aim=replace(b.aim, isocenter_mm=moved_point(b.aim.isocenter_mm, matrix)))
        for b in found.beams
    )
    notes.append("The optimiser started from the previous plan's spots.")
    return replace(found, beams=tuple(beams))


def _fractions(plan: Record) -> int | None:
    groups = items(plan.header, "FractionGroupSequence")
    count = optional_number(groups[0], "NumberOfFractionsPlanned") if len(groups) == 1 else None
    return int(count) if count and 1 <= count <= 200 else None


def _particle(plan: Record) -> str | None:
    has_beams = items(plan.header, "BeamSequence") or items(plan.header, "IonBeamSequence")
    return plan_particle(plan.header).name if has_beams else None


def _particles(
    doses: list[Record], case: Case, plan: Record | None
) -> frozenset[tuple[str, str | None]]:
    found = set[tuple[str, str | None]]()
    for dose in doses:
        own = [one for one in case.records.plans if one.uid in plans_of(dose)]
        particles = [_particle(one) for one in own or filter(None, [plan])] or [None]
        found |= {(text(dose.header, "DoseType"), particle) for particle in particles}
    return frozenset(found)


def _plan_figures(plan: Record) -> dict[str, Any]:
    return {
        "label": label_of(plan),
        "uid": plan.uid,
        "fractions": _fractions(plan),
        "particle": _particle(plan),
    }
