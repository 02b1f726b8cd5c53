import numpy as np
import pydicom
import pytest

from tests.support import dciodvfy_errors, dose_of, needs_dciodvfy, needs_shared
from tpsbridge import InputError
from tpsbridge.dicom.identity import item
from tpsbridge.dicom.read.ion_plan import read_ion_plan
from tpsbridge.dicom.write.checks import dose_faults, plan_faults
from tpsengine.machines.ions.generic import generic_protons


def point(plan, index=0):
    return plan.IonBeamSequence[0].IonControlPointSequence[index]


@needs_dciodvfy
@pytest.mark.parametrize("name", ["RP.dcm", "RD.dcm"])
def test_dciodvfy_finds_no_error(result, tmp_path, name):
    assert dciodvfy_errors(result.write(tmp_path / "out") / name) == []


def test_identity_and_references_are_carried_over(result, phantom):
    ct, structures = pydicom.dcmread(phantom / "CT001.dcm"), pydicom.dcmread(phantom / "RS.dcm")
    plan, dose = result.rt_plan, result.rt_dose
    for keyword in (
        "PatientName",
        "PatientID",
        "StudyInstanceUID",
        "FrameOfReferenceUID",
        "StudyDate",
    ):
        assert plan[keyword].value == dose[keyword].value == ct[keyword].value
    assert (
        plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == structures.SOPInstanceUID
    )
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    assert (plan.ApprovalStatus, plan.PlanIntent) == ("UNAPPROVED", "RESEARCH")
    assert (dose.DoseUnits, dose.DoseType, dose.DoseSummationType) == ("GY", "EFFECTIVE", "PLAN")


def test_layers_descend_in_pairs_of_control_points(result):
    for beam in result.rt_plan.IonBeamSequence:
        opening, closing = beam.IonControlPointSequence[::2], beam.IonControlPointSequence[1::2]
        assert (np.diff([float(p.NominalBeamEnergy) for p in opening]) < 0).all()
        for first, second in zip(opening, closing, strict=True):
            assert first.ScanSpotPositionMap == second.ScanSpotPositionMap
            assert not np.any(second.ScanSpotMetersetWeights)
            step = second.CumulativeMetersetWeight - first.CumulativeMetersetWeight
            assert np.sum(first.ScanSpotMetersetWeights) == pytest.approx(step)


def test_the_dose_grid_puts_the_dose_on_the_target(result):
    dataset = result.rt_dose
    centre = np.argwhere(dose_of(result) > 19).mean(axis=0)[::-1] * 4 + dataset.ImagePositionPatient
    assert centre == pytest.approx([10, 10, 4], abs=3)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda p: delattr(p, "IonBeamSequence"), "no IonBeamSequence"),
        (lambda p: delattr(point(p), "GantryAngle"), "no GantryAngle"),
        (lambda p: setattr(point(p), "NumberOfScanSpotPositions", 9999), "spot counts disagree"),
        (lambda p: setattr(point(p, 1), "CumulativeMetersetWeight", 1e3), "miss the step"),
        (lambda p: setattr(point(p), "NominalBeamEnergy", 260), "no energy of 260 MeV"),
        (lambda p: setattr(point(p), "GantryAngle", 1 / 3), "GantryAngle is too long"),
        (lambda p: setattr(p.IonBeamSequence[0], "BeamNumber", 7), "does not list"),
    ],
)
def test_our_checker_finds_a_planted_fault(result, change, fault):
    plan = result.rt_plan
    assert plan_faults(plan, generic_protons(), 0.01) == []
    change(plan)
    assert fault in " ".join(plan_faults(plan, generic_protons(), 0.01))


def test_our_checker_finds_light_spots_and_a_wrong_dose_grid(result, case):
    assert "under the minimum MU" in plan_faults(result.rt_plan, generic_protons(), 5.0)[0]
    dose = result.rt_dose
    dose.GridFrameOffsetVector = dose.GridFrameOffsetVector[:-1]
    assert "frame offsets" in dose_faults(dose, result.rt_plan, case.identity)[0]


JAWS = item(RTBeamLimitingDeviceType="X", LeafJawPositions=[-5, 5])


def partly_shifted(plan):
    shifter = item(RangeShifterNumber=1, RangeShifterID="GENERIC_RS")
    plan.IonBeamSequence[0].RangeShifterSequence = [shifter]
    setting = item(ReferencedRangeShifterNumber=1, RangeShifterSetting="100010")
    point(plan).RangeShifterSettingsSequence = [setting]


def total_mu(plan):
    read = read_ion_plan(plan, generic_protons(), "HFS").plan
    return sum(layer.metersets.sum() for beam in read.beams for layer in beam.layers)


def test_metersets_follow_the_fraction_group_not_the_weights(result):
    plan = result.rt_plan
    for beam in plan.FractionGroupSequence[0].ReferencedBeamSequence:
        beam.BeamMeterset = round(3 * beam.BeamMeterset, 6)
    assert total_mu(plan) == pytest.approx(3 * total_mu(result.rt_plan))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: setattr(p.IonBeamSequence[0], "NumberOfBlocks", 1), "a block"),
        (lambda p: setattr(p.IonBeamSequence[0], "NumberOfBoli", 1), "a bolus"),
        (lambda p: setattr(p.IonBeamSequence[0], "PatientSupportType", "CHAIR"), "Only TABLE"),
        (lambda p: setattr(p.IonBeamSequence[0], "RadiationType", "ION"), "neither protons nor"),
        (lambda p: setattr(point(p), "BeamLimitingDevicePositionSequence", [JAWS]), "jaws close"),
        (partly_shifted, 'sets range shifter "GENERIC_RS" to "100010" and gives no thickness'),
        (lambda p: setattr(p.IonBeamSequence[0], "ScanMode", "UNIFORM"), "Only spot scanning"),
        (lambda p: setattr(point(p), "TableTopPitchAngle", 2.0), "TableTopPitchAngle other than 0"),
        (lambda p: setattr(point(p, 1), "GantryAngle", 5), "with the beam on"),
    ],
)
def test_what_the_engine_does_not_model_is_refused(result, change, message):
    plan = result.rt_plan
    change(plan)
    with pytest.raises(InputError, match=message):
        total_mu(plan)


@needs_shared
def test_an_eclipse_plan_keeps_its_meterset_and_shifter(public_case):
    plan = pydicom.dcmread(next(public_case("head-proton").glob("RN*")))
    stated = sum(
        b.get("BeamMeterset", 0) for b in plan.FractionGroupSequence[0].ReferencedBeamSequence
    )
    assert total_mu(plan) == pytest.approx(stated, rel=1e-4)
    assert (
        read_ion_plan(plan, generic_protons(), "HFS").plan.beams[0].aim.shifter.shifter.wet_mm == 57
    )
