import pytest

from tpsengine.dose.materials import MATERIALS, stopping_power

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
        1, abs=0.002
    )
