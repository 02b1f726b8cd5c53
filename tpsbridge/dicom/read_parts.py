"""What the readers of RT Plans and RT Ion Plans have in common."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pydicom.dataset import Dataset

from tpsbridge.dicom.values import has, items, number, numbers, text
from tpsengine.errors import InputError
from tpsengine.geometry.frames import PATIENT_POSITIONS
from tpsengine.geometry.grid import vector
from tpsengine.plan import Aim

_NOT_MODELLED = {
    "NumberOfBlocks": "a block (aperture)",
    "NumberOfCompensators": "a compensator",
    "NumberOfWedges": "a wedge",
}
_MUST_BE_ZERO = (
    "TableTopPitchAngle",
    "TableTopRollAngle",
    "GantryPitchAngle",
    "TableTopEccentricAngle",
)
_TURNS = {
    f"{part}Angle": f"{part}RotationDirection"
    for part in ("Gantry", "PatientSupport", "BeamLimitingDevice")
}
CARRIED = ("NominalBeamEnergy", "IsocenterPosition", *_TURNS, *_TURNS.values(), *_MUST_BE_ZERO)
_SAME_DEG = 0.01


@dataclass(frozen=True)
class ReadPlan:
    plan: Any  # a `Plan` or a `PhotonPlan`
    machine: Any  # its `Machine`, with the plan's own source distances, or its `Linac`
    boli: tuple[frozenset[int], ...]  # the ROI numbers for each of its beams
    assumptions: tuple[str, ...]


@dataclass(frozen=True)
class StoredBeam:
    dataset: Dataset
    meterset: float
    position: str
    boli: frozenset[int]
    where: str  # for messages


def read_fractions(dataset: Dataset) -> int:
    groups = items(dataset, "FractionGroupSequence")
    if len(groups) != 1:
        raise InputError(f"The plan has {len(groups)} fraction groups. Export a plan with one.")
    fractions = int(number(groups[0], "NumberOfFractionsPlanned", "The plan's fraction group"))
    if fractions < 1:
        raise InputError(f"The plan has {fractions} fractions.")
    return fractions


def treatment_beams(
    dataset: Dataset, keyword: str, machine_name: str, ct_position: str, notes: list[str]
) -> Iterator[StoredBeam]:
    """Those of the sequence `keyword` that the one fraction group lists."""
    stored = {int(number(beam, "BeamNumber", "A beam")): beam for beam in items(dataset, keyword)}
    positions = {
        text(setup, "PatientSetupNumber"): text(setup, "PatientPosition")
        for setup in items(dataset, "PatientSetupSequence")
    }
    for entry in items(dataset.FractionGroupSequence[0], "ReferencedBeamSequence"):
        beam_number = int(number(entry, "ReferencedBeamNumber", "The plan's fraction group"))
        where = f"Beam {beam_number} of the plan"
        if beam_number not in stored:
            raise InputError(f"{where} is in its fraction group, but not among its beams.")
        beam = stored[beam_number]
        if (use := text(beam, "TreatmentDeliveryType")) not in ("", "TREATMENT", "CONTINUATION"):
            if entry.get("BeamMeterset"):
                notes.append(f"{where} is of type {use}, and its dose was left out.")
            continue
        if keyword == "BeamSequence" and not has(entry, "BeamMeterset"):
            notes.append(f"{where} has no meterset. It was taken as a set-up field, and left out.")
            continue
        for count, name in _NOT_MODELLED.items():
            if int(beam.get(count) or 0):
                raise InputError(f"{where} has {name}, which the dose engine does not model.")
        position = positions.get(text(beam, "ReferencedPatientSetupNumber"))
        if position is None and len(set(positions.values())) == 1:
            position = next(iter(positions.values()))
        if not position:
            position = ct_position
            notes.append(f"The plan gives no patient position, so the CT's ({position}) was used.")
        if position != ct_position:
            notes.append(f"The plan treats the patient {position}; the CT is {ct_position}.")
        if position not in PATIENT_POSITIONS:
            raise InputError(
                f'{where} has the patient position "{position}", which is not supported.'
            )
        if text(beam, "TreatmentMachineName") != machine_name:
            notes.append(
                f'The plan is for machine "{text(beam, "TreatmentMachineName")}", and was '
                f'computed on "{machine_name}". Gy per MU and depth doses are those of the latter.'
            )
        listed = items(beam, "ReferencedBolusSequence")
        if int(beam.get("NumberOfBoli") or 0) > len(listed):
            raise InputError(f"{where} has a bolus, but does not say which ROI it is.")
        boli = frozenset(int(number(one, "ReferencedROINumber", where)) for one in listed)
        yield StoredBeam(beam, number(entry, "BeamMeterset", where), position, boli, where)


def control_points(beam: StoredBeam, keyword: str) -> tuple[list[Dataset], float]:
    """And the final weight. A beam with no meterset has none."""
    points = items(beam.dataset, keyword)
    if len(points) != number(beam.dataset, "NumberOfControlPoints", beam.where):
        raise InputError(
            f"{beam.where} has {len(points)} control points, not the number that it states."
        )
    final = number(beam.dataset, "FinalCumulativeMetersetWeight", beam.where)
    if beam.meterset < 0 or (beam.meterset and final <= 0):
        raise InputError(f"{beam.where} has a negative meterset, or no final weight.")
    return points if beam.meterset else [], final


def read_aim(state: Dataset, following: Sequence[Dataset], position: str, here: str) -> Aim:
    """`state` has what is `CARRIED` up to a control point at which the beam comes on."""
    for keyword in _MUST_BE_ZERO:
        if has(state, keyword) and _turn_deg(number(state, keyword, here)) > _SAME_DEG:
            raise InputError(f"{here} has a {keyword} other than 0, which is not supported.")
    for keyword, direction in _TURNS.items():
        for point in (p for p in following if has(p, keyword) and has(state, keyword)):
            turn_deg = _turn_deg(number(point, keyword, here) - number(state, keyword, here))
            # With a direction, two equal angles are a full turn.
            if turn_deg > _SAME_DEG or text(state, direction) in ("CW", "CC"):
                raise InputError(
                    f"{here} turns its {keyword} with the beam on, which is not supported."
                )
    return Aim(
        number(state, "GantryAngle", here),
        number(state, "PatientSupportAngle", here),
        vector(numbers(state, "IsocenterPosition", here, 3)),
        position,
    )


def _turn_deg(angle_deg: float) -> float:
    return abs((angle_deg + 180) % 360 - 180)
