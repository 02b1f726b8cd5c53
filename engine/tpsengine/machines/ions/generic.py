"""The built-in machines. They are plausible, and commissioned nowhere."""

from dataclasses import replace
from functools import cache

import numpy as np

from tpsengine.machines.ions import water
from tpsengine.machines.ions.model import (
    AirGaussian,
    DeliveryTimes,
    Energy,
    Machine,
    Optics,
    RangeShifter,
    RippleFilter,
)
from tpsengine.machines.particles import CARBON, PROTON, Particle

_SOURCE_SIGMA_MM = 2.5
_WINDOW_MM, _WINDOW_DISTANCE_MM = 1.0, 1400.0  # the nozzle's foils and gas, as one sheet of water
_RADIATION_LENGTH_MM = 360.8
# One MU is 3 nC in a monitor chamber with 10 mm of air, at 34.4 eV an ion pair.
_MEV_PER_MU = 3e-9 / 1.602177e-19 * 34.4e-6
_MONITOR_WET_MM = 10 * water.AIR_STOPPING_POWER
_SYNCHROTRON_SPREAD_PERCENT = 0.15
_FINE_SIGMA_MM = 4.0 / np.sqrt(8 * np.log(2))
_SHIFTERS = (RangeShifter("GENERIC_RS", 42.0),)
_ASSUMPTIONS = ("The built-in machine is a model from physics. It is not commissioned.",)


def _energy(
    particle: Particle, energy_mev: float, spread_percent: float, optics: Optics | None = None
) -> Energy:
    energy = np.array(energy_mev)
    if optics is None:
        thickness = _WINDOW_MM / _RADIATION_LENGTH_MM
        highland = 14.1 * particle.charge * np.sqrt(thickness) * (1 + np.log10(thickness) / 9)
        angle = float(highland / water.momentum_times_speed_mev(energy, particle))
        optics = Optics(_SOURCE_SIGMA_MM, angle).drifted(_WINDOW_DISTANCE_MM)
    loss_mev = _MONITOR_WET_MM * float(water.stopping_power_mev_per_mm(energy, particle))
    spot = (AirGaussian(1.0, optics, optics),)
    return Energy(energy_mev, energy_mev, spread_percent, _MEV_PER_MU / loss_mev, spot)


@cache
def generic_protons() -> Machine:
    """A cyclotron with a scanning nozzle, 70 to 230 MeV."""
    return Machine(
        name="generic",
        particle=PROTON,
        # An energy selection system cuts a wider share from a beam that was degraded more.
        energies=tuple(
            _energy(PROTON, float(mev), float(np.interp(mev, [70, 230], [0.9, 0.4])))
            for mev in range(70, 231, 5)
        ),
        continuous=True,
        source_distances_mm=(2000.0, 2400.0),
        min_mu=0.01,
        range_shifters=_SHIFTERS,
        assumptions=_ASSUMPTIONS,
    )


@cache
def generic_carbon() -> Machine:
    """A synchrotron with a gantry: 85 to 430 MeV/u, in steps of 2 mm of range."""
    first, last = water.range_mm(np.array([85.0, 430.0]), CARBON)
    steps = water.energy_mev(np.linspace(first, last, round((last - first) / 2) + 1), CARBON)
    return Machine(
        name="generic",
        particle=CARBON,
        energies=tuple(
            _energy(CARBON, round(float(mev), 1), _SYNCHROTRON_SPREAD_PERCENT) for mev in steps
        ),
        continuous=False,
        source_distances_mm=(6500.0, 7200.0),
        min_mu=0.003,
        range_shifters=_SHIFTERS,
        ripple_filter=RippleFilter("RIFI_3MM", 3.5),
        # Each energy needs a spill of its own.
        times=DeliveryTimes(energy_up_s=4.0, energy_down_s=4.0, particles_per_s=1e8),
        assumptions=_ASSUMPTIONS,
    )


@cache
def fine_carbon() -> Machine:
    """The beam of the full ITP paper: 4 mm FWHM, steps of 1 MeV/u, and a 2 mm ripple filter."""
    optics = Optics(float(_FINE_SIGMA_MM))
    return replace(
        generic_carbon(),
        name="generic-fine",
        energies=tuple(
            _energy(CARBON, float(mev), _SYNCHROTRON_SPREAD_PERCENT, optics)
            for mev in range(85, 431)
        ),
        min_mu=0.0005,
        ripple_filter=RippleFilter("RIFI_2MM", 2.3),
    )
