"""What a proton in water does, tabulated against its residual range."""

from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.machines.ions import bragg, water
from tpsengine.packs.basics import (
    Pack,
    element,
    filled,
    gather,
    gather_two,
    maximum,
    minimum,
    sqrt,
    where,
    whole,
)
from tpsengine.packs.functions import log
from tpsengine.packs.lowering import WIDTH
from tpsengine.parallel import inlined

STEP_MM = 0.1
MOST_MEV = 350.0
NORMALS = 4096
_LOST_STEPS = 1024
_DEGREE, _ROOT_OFFSET_MM, _ROOT_MIDDLE = 7, 0.001, 1.4
_COLLISION_STEPS = 8192  # in one collision
_LOG10_E = float(np.log10(np.e))
# Collisions in tissue and plastic over those in the same WET of water, since carbon has more for
# each gram than oxygen. Fitted to MCsquare's doses in patients.
_WITH_CARBON = 1.02
# Tissue's stopping power relative to water rises for slow protons, so water takes less of their
# last MeV. Fitted to MCsquare's Bragg peaks.
_SLOW_SHARE, _SLOW_MEV = 0.025, 8.0
_SCATTERING_MEV2_PER_MM = 15.0**2 / water.SCATTERING_LENGTH_MM


class Physics(NamedTuple):
    # (ranges, 2): the energy as water takes it, and the integral of stopping power over it
    losses: FloatArray
    loss_terms: FloatArray  # (2, degree): those as polynomials in the eighth root of the range
    # (ranges, 4): the variance of range for each mm, pv squared, its logarithm, and the mean
    # number of nuclear collisions from here on
    spreads: FloatArray
    branches: FloatArray  # (ranges, 2): the share of hydrogen, and with that of nonelastic oxygen
    ranges_mm: FloatArray  # against the energy, in steps of 0.1 MeV
    lost_logs: FloatArray  # log10(1 - x), for x from 0 to 1
    collisions_mm: FloatArray  # the range at which the mean number of collisions is left, in steps
    normals: FloatArray  # shuffled quantiles with a variance of 1, and the first pack again


@cache
def proton_physics() -> Physics:
    ranges = np.arange(0, float(water.range_mm(MOST_MEV)), STEP_MM)
    energies = np.append(0, water.energy_mev(ranges[1:]))
    fine = np.linspace(0, MOST_MEV, 35_001)
    stopping = water.running_integral(water.stopping_power_mev_per_mm(np.maximum(fine, 0.3)), fine)
    pv = water.momentum_times_speed_mev(np.maximum(energies, 3.0))
    partial = np.cumsum(bragg.cross_sections_per_mm(energies), axis=0)
    to_water = energies + _SLOW_SHARE * _SLOW_MEV * np.expm1(-energies / _SLOW_MEV)
    chances = (np.random.default_rng(0).permutation(NORMALS) + 0.5) / NORMALS
    normals = np.array(list(map(NormalDist().inv_cdf, chances.tolist())))
    collisions = _WITH_CARBON * water.running_integral(partial[2], ranges)
    counts = np.arange(0.5, _COLLISION_STEPS * collisions[-1] + 1) / _COLLISION_STEPS
    losses = np.column_stack([to_water, np.interp(energies, fine, stopping)])
    tables = (
        losses,
        _loss_terms(ranges, losses),
        np.column_stack(
            [
                np.gradient(water.range_variance_mm2(ranges), STEP_MM),
                pv**2,
                np.log10(pv),
                collisions,
            ]
        ),
        (partial[:2] / np.maximum(partial[2], 1e-30)).T,
        water.range_mm(0.1 * np.arange(10 * MOST_MEV)),
        np.log10(1 - np.arange(_LOST_STEPS) / _LOST_STEPS),
        np.interp(counts, collisions, ranges),
        np.resize(normals / normals.std(), NORMALS + WIDTH),
    )
    return Physics(*(np.ascontiguousarray(one, np.float32) for one in tables))


def _loss_terms(ranges_mm: FloatArray, losses: FloatArray) -> FloatArray:
    """Only differences of losses are used, so it is they that are fitted, in relative terms."""
    rows = np.unique(np.append(0, np.geomspace(1, len(ranges_mm) - 1, 400).astype(int)))
    root = (ranges_mm[rows] + _ROOT_OFFSET_MM) ** (1 / 8) - _ROOT_MIDDLE
    steps = np.diff(root[:, None] ** np.arange(_DEGREE, 0, -1), axis=0)
    weights = np.append(5.0, np.ones(len(steps) - 1))  # the last 0.1 mm holds 3 MeV
    fits = [
        np.linalg.lstsq(steps * (weights / np.diff(one))[:, None], weights, rcond=None)[0]
        for one in losses[rows].T
    ]
    return np.array(fits)


@inlined
def losses_of(physics: Physics, range_mm: Pack) -> tuple[Pack, Pack]:
    """The columns of `losses`, each less a constant. This is quicker than reading the table."""
    root = sqrt(sqrt(sqrt(maximum(range_mm, 0) + _ROOT_OFFSET_MM))) - _ROOT_MIDDLE
    energy = stopped = filled(0.0)
    for n in range(_DEGREE):
        energy = root * energy + element(physics.loss_terms, n)
        stopped = root * stopped + element(physics.loss_terms, _DEGREE + n)
    return root * energy, root * stopped


@inlined
def collision_mm(physics: Physics, range_mm: float, chance: float) -> float:
    """The residual range at the next collision, or 0 for none. `chance` is between 0 and 1."""
    left = physics.spreads[int(range_mm / STEP_MM), 3] + np.log(chance)
    if left <= 0:
        return 0.0
    return float(min(physics.collisions_mm[int(left * _COLLISION_STEPS)], range_mm - STEP_MM / 2))


@inlined
def collisions_mm_of(physics: Physics, range_mm: Pack, chance: Pack) -> Pack:
    """As `collision_mm`."""
    left = gather(physics.spreads, 4 * whole(range_mm * (1 / STEP_MM)) + 3) + log(chance)
    found = gather(physics.collisions_mm, whole(maximum(left, 0) * _COLLISION_STEPS))
    return where(left > 0, minimum(found, range_mm - STEP_MM / 2), 0)


@inlined
def spread_rates(physics: Physics, range_mm: float, born: float) -> tuple[float, float]:
    """What a mm of water adds to the variances of the angle on each axis and of the range.

    The scattering power is T_dM of Gottschalk. It is taken where a flight ends, since the turn
    serves the next flight too. `born` is pv² where the proton began.
    """
    spreads, now = physics.spreads, np.uint32(max(range_mm, 0.0) / STEP_MM)
    lost = physics.lost_logs[np.uint32(min(spreads[now, 1] / born * _LOST_STEPS, _LOST_STEPS - 1))]
    factor = max(0.5244 + 0.1975 * lost + (0.2320 - 0.0098 * lost) * spreads[now, 2], 0.1)
    return factor * _SCATTERING_MEV2_PER_MM / spreads[now, 1], spreads[now, 0]


@inlined
def spread_rates_of(physics: Physics, range_mm: Pack, born: Pack) -> tuple[Pack, Pack]:
    """As `spread_rates`."""
    straying, pv2 = gather_two(physics.spreads, 4 * whole(maximum(range_mm, 0) * (1 / STEP_MM)))
    lost = _LOG10_E * log(maximum(1 - pv2 / born, 1 / _LOST_STEPS))
    factor = 0.5244 + 0.1975 * lost + (0.2320 - 0.0098 * lost) * (_LOG10_E / 2) * log(pv2)
    return maximum(factor, 0.1) * _SCATTERING_MEV2_PER_MM / pv2, straying
