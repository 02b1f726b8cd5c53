"""The objectives as one-sided limits, for solvers that cannot call their gradients.

Kinds that have no such form are made straight at a given dose: a DVH point keeps the voxels that
count there, and an EUD its tangent.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.optimisation.objectives import TERMS, Objective, counted_volumes

_NARROWEST = 0.02  # of an objective's dose


@dataclass(frozen=True, eq=False)
class Hinge:
    """`weight` times how far the dose lies beyond `dose_gy`, on the side of `sign`."""

    shares: FloatArray  # of each row
    dose_gy: float
    sign: float
    weight: float
    of_mean: bool  # whether the shares average the doses, and not their violations
    squared: bool

    def violation(self, dose: FloatArray) -> float:
        """Not squared."""
        if self.of_mean:
            return max(self.sign * (float(self.shares @ dose) - self.dose_gy), 0.0)
        return float(self.shares @ np.maximum(self.sign * (dose - self.dose_gy), 0))


def hinges(objectives: Sequence[Objective], dose: FloatArray) -> list[Hinge]:
    found = []
    for one in objectives:
        own, volumes = one.counted(dose), one.volumes
        if one.own_term:
            found += _tangent(one, dose)
            continue
        of_mean = one.kind == "mean" or one.kind.endswith("eud")
        if one.kind.endswith("_dvh"):
            volumes = counted_volumes(one, own)
        elif one.kind.endswith("_geud"):
            value, slopes = TERMS["max_geud"](replace(one, kind="max_geud", dose_gy=0), own)
            volumes = slopes / (2 * np.sqrt(value))
        elif one.kind == "linear_eud":
            volumes = TERMS[one.kind](replace(one, dose_gy=-1), own)[1]
        signs = (1, -1) if one.kind == "uniform" else (-1 if one.kind.startswith("min") else 1,)
        for part, left_gy in _bands(one, volumes, of_mean=of_mean):
            shares = np.zeros(len(dose))
            shares[one.voxels] = part
            squared = "linear" not in one.kind
            found += [Hinge(shares, left_gy, sign, one.weight, of_mean, squared) for sign in signs]
    return found


def _bands(
    one: Objective, volumes: FloatArray, *, of_mean: bool
) -> Iterator[tuple[FloatArray, float]]:
    """Parts that have had about the same dose before, each with what is left of the limit."""
    if one.given_gy is None or of_mean:
        yield (
            volumes,
            one.dose_gy - (0.0 if one.given_gy is None else float(volumes @ one.given_gy)),
        )
        return
    # Bands narrow towards the highest given dose, where limits bind.
    below_gy = one.given_gy.max() - one.given_gy
    numbers = np.floor(2 * np.log2(1 + below_gy / (_NARROWEST * max(one.dose_gy, 1e-3))))
    for number in np.unique(numbers[volumes > 0]):
        part = volumes * (numbers == number)
        yield part, one.dose_gy - float(part @ one.given_gy / part.sum())


def _tangent(objective: Objective, dose: FloatArray) -> list[Hinge]:
    """A limit on a weighted mean, whose square has any objective's cost and slope at this dose."""
    cost, slopes = objective.term(objective, objective.counted(dose))
    if not cost:
        return []
    shares = np.zeros(len(dose))
    shares[objective.voxels] = slopes / (2 * np.sqrt(cost))
    return [Hinge(shares, float(shares @ dose - np.sqrt(cost)), 1, objective.weight, True, True)]
