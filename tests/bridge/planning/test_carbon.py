import pytest

from tests.support import ROOT, dciodvfy_errors, dose_of, edit, needs_dciodvfy, notes, planned
from tpsbridge import InputError, recompute


@pytest.fixture(scope="module")
def carbon(case):
    return planned(case, particle="carbon", grid_mm=2)


@pytest.fixture
def path(carbon, tmp_path):
    return carbon.write(tmp_path / "out") / "RP.dcm"


def test_it_is_an_ion_plan_with_mass_charge_and_ripple_filter(carbon):
    beam = carbon.rt_plan.IonBeamSequence[0]
    assert beam.RadiationType == "ION"
    assert (beam.RadiationMassNumber, beam.RadiationAtomicNumber, beam.RadiationChargeState) == (
        12,
        6,
        6,
    )
    (modulator,) = beam.RangeModulatorSequence
    assert (modulator.RangeModulatorID, modulator.RangeModulatorType) == ("RIFI_3MM", "FIXED")


def test_its_dose_is_physical_and_the_report_says_so(carbon):
    assert carbon.rt_dose.DoseType == "PHYSICAL"
    assert carbon.summary["rois"]["Target"]["d95_gy"] > 19
    assert b"This is physical dose. The biological effect of carbon" in carbon.files["report.html"]


@needs_dciodvfy
def test_dciodvfy_finds_no_error(path):
    assert dciodvfy_errors(path) == []


def test_dose_finds_the_particle_in_the_plan(case, carbon, path):
    again = recompute(case, path, machine="generic", grid_mm=2)
    assert dose_of(again) == pytest.approx(dose_of(carbon), abs=0.002)
    other = recompute(case, path, machine="generic-fine", grid_mm=4)
    assert 'has ripple filter "RIFI_3MM", and was computed with "RIFI_2MM"' in notes(other)


def test_another_particles_machine_and_a_missing_filter_are_refused(case, path):
    with pytest.raises(InputError, match="is a proton machine, and the plan is for carbon"):
        recompute(case, path, machine=ROOT / "sample_dicom" / "machine.yaml")

    def remove(plan):
        plan.IonBeamSequence[0].NumberOfRangeModulators = 0
        del plan.IonBeamSequence[0].RangeModulatorSequence
        for point in plan.IonBeamSequence[0].IonControlPointSequence:
            point.pop("RangeModulatorSettingsSequence", None)

    edit(path, remove)
    with pytest.raises(InputError, match="has no ripple filter, unlike machine"):
        recompute(case, path, machine="generic")


def test_a_shallow_target_gets_the_shifter(case):
    prescription = {"roi": "Shallow", "dose_gy": 20, "fractions": 10}
    summary = planned(case, particle="carbon", prescription=prescription).summary
    assert summary["plan"]["beams"][0]["range_shifter"] == "GENERIC_RS"
    assert summary["rois"]["Shallow"]["d50_gy"] == pytest.approx(20, rel=0.02)
