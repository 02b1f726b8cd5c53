import numpy as np
import pytest

from tpsengine.errors import InputError
from tpsengine.machines.ions import water
from tpsengine.machines.ions.generic import generic_protons
from tpsengine.machines.ions.model import Optics
from tpsengine.machines.ions.pencil import pencil_at

# NIST PSTAR, liquid water: MeV to CSDA range in mm. 230 MeV lies between its listed energies.
PSTAR_MM = {70: 40.80, 100: 77.18, 150: 157.7, 200: 259.6, 230: 329.5}


@pytest.mark.parametrize(("energy", "expected"), PSTAR_MM.items())
def test_the_generic_range_is_that_of_pstar(energy, expected):
    found = pencil_at(generic_protons(), float(energy)).range_mm
    assert found == pytest.approx(expected, abs=max(1, 0.007 * expected))


@pytest.mark.parametrize(
    ("energy", "mev_cm2_per_g"), [(70, 9.559), (100, 7.289), (150, 5.445), (200, 4.492)]
)
def test_stopping_power_is_that_of_pstar(energy, mev_cm2_per_g):
    assert 10 * water.stopping_power_mev_per_mm(np.array(energy)) == pytest.approx(
        mev_cm2_per_g, rel=0.007
    )


@pytest.mark.parametrize("energy", [100.0, 150.0, 200.0])
def test_scattering_follows_highlands_formula(energy):
    """For a slab of a tenth of the range, with the momentum at its middle."""
    full = float(water.range_mm(energy))
    thickness = 0.1 * full / 360.8
    pv = water.momentum_times_speed_mev(water.energy_mev(0.95 * full))
    highland = 14.1 / pv * np.sqrt(thickness) * (1 + np.log10(thickness) / 9)
    angle = water.scattering_moments(energy, np.linspace(0, 0.1 * full, 500))[0][-1]
    assert np.sqrt(angle) == pytest.approx(highland, rel=0.07)


@pytest.mark.parametrize("energy", [100.0, 150.0, 200.0])
def test_straggling_follows_bortfelds_fit(energy):
    """Bortfeld, "An analytical approximation of the Bragg curve for therapeutic proton beams"."""
    expected = 10 * 0.012 * (PSTAR_MM[energy] / 10) ** 0.935
    assert water.straggling_mm(energy, 0.0) == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("energy", [70.0, 147.3, 230.0])
def test_a_proton_leaves_its_energy_less_what_neutrons_take(energy):
    pencil = pencil_at(generic_protons(), energy)
    left = np.trapezoid(pencil.dose_gy_mm2, pencil.depth_mm) / pencil.particles_per_mu
    assert 0.88 < left / water.GY_MM2_PER_MEV_PER_MM / energy < 1


def test_drifting_there_and_back_changes_nothing():
    back = Optics(3.0, 0.004, 0.3).drifted(400).drifted(-400)
    assert (back.sigma_mm, back.correlation) == pytest.approx((3.0, 0.3))


def test_an_energy_outside_the_machine_is_refused():
    with pytest.raises(InputError, match="no beam of 250 MeV: its energies run from 70 to 230"):
        pencil_at(generic_protons(), 250.0)
