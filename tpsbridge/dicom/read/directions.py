"""Where a plan's beams come from, whatever its machine, technique and accessories."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.read.plans import CARRIED, carry, fractions_of, read_aim
from tpsbridge.dicom.values import has, items, number, optional_number, text
from tpsengine.errors import InputError, TooLargeError
from tpsengine.machines.linacs.model import energy_id
from tpsengine.plans.aim import Aim

_POINTS = {"BeamSequence": "ControlPointSequence", "IonBeamSequence": "IonControlPointSequence"}
_STILL_DEG = 0.01
_JITTER_DEG = 1  # a longer step against the stated sense goes the long way round
_MOST_POINTS = 20_000


@dataclass(frozen=True)
class Direction:
    """A fixed beam, or an arc that turns one way. The aim's position is empty if none is stated."""

    aim: Aim  # at its start
    turn_deg: float = 0.0  # clockwise
    step_deg: float = 0.0  # the usual one between its control points
    collimator_deg: float | None = None  # of photons
    energy: str | None = None  # of photons
    shifter_id: str | None = None


def planned_fractions(plan: Dataset) -> int:
    if len(groups := items(plan, "FractionGroupSequence")) != 1:
        raise InputError(f"The previous plan has {len(groups)} fraction groups, and not one.")
    return fractions_of(groups[0])


def read_directions(plan: Dataset) -> list[Direction]:
    """Of its treatment beams. Fields that share a fixed direction count once."""
    beams = _beams(plan)
    if sum(len(points) for _, points in beams) > _MOST_POINTS:
        raise TooLargeError(f"The previous plan has more than {_MOST_POINTS:,} control points.")
    found: list[Direction] = []
    for beam, points in _treating(plan, beams):
        where = f"Beam {text(beam, 'BeamNumber')} of the previous plan"
        own = _directions(beam, points, _position(plan, beam), where)
        found += [one for one in own if one.turn_deg or one not in found]
    if not found:
        raise InputError("The previous plan has no treatment beam.")
    return found


def treatment_beam_numbers(plan: Dataset) -> set[int]:
    treating = _treating(plan, _beams(plan))
    return {int(number(beam, "BeamNumber", "A beam of the plan")) for beam, _ in treating}


def _beams(plan: Dataset) -> list[tuple[Dataset, list[Dataset]]]:
    return [(beam, items(beam, _POINTS[key])) for key in _POINTS for beam in items(plan, key)]


def _treating(
    plan: Dataset, beams: list[tuple[Dataset, list[Dataset]]]
) -> list[tuple[Dataset, list[Dataset]]]:
    """A plan that has no MU yet still has its beams."""
    metersets = {
        optional_number(one, "ReferencedBeamNumber"): optional_number(one, "BeamMeterset")
        for group in items(plan, "FractionGroupSequence")
        for one in items(group, "ReferencedBeamSequence")
    }
    used = {key for key, mu in metersets.items() if mu} or metersets.keys()
    return [
        (beam, points)
        for beam, points in beams
        if points
        and text(beam, "TreatmentDeliveryType") in ("", "TREATMENT", "CONTINUATION")
        and (not used or optional_number(beam, "BeamNumber") in used)
    ]


def _position(plan: Dataset, beam: Dataset) -> str:
    setups = items(plan, "PatientSetupSequence")
    wanted = optional_number(beam, "ReferencedPatientSetupNumber")
    own = [one for one in setups if optional_number(one, "PatientSetupNumber") == wanted]
    return next((text(one, "PatientPosition") for one in own or setups), "")


def _directions(
    beam: Dataset, points: list[Dataset], position: str, where: str
) -> Iterator[Direction]:
    state = Dataset()
    carry(state, points[0], CARRIED)
    first = Direction(read_aim(state, points[1:], position, where, arc=True))
    if text(beam, "RadiationType") == "PHOTON":
        energy_mv = optional_number(state, "NominalBeamEnergy")
        modes = items(beam, "PrimaryFluenceModeSequence")
        flat = not any("FFF" in text(one, "FluenceModeID").upper() for one in modes)
        first = replace(
            first,
            collimator_deg=optional_number(state, "BeamLimitingDeviceAngle"),
            energy=energy_id(round(energy_mv, 2), flat=flat) if energy_mv else None,
        )
    elif shifters := items(beam, "RangeShifterSequence"):
        first = replace(first, shifter_id=_shifter_id(shifters, points[0]))
    if not (steps := list(_steps_deg(points, where))):
        yield first
    start_deg = first.aim.gantry_deg
    for _, run in groupby(steps, lambda step: step > 0):
        own = np.array(list(run))
        yield replace(
            first,
            aim=replace(first.aim, gantry_deg=round(start_deg, 4) % 360),
            turn_deg=round(float(own.sum()), 4),
            step_deg=float(np.median(np.abs(own))),
        )
        start_deg += float(own.sum())


def _shifter_id(shifters: list[Dataset], point: Dataset) -> str | None:
    """Of the one in the beam. It is empty if there are several, or the plan does not say which."""
    active = {
        optional_number(one, "ReferencedRangeShifterNumber")
        for one in items(point, "RangeShifterSettingsSequence")
        if text(one, "RangeShifterSetting").upper() not in ("OUT", "0")
    }
    if not active:
        return None
    own = [one for one in shifters if optional_number(one, "RangeShifterNumber") in active]
    own = own or shifters
    return text(own[0], "RangeShifterID") if len(own) == 1 else ""


def _steps_deg(points: list[Dataset], where: str) -> Iterator[float]:
    """Clockwise, between the control points whose gantry angles differ."""
    angle_deg, sense = number(points[0], "GantryAngle", where), 0
    for point in points:
        if has(point, "GantryAngle"):
            apart_deg = number(point, "GantryAngle", where) - angle_deg
            step_deg, angle_deg = (apart_deg + 180) % 360 - 180, angle_deg + apart_deg
            if sense and len(points) == 2:  # it may go the long way, or all the way round
                yield sense * (sense * apart_deg % 360 or 360)
            elif sense * step_deg < -_JITTER_DEG:
                yield step_deg + sense * 360
            elif abs(step_deg) > _STILL_DEG:
                yield step_deg
        sense = {"CW": 1, "CC": -1, "NONE": 0}.get(text(point, "GantryRotationDirection"), sense)
