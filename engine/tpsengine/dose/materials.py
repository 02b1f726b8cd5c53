"""From what is known of a material to its stopping power relative to water.

The constants are those of ICRU Report 49, as NIST's PSTAR lists them. Planning systems give
excitation energies from that compilation, so the ratio is taken against its water, at 75 eV.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tpsengine.machines.particles import PROTON
from tpsengine.machines.water import ELECTRON_MEV

_AT_MEV = 100.0  # in tissue the ratio changes by under 1 % over a beam's energies


@dataclass(frozen=True)
class Material:
    density_g_cc: float
    electrons_per_nucleon: float  # Z/A
    excitation_ev: float

    @property
    def electron_density(self) -> float:
        """Relative to water."""
        return self.density_g_cc * self.electrons_per_nucleon / WATER.electrons_per_nucleon


WATER = Material(1.0, 0.55509, 75.0)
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
# What a bare density stands for: thin water up to 1 g/cm³, then a mix of the nearest two.
_LADDER = [one for name, one in MATERIALS.items() if name not in ("air", "pmma")]
# By atomic number: Z/A, and the excitation energy within a solid or liquid compound.
_ELEMENTS = {1: (0.99212, 19.2), 6: (0.49954, 81.0), 7: (0.49976, 82.0), 8: (0.50002, 106.0)}
_ELEMENTS |= {9: (0.47372, 112.0), 17: (0.47951, 180.0)}
_Z_PER_A = {2: 0.5, 3: 0.432, 5: 0.462, 11: 0.478, 12: 0.494, 13: 0.482, 14: 0.498, 15: 0.484}
_Z_PER_A |= {16: 0.499, 18: 0.451, 19: 0.486, 20: 0.499, 22: 0.459, 26: 0.466, 30: 0.459, 82: 0.396}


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
        parts = np.array([(share, *_element(z)) for z, share in composition.items()])
        electrons = parts[:, 0] * parts[:, 1] / parts[:, 0].sum()
        electrons_per_nucleon = electrons_per_nucleon or float(electrons.sum())
        by_braggs_rule = np.exp(electrons @ np.log(parts[:, 2]) / electrons.sum())
        excitation_ev = excitation_ev or float(by_braggs_rule)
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


def _stopping_number(excitation_ev: float) -> float:
    beta2 = 1 - (PROTON.mass_mev / (_AT_MEV + PROTON.mass_mev)) ** 2
    return float(np.log(2e6 * ELECTRON_MEV * beta2 / (1 - beta2) / excitation_ev) - beta2)


def _element(z: int) -> tuple[float, float]:
    """Others than those listed get their excitation energy from Sternheimer's fit."""
    ratio = float(np.interp(z, list(_Z_PER_A), list(_Z_PER_A.values())))
    return _ELEMENTS.get(z, (ratio, 9.76 * z + 58.8 * z**-0.19 if z >= 13 else 12.0 * z + 7))
