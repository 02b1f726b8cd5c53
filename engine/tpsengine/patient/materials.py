"""From what is known of a material to its stopping power and scattering, relative to water.

The constants are those of ICRU Report 49, as NIST's PSTAR lists them. But water, alone or within
a compound, has the 78 eV of ICRU Report 90 with which beams slow down, and not that list's 75 eV.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.machines.ions.water import ELECTRON_MEV, EXCITATION_MEV
from tpsengine.machines.particles import PROTON

METAL_STOPPING_POWER = 2.0  # above that of any bone
_AT_MEV = 100.0  # in tissue the ratio changes by under 1 % over a beam's energies
_OLD_WATER_EV = 75.0


@dataclass(frozen=True)
class Material:
    density_g_cc: float
    electrons_per_nucleon: float  # Z/A
    excitation_ev: float

    @property
    def electron_density(self) -> float:
        """Relative to water."""
        return self.density_g_cc * self.electrons_per_nucleon / WATER.electrons_per_nucleon


WATER = Material(1.0, 0.55509, 1e6 * EXCITATION_MEV)
MATERIALS = {
    "air": Material(0.001205, 0.49919, 85.7),
    "water": WATER,
    "pmma": Material(1.19, 0.53937, 74.0),
    "cortical-bone": Material(1.85, 0.52130, 106.4),
    "aluminium": Material(2.699, 0.48181, 166.0),
    "titanium": Material(4.54, 0.45948, 233.0),
    "iron": Material(7.874, 0.46556, 286.0),
    "gold": Material(19.32, 0.40108, 790.0),
}
# Shares of the mass, by atomic number.
_COMPOSITIONS = {
    "water": {1: 0.111894, 8: 0.888106},
    "cortical-bone": {1: 0.047, 6: 0.144, 7: 0.042, 8: 0.446, 15: 0.110, 20: 0.211},
    "aluminium": {13: 1.0},
    "titanium": {22: 1.0},
    "iron": {26: 1.0},
    "gold": {79: 1.0},
}
# What a bare density stands for: thin water up to 1 g/cm³, then a mix of the nearest two.
_LADDER = [MATERIALS[name] for name in _COMPOSITIONS]
# By atomic number: Z/A, and the excitation energy within a solid or liquid compound.
_ELEMENTS = {1: (0.99212, 19.2), 6: (0.49954, 81.0), 7: (0.49976, 82.0), 8: (0.50002, 106.0)}
_ELEMENTS |= {9: (0.47372, 112.0), 17: (0.47951, 180.0)}
_Z_PER_A = {2: 0.5, 3: 0.432, 5: 0.462, 11: 0.478, 12: 0.494, 13: 0.482, 14: 0.498, 15: 0.484}
_Z_PER_A |= {16: 0.499, 18: 0.451, 19: 0.486, 20: 0.499, 22: 0.459, 26: 0.466, 30: 0.459}
_Z_PER_A |= {40: 0.438, 47: 0.436, 50: 0.421, 73: 0.403, 79: 0.401, 82: 0.396}


def stopping_power(
    *,
    density_g_cc: float | None = None,
    electron_density: float | None = None,
    electrons_per_nucleon: float | None = None,
    excitation_ev: float | None = None,
    composition: Mapping[int, float] | None = None,
    for_photons: bool = False,
) -> float:
    """By Bethe's formula. One of the densities is needed; `composition` has shares of the mass.

    `for_photons` it gives the electron density.
    """
    if composition:
        electrons_per_nucleon = electrons_per_nucleon or sum(_electrons(composition).values())
        excitation_ev = excitation_ev or _excitation_ev(composition)
    if excitation_ev and _is_old_water(electrons_per_nucleon, excitation_ev):
        excitation_ev = WATER.excitation_ev
    if electron_density is None:
        assert density_g_cc is not None
        usual = np.interp(
            density_g_cc, *np.array([(m.density_g_cc, m.electrons_per_nucleon) for m in _LADDER]).T
        )
        ratio = (electrons_per_nucleon or float(usual)) / WATER.electrons_per_nucleon
        electron_density = density_g_cc * ratio
    if for_photons:
        return electron_density
    if not excitation_ev:
        ladder = np.array([(m.electron_density, np.log(m.excitation_ev)) for m in _LADDER])
        excitation_ev = float(np.exp(np.interp(electron_density, *ladder.T)))
    return (
        electron_density * _stopping_number(excitation_ev) / _stopping_number(WATER.excitation_ev)
    )


def scattering(composition: Mapping[int, float]) -> float:
    """The variance of angle, relative to the same water-equivalent thickness of water."""
    for_a_gram = _scattering_per_gram(composition) / _scattering_per_gram(_COMPOSITIONS["water"])
    return for_a_gram / stopping_power(density_g_cc=1.0, composition=composition)


def scattering_by_excitation(excitation_ev: float) -> float:
    """As `scattering`, for the tissue, bone or metal of that excitation energy."""
    return float(np.interp(excitation_ev, [m.excitation_ev for m in _LADDER], _rungs()[1]))


def scattering_by_stopping_power(power: FloatArray) -> FloatArray:
    """As `scattering`, for the mix of the two nearest of water, bone and the metals."""
    powers, scatterings = _rungs()
    within = np.clip(power, powers[0], powers[-1])
    return np.asarray(np.interp(within, powers, powers * scatterings) / within)


@cache
def _rungs() -> tuple[FloatArray, FloatArray]:
    """The ladder's stopping powers, and its scattering."""
    powers = [stopping_power(**vars(one)) for one in _LADDER]
    return np.array(powers), np.array([scattering(one) for one in _COMPOSITIONS.values()])


def _scattering_per_gram(composition: Mapping[int, float]) -> float:
    """One over the scattering length, but for a constant.

    From Gottschalk, "On the scattering power of radiotherapy protons".
    """
    return sum(
        float(electrons * z * (2 * np.log(33219 / np.cbrt(z * z / _element(z)[0])) - 1))
        for z, electrons in _electrons(composition).items()
    )


def _electrons(composition: Mapping[int, float]) -> dict[int, float]:
    """Each element's part of the compound's Z/A."""
    total = sum(composition.values())
    return {z: share / total * _element(z)[0] for z, share in composition.items()}


def _excitation_ev(composition: Mapping[int, float]) -> float:
    """By Bragg's rule, with the hydrogen and oxygen that can pair up counted as water."""
    electrons = _electrons(composition)
    in_water = min(electrons.get(1, 0.0) / 0.2, electrons.get(8, 0.0) / 0.8)
    apart = 0.2 * np.log(_element(1)[1]) + 0.8 * np.log(_element(8)[1])
    logs = sum(part * np.log(_element(z)[1]) for z, part in electrons.items())
    logs += in_water * (np.log(WATER.excitation_ev) - apart)
    return float(np.exp(logs / sum(electrons.values())))


def _is_old_water(electrons_per_nucleon: float | None, excitation_ev: float) -> bool:
    """Whether these are the constants that planning systems state for water."""
    usual = WATER.electrons_per_nucleon
    like_water = abs((electrons_per_nucleon or usual) - usual) < 0.001
    return like_water and abs(excitation_ev - _OLD_WATER_EV) < 0.5


def _stopping_number(excitation_ev: float) -> float:
    beta2 = 1 - (PROTON.mass_mev / (_AT_MEV + PROTON.mass_mev)) ** 2
    return float(np.log(2e6 * ELECTRON_MEV * beta2 / (1 - beta2) / excitation_ev) - beta2)


def _element(z: int) -> tuple[float, float]:
    """Others than those listed get their excitation energy from Sternheimer's fit."""
    ratio = float(np.interp(z, list(_Z_PER_A), list(_Z_PER_A.values())))
    return _ELEMENTS.get(z, (ratio, 9.76 * z + 58.8 * z**-0.19 if z >= 13 else 12.0 * z + 7))
