"""Our own check of a plan and its dose, run on the encoded bytes before they are written.

It covers what general validators miss: sums, counts, references and the machine's limits.
"""

from collections.abc import Callable, Iterator

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.identity import MATCHED
from tpsbridge.dicom.radiation import beam_particle
from tpsbridge.dicom.read.photon_plan import read_photon_plan
from tpsbridge.dicom.values import has, items, numbers, text
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import SAME_ENERGY_MEV
from tpsengine.machines.linacs.model import Collimator, Linac

_OBJECT = """SOPClassUID SOPInstanceUID StudyInstanceUID SeriesInstanceUID Modality
    FrameOfReferenceUID"""
_PLAN = """RTPlanLabel RTPlanGeometry ReferencedStructureSetSequence FractionGroupSequence"""
_BEAM = """BeamNumber BeamName BeamType RadiationType ScanMode PrimaryDosimeterUnit
    PatientSupportType VirtualSourceAxisDistances TreatmentDeliveryType NumberOfControlPoints
    NumberOfWedges NumberOfBoli NumberOfCompensators NumberOfBlocks NumberOfRangeShifters
    NumberOfLateralSpreadingDevices NumberOfRangeModulators FinalCumulativeMetersetWeight
    IonControlPointSequence"""
_FIRST_POINT = """GantryAngle GantryRotationDirection BeamLimitingDeviceAngle PatientSupportAngle
    BeamLimitingDeviceRotationDirection PatientSupportRotationDirection IsocenterPosition"""
_POINT = """ControlPointIndex NominalBeamEnergy CumulativeMetersetWeight ScanSpotTuneID
    NumberOfPaintings NumberOfScanSpotPositions ScanSpotPositionMap ScanSpotMetersetWeights"""
_DOSE = """DoseUnits DoseType DoseSummationType DoseGridScaling GridFrameOffsetVector PixelSpacing
    ImagePositionPatient ImageOrientationPatient NumberOfFrames Rows Columns BitsAllocated PixelData
    ReferencedRTPlanSequence"""
_LONGEST = {"DS": 16, "SH": 16, "CS": 16, "IS": 12, "LO": 64}


def refuse_faults(faults: list[str]) -> None:
    if faults:
        raise RuntimeError(
            f"The export failed our own check, so nothing was written: {'; '.join(faults)}."
        )


def plan_faults(plan: Dataset, machine: Machine, min_mu: float) -> list[str]:
    return _faults(
        plan, "IonBeamSequence", lambda beam, mu: _beam_faults(beam, mu, machine, min_mu)
    )


def photon_plan_faults(
    plan: Dataset, linac: Linac, min_mu: float, min_area_cm2: float
) -> list[str]:
    """Reading it back refuses what is not sound. The rest is the linac's limits."""
    if faults := _faults(plan, "BeamSequence", lambda *_: iter(())):
        return faults
    try:
        beams = read_photon_plan(plan, linac, "HFS").plan.beams
    except InputError as error:
        return [str(error)]
    for beam, segment in ((own, one) for own in beams for one in own.segments):
        least, most = (one * abs(segment.turn_deg) for one in linac.mu_per_deg)
        gap_mm = linac.collimator.moving_gap_mm if segment.motion else linac.collimator.least_gap_mm
        broken = {
            "a segment is under the minimum MU": segment.mu < max(min_mu, least) - 1e-4,
            "a segment has too many MU for each degree": 0 < most < segment.mu,
            "a segment is under the minimum area": beam.area_cm2(segment) < min_area_cm2 - 0.05,
        }
        faults += [fault for fault, is_so in broken.items() if is_so]
        for own in (segment, segment.end):
            faults += _opening_faults(own.leaves_mm, own.jaws_mm, linac.collimator, gap_mm)
    return list(dict.fromkeys(faults))


def _opening_faults(
    leaves: FloatArray, jaws: FloatArray, limits: Collimator, gap_mm: float
) -> list[str]:
    left, right = leaves
    past = np.max([jaws[:, 0], -jaws[:, 1]], axis=0) > limits.jaw_overtravel_mm
    furthest = max(np.abs(leaves).max(), np.abs(jaws).max())
    broken = {
        "a leaf or jaw is too far past the axis": past.any()
        or max(left.max(), -right.min()) > limits.overtravel_mm + 0.1,
        "a leaf or jaw is outside the field": furthest > limits.half_field_mm + 0.1,
        "a bank is spread beyond its carriage": np.ptp(leaves, axis=1).max()
        > limits.carriage_mm + 0.1,
        "a gap is too narrow": ((right != left) & (right - left < gap_mm - 1e-6)).any(),
    }
    return [fault for fault, is_so in broken.items() if is_so]


def _faults(
    plan: Dataset, keyword: str, of_beam: Callable[[Dataset, float], Iterator[str]]
) -> list[str]:
    faults = [*_missing(plan, f"{_OBJECT} {_PLAN} {keyword}", "plan"), *_too_long(plan)]
    if faults:
        return faults
    group = plan.FractionGroupSequence[0]
    metersets = {
        e.ReferencedBeamNumber: float(e.BeamMeterset) for e in group.ReferencedBeamSequence
    }
    stored = sorted(beam.get("BeamNumber", 0) for beam in items(plan, keyword))
    if sorted(metersets) != stored or group.NumberOfBeams != len(stored):
        return ["the fraction group does not list the plan's beams"]
    setups = {setup.PatientSetupNumber for setup in items(plan, "PatientSetupSequence")}
    for beam in items(plan, keyword):
        found = list(of_beam(beam, metersets[beam.BeamNumber]))
        if beam.get("ReferencedPatientSetupNumber") not in setups:
            found.append("its patient setup does not exist")
        faults += [f"beam {beam.BeamNumber}: {fault}" for fault in dict.fromkeys(found)]
    return faults


def _beam_faults(beam: Dataset, meterset: float, machine: Machine, min_mu: float) -> Iterator[str]:
    points = items(beam, "IonControlPointSequence")
    missing = [
        *_missing(beam, _BEAM, "it"),
        *(f for p in points for f in _missing(p, _POINT, "a control point")),
    ]
    if missing := missing or list(_missing(points[0], _FIRST_POINT, "the first control point")):
        yield from missing
        return
    if [point.ControlPointIndex for point in points] != list(range(beam.NumberOfControlPoints)):
        yield "the control points' indices or count are wrong"
    shifters = items(beam, "RangeShifterSequence"), items(points[0], "RangeShifterSettingsSequence")
    if any(len(listed) != beam.NumberOfRangeShifters for listed in shifters):
        yield "its range shifters and their settings disagree"
    if beam_particle(beam) != machine.particle:
        yield "its radiation type, mass or charge is not the machine's"
    filters = (
        items(beam, "RangeModulatorSequence"),
        items(points[0], "RangeModulatorSettingsSequence"),
    )
    if {beam.NumberOfRangeModulators, *map(len, filters)} != {int(bool(machine.ripple_filter))}:
        yield "its range modulators are not the machine's ripple filter"
    turning = [point for point in points if "GantryAngle" in point]
    if not all(machine.can_turn_to(p.GantryAngle, points[0].PatientSupportAngle) for p in turning):
        yield "the machine cannot turn to its angles"
    for point, following in zip(turning, [*turning[1:], turning[-1]], strict=True):
        turns = point.GantryAngle != following.GantryAngle
        shoots = point.CumulativeMetersetWeight != following.CumulativeMetersetWeight
        if turns == (point.get("GantryRotationDirection") == "NONE") or (turns and shoots):
            yield "its gantry turns with the beam on, or not as its rotation directions say"
    final = float(beam.FinalCumulativeMetersetWeight)
    cumulative = np.array([float(point.CumulativeMetersetWeight) for point in points])
    if meterset <= 0 or cumulative[0] != 0 or cumulative[-1] != final:
        yield "it has no meterset, or its cumulative weights do not run from 0 to the final weight"
        return
    listed = np.array([energy.nominal_mev for energy in machine.energies])
    for point, step in zip(points, np.diff(cumulative, append=final), strict=True):
        weights = numbers(point, "ScanSpotMetersetWeights", "A control point")
        spots = numbers(point, "ScanSpotPositionMap", "A control point")
        if not len(weights) == point.NumberOfScanSpotPositions == len(spots) / 2:
            yield "the spot counts disagree"
            continue
        if abs(weights.sum() - step) > 1e-6 * final or weights.min() < 0:
            yield "spot weights are negative or miss the step in cumulative weight"
        if step > 0 and (weights * meterset / final).min() < min_mu:
            yield f"a spot is under the minimum MU of {min_mu:g}"
        if (np.abs(spots.reshape(-1, 2)) > np.array(machine.field_mm) / 2 + 1e-3).any():
            yield "a spot is outside the machine's field"
        energy = float(point.NominalBeamEnergy)
        between = machine.continuous and listed[0] <= energy <= listed[-1]
        if not between and np.abs(listed - energy).min() > SAME_ENERGY_MEV:
            yield f"the machine has no energy of {energy:g} MeV"


def dose_faults(dose: Dataset, plan: Dataset, identity: Dataset) -> list[str]:
    faults = [*_missing(dose, f"{_OBJECT} {_DOSE}", "dose"), *_too_long(dose)]
    if faults:
        return faults
    offsets = numbers(dose, "GridFrameOffsetVector", "The dose")
    if len(offsets) != dose.NumberOfFrames or offsets[0] != 0 or (np.diff(offsets) <= 0).any():
        faults.append("the dose's frame offsets do not rise from 0, one for each frame")
    if (
        len(dose.PixelData)
        != dose.NumberOfFrames * dose.Rows * dose.Columns * dose.BitsAllocated // 8
    ):
        faults.append("the dose's pixels do not fill its grid")
    if dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID != plan.SOPInstanceUID:
        faults.append("the dose refers to another plan")
    return faults + [
        f"the dose and the CT differ in {k}" for k in MATCHED if text(dose, k) != text(identity, k)
    ]


def _missing(dataset: Dataset, keywords: str, name: str) -> Iterator[str]:
    return (f"{name} has no {keyword}" for keyword in keywords.split() if not has(dataset, keyword))


def _too_long(dataset: Dataset) -> Iterator[str]:
    for element in dataset.iterall():
        if element.VR in _LONGEST and element.keyword not in MATCHED and not element.is_empty:
            values = element.value if element.VM > 1 else [element.value]
            if any(len(str(value)) > _LONGEST[element.VR] for value in values):
                yield f"{element.keyword} is too long for {element.VR}"
