"""Ions slowing down and scattering in water. Energies are for each nucleon.

At one speed, stopping power goes with the charge squared. So one table for protons serves all.
"""

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.machines.particles import PROTON, Particle

ELECTRON_MEV = 0.510999
EXCITATION_MEV = 78e-6  # ICRU Report 90. NIST's PSTAR has 75 eV, and ranges 0.5 % shorter.
GY_MM2_PER_MEV_PER_MM = 1.602177e-7
AIR_STOPPING_POWER = 0.00106  # relative to water
_BETHE_MEV_PER_MM = 0.0307075 * 0.55509  # K Z/A at 1 g/cm³
SCATTERING_LENGTH_MM = 468.8


def _as_proton(particle: Particle) -> tuple[float, float]:
    """Its energy to that of a proton of the same speed, and that proton's range to its own."""
    mass = particle.mass_mev / PROTON.mass_mev
    return particle.mass_number / mass, mass / particle.charge**2


def momentum_mev(energy_mev: FloatArray, particle: Particle = PROTON) -> FloatArray:
    """Of the whole ion."""
    kinetic = particle.mass_number * energy_mev
    return np.asarray(np.sqrt(kinetic * (kinetic + 2 * particle.mass_mev)))


def momentum_times_speed_mev(energy_mev: FloatArray, particle: Particle = PROTON) -> FloatArray:
    total = particle.mass_number * energy_mev + particle.mass_mev
    return np.asarray(momentum_mev(energy_mev, particle) ** 2 / total)


def _beta_squared(proton_mev: FloatArray) -> FloatArray:
    return np.asarray(1 - (PROTON.mass_mev / (proton_mev + PROTON.mass_mev)) ** 2)


def stopping_power_mev_per_mm(energy_mev: FloatArray, particle: Particle = PROTON) -> FloatArray:
    """Bethe's formula, for the whole ion. Its corrections matter only in the last millimetre."""
    beta2 = _beta_squared(energy_mev * _as_proton(particle)[0])
    logarithm = np.log(2 * ELECTRON_MEV * beta2 / (1 - beta2) / EXCITATION_MEV)
    return np.asarray(particle.charge**2 * _BETHE_MEV_PER_MM / beta2 * (logarithm - beta2))


def running_integral(values: FloatArray, positions: FloatArray) -> FloatArray:
    """The trapezoid rule, from the first position to each."""
    return np.append(0.0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(positions)))


_ENERGIES = np.geomspace(0.3, 1000, 1700)
_STOPPING = stopping_power_mev_per_mm(_ENERGIES)
_RANGES = running_integral(1 / _STOPPING, _ENERGIES)
# Bohr's variance of energy loss for each mm, with its relativistic factor.
_BOHR = _BETHE_MEV_PER_MM * ELECTRON_MEV * (1 + 1 / (1 - _beta_squared(_ENERGIES))) / 2
_RANGE_VARIANCES = running_integral(_BOHR / _STOPPING**3, _ENERGIES)


def range_mm(energy_mev: FloatArray | float, particle: Particle = PROTON) -> FloatArray:
    """The path length in the continuous slowing-down approximation."""
    faster, longer = _as_proton(particle)
    return np.asarray(longer * np.interp(faster * energy_mev, _ENERGIES, _RANGES))


def energy_mev(residual_range_mm: FloatArray | float, particle: Particle = PROTON) -> FloatArray:
    """The inverse of `range_mm`; 0 past the end of the path."""
    faster, longer = _as_proton(particle)
    return np.asarray(np.interp(residual_range_mm / longer, _RANGES, _ENERGIES, left=0.0) / faster)


def straggling_mm(energy: float, spread_mev: float, particle: Particle = PROTON) -> float:
    """The standard deviation of range, from collisions and the beam's own spread."""
    faster, longer = _as_proton(particle)
    from_spread = faster * spread_mev / np.interp(faster * energy, _ENERGIES, _STOPPING)
    collisions = np.interp(faster * energy, _ENERGIES, _RANGE_VARIANCES)
    return longer * float(
        np.sqrt(collisions * PROTON.mass_mev / particle.mass_mev + from_spread**2)
    )


def range_variance_mm2(residual_range_mm: FloatArray) -> FloatArray:
    """That a proton gains from collisions over the rest of its path."""
    return np.asarray(np.interp(residual_range_mm, _RANGES, _RANGE_VARIANCES))


def scattering_moments(
    energy: float, depth_mm: FloatArray, particle: Particle = PROTON
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Fermi-Eyges moments along one axis, at depths that rise finely from 0.

    They are the variance of angle, its covariance with position, and the variance of position.
    """
    path = np.minimum(depth_mm, range_mm(energy, particle))
    angle = running_integral(scattering_power(energy, path, particle), path)
    covariance = running_integral(angle, path)
    return angle, covariance, running_integral(2 * covariance, path)


def scattering_power(
    energy: float, depth_mm: FloatArray, particle: Particle = PROTON
) -> FloatArray:
    """What 1 mm at each depth adds to the variance of angle along one axis.

    It is T_dM of Gottschalk, "On the scattering power of radiotherapy protons", whose correction
    for thin slabs is taken at the pv of a proton of the same speed.
    """
    left_mm, faster = range_mm(energy, particle) - depth_mm, _as_proton(particle)[0]
    pv = momentum_times_speed_mev(faster * np.maximum(energy_mev(left_mm, particle), 3.0))
    first_pv = momentum_times_speed_mev(np.array(faster * energy))
    lost, speed = np.log10(np.maximum(1 - (pv / first_pv) ** 2, 1e-3)), np.log10(pv)
    correction = 0.5244 + 0.1975 * lost + 0.2320 * speed - 0.0098 * speed * lost
    return np.asarray(correction * (15.0 * lightness(particle) / pv) ** 2 / SCATTERING_LENGTH_MM)


def lightness(particle: Particle) -> float:
    """Its angle of scattering in a thin slab, over that of a proton of the same speed."""
    return particle.charge * PROTON.mass_mev / particle.mass_mev
