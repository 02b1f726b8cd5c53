import numpy as np
import pytest

from tpsengine.machines.ions import water
from tpsengine.patient.materials import MATERIALS, scattering, stopping_power

# NIST PSTAR at 100 MeV, in MeV cm²/g, with the mass shares by atomic number. Water has 7.289.
PSTAR = {
    "air": (6.443, {7: 0.755, 8: 0.232, 18: 0.013}),
    "aluminium": (5.678, {13: 1}),
    "titanium": (5.141, {22: 1}),
    "iron": (5.043, {26: 1}),
}


@pytest.mark.parametrize("name", PSTAR)
def test_stopping_powers_agree_with_pstar(name):
    material, (mass_stopping_power, composition) = MATERIALS[name], PSTAR[name]
    wanted = pytest.approx(material.density_g_cc * mass_stopping_power / 7.289, rel=0.02)
    assert stopping_power(**vars(material)) == wanted
    assert stopping_power(density_g_cc=material.density_g_cc, composition=composition) == wanted
    if name != "air":
        assert stopping_power(density_g_cc=material.density_g_cc) == wanted
        assert stopping_power(electron_density=material.electron_density) == wanted


def test_water_from_its_elements_is_water():
    assert stopping_power(density_g_cc=1, composition={1: 0.1119, 8: 0.8881}) == pytest.approx(
        1, abs=0.0002
    )


def test_water_is_water_by_the_excitation_energy_of_either_report():
    for ev in (75, 78):
        assert stopping_power(density_g_cc=1, excitation_ev=ev) == pytest.approx(1)


def test_a_material_slows_protons_by_its_own_bethe_formula():
    """So the ratio must be against the same water as that in which beams slow down."""
    in_water = float(water.stopping_power_mev_per_mm(np.array(100.0)))
    beta2 = 1 - (938.272 / 1038.272) ** 2
    for name in ("pmma", "titanium"):
        one = MATERIALS[name]
        number = np.log(2 * 510_999 * beta2 / (1 - beta2) / one.excitation_ev) - beta2
        wanted = 0.0307075 * one.density_g_cc * one.electrons_per_nucleon * number / beta2
        assert stopping_power(**vars(one)) * in_water == pytest.approx(wanted, rel=5e-4)


# Gottschalk's scattering lengths in g/cm², by atomic number. Water has 46.88.
@pytest.mark.parametrize(("z", "length"), [(13, 28.75), (29, 14.62), (82, 6.62)])
def test_scattering_follows_the_published_scattering_lengths(z, length):
    for_a_gram = scattering({z: 1}) * stopping_power(density_g_cc=1, composition={z: 1})
    assert for_a_gram == pytest.approx(46.88 / length, rel=0.02)
