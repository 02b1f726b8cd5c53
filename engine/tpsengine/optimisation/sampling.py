"""Which voxels an optimiser looks at."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.optimisation.objectives import Objective

_NEAR_LIMIT = 0.8  # a voxel above this share of its upper limit may soon violate it
_LOW_DOSE = 0.25  # of the highest dose
_FEWEST = 150
SMALL_REGION = 4000  # voxels; never sampled


@dataclass(frozen=True, eq=False)
class Sample:
    """Objectives over a subset of the voxels, which their `voxels` now count within."""

    rows: IntArray
    objectives: tuple[Objective, ...]


def sample_rows(
    objectives: Sequence[Objective],
    dose: FloatArray,
    sparse: BoolArray | FloatArray,
    reached: BoolArray,
) -> Sample:
    """Keep every voxel that matters at this dose, and a weighted few for all the rest.

    `sparse` marks an even sample of all voxels, or gives each its relative weight in an uneven one.
    `reached` marks those that the weights can change.
    """
    thinned = []
    for objective in objectives:
        voxels, volumes = objective.voxels, objective.volumes
        is_whole = (
            objective.wants_dose or objective.own_term or objective.points or objective.is_sample
        )
        if len(voxels) > SMALL_REGION and not is_whole:
            has_limit = objective.kind in ("max", "max_dvh", "max_linear")
            level = _NEAR_LIMIT * objective.dose_gy if has_limit else 0.0
            if level:
                cold = objective.counted(dose) < level
            else:
                cold = dose[voxels] < _LOW_DOSE * float(dose.max())
            standing_in = cold & (sparse[voxels] > 0)
            if standing_in.any():
                gain = (
                    sparse[voxels]
                    * volumes[cold].sum()
                    / (volumes * sparse[voxels])[standing_in].sum()
                )
                keep = ~cold | (standing_in & reached[voxels] if level else standing_in)
                objective = objective.keeping(keep, np.where(cold, gain * volumes, volumes)[keep])
        thinned.append(objective)
    return on_own_rows(thinned, len(dose))


def on_sample(objective: Objective, weights: FloatArray) -> Objective:
    """On the voxels that have a weight, unless too few do or its term needs them all."""
    volumes = objective.volumes * weights[objective.voxels]
    kept = np.flatnonzero(volumes)
    if objective.wants_dose or objective.own_term or objective.points or len(kept) < _FEWEST:
        return objective
    volumes = volumes[kept] * objective.volumes.sum() / volumes.sum()
    return replace(objective.keeping(kept, volumes), is_sample=True)


def in_any(objectives: Sequence[Objective], count: int) -> BoolArray:
    """Which of `count` voxels an objective has."""
    wanted = np.zeros(count, bool)
    for objective in objectives:
        wanted[objective.voxels] = True
    return wanted


def on_own_rows(objectives: Sequence[Objective], count: int) -> Sample:
    wanted = in_any(objectives, count)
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
    objectives = [one.on_voxels for one in objectives]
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
        sampled.append(replace(one.keeping(own, volumes), voxels=row_of[one.voxels[own]]))
    return Sample(np.flatnonzero(kept), tuple(sampled))
