"""The sum of the objectives, over the voxels that they can feel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.objectives.terms import TERMS, Objective

_NEAR_LIMIT = 0.8  # a voxel above this share of its upper limit may soon violate it
_LOW_DOSE = 0.25  # of the highest dose
_SMALL_REGION = 4000  # voxels; never sampled
_WORST_POWER = 8


def cost_and_slopes(
    objectives: Sequence[Objective], dose: FloatArray, scenarios: int = 1
) -> tuple[float, FloatArray]:
    """The total cost, and its slope against each element of `dose`.

    `dose` may hold several scenarios in turn. Each objective then counts in its own worst ones, by
    a power mean, which is smooth where the worst changes.
    """
    total, slopes = 0.0, np.zeros((scenarios, len(dose) // scenarios))
    for objective in objectives:
        found = [
            TERMS[objective.kind](objective, own.take(objective.voxels).astype(np.float64))
            for own in dose.reshape(scenarios, -1)
        ]
        cost, shares = _worst([cost for cost, _ in found])
        total += objective.weight * cost
        for own, share, (_, slope) in zip(slopes, shares, found, strict=True):
            np.add.at(own, objective.voxels, objective.weight * share * slope)
    return total, slopes.ravel()


def _worst(costs: list[float]) -> tuple[float, list[float]]:
    """And its slope against each."""
    if len(costs) == 1 or not (top := max(costs)):
        return costs[0], [1 / len(costs)] * len(costs)
    mean = top * float(np.mean((np.array(costs) / top) ** _WORST_POWER)) ** (1 / _WORST_POWER)
    return mean, [(cost / mean) ** (_WORST_POWER - 1) / len(costs) for cost in costs]


def stiffness(objectives: Sequence[Objective], count: int) -> FloatArray:
    """A rough curvature of the cost in each element of the dose, of which limits act in part."""
    found = np.zeros(count)
    for objective in objectives:
        active = 1.0 if objective.wants_dose else 0.2
        found[objective.voxels] += active * objective.weight * objective.volumes
    return found


def wanted_dose(objectives: Sequence[Objective], count: int) -> FloatArray:
    """What the targets ask for in each element of the dose, and 0 outside them."""
    wanted = np.zeros(count)
    for one in (one for one in objectives if one.wants_dose):
        wanted[one.voxels] = np.maximum(wanted[one.voxels], one.dose_gy)
    return wanted


@dataclass(frozen=True, eq=False)
class Sample:
    """Objectives over a subset of the voxels, which their `voxels` now count within."""

    rows: IntArray
    objectives: tuple[Objective, ...]


def sample_rows(
    objectives: Sequence[Objective], dose: FloatArray, sparse: BoolArray, reached: BoolArray
) -> Sample:
    """Keep every voxel that matters at this dose, and a weighted few for all the rest.

    `sparse` marks an even sample of all voxels, and `reached` those that the weights can change.
    """
    thinned = []
    for objective in objectives:
        voxels, volumes = objective.voxels, objective.volumes
        if len(voxels) > _SMALL_REGION and not objective.wants_dose:
            has_limit = objective.kind in ("max", "max_dvh", "max_linear")
            level = _NEAR_LIMIT * objective.dose_gy if has_limit else 0.0
            cold = dose[voxels] < max(level, 0 if level else _LOW_DOSE * float(dose.max()))
            standing_in = cold & sparse[voxels]
            if standing_in.any():
                gain = volumes[cold].sum() / volumes[standing_in].sum()
                keep = ~cold | (standing_in & reached[voxels] if level else standing_in)
                voxels, volumes = voxels[keep], np.where(cold, gain * volumes, volumes)[keep]
        thinned.append(replace(objective, voxels=voxels, volumes=volumes))
    return on_own_rows(thinned, len(dose))


def on_own_rows(objectives: Sequence[Objective], count: int) -> Sample:
    """Of `count` voxels, keep those that an objective has."""
    wanted = np.zeros(count, bool)
    for objective in objectives:
        wanted[objective.voxels] = True
    row_of = np.cumsum(wanted) - 1
    return Sample(
        np.flatnonzero(wanted), tuple(replace(o, voxels=row_of[o.voxels]) for o in objectives)
    )


def by_chance(
    objectives: Sequence[Objective],
    chances: FloatArray,
    offset: float,
    dose: FloatArray | None = None,
) -> Sample:
    """A weighted sample. A region that would have no voxel keeps its hottest at any `dose`."""
    # Evenly along the voxels' order, which spreads them better than separate draws.
    kept = np.diff(np.floor(np.cumsum(chances) + offset), prepend=0) > 0
    for one in objectives:
        kept[one.voxels[0 if dose is None else dose[one.voxels].argmax()]] |= not kept[
            one.voxels
        ].any()
    row_of, sampled = np.cumsum(kept) - 1, []
    for one in objectives:
        own = kept[one.voxels]
        volumes = one.volumes[own] / chances[one.voxels[own]]
        volumes *= min(1, 1 / volumes.sum())
        sampled.append(replace(one, voxels=row_of[one.voxels[own]], volumes=volumes))
    return Sample(np.flatnonzero(kept), tuple(sampled))
