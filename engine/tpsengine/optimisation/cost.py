"""The sum of the objectives, over the voxels that they can feel."""

from collections.abc import Sequence

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.optimisation.objectives import Objective

_WORST_POWER = 8
_PROBE = 0.03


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
            objective.term(objective, objective.counted(own))
            for own in dose.reshape(scenarios, -1)[: 1 if objective.nominal else scenarios]
        ]
        cost, shares = _worst([cost for cost, _ in found])
        if not cost:
            continue
        total += objective.weight * cost
        for own, share, (_, slope) in zip(slopes, shares, found, strict=False):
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


def present_stiffness(objectives: Sequence[Objective], dose: FloatArray) -> FloatArray:
    """The curvature near this dose in each element, if all change by a few percent together."""
    above, below = (cost_and_slopes(objectives, (1 + s) * dose)[1] for s in (_PROBE, -_PROBE))
    return np.asarray(
        np.maximum(above - below, 0) / (2 * _PROBE * np.maximum(dose, 0.05 * dose.max()))
    )


def wanted_dose(objectives: Sequence[Objective], count: int) -> FloatArray:
    """What the targets ask for in each element of the dose, and 0 outside them."""
    wanted = np.zeros(count)
    for one in (one for one in objectives if one.wants_dose):
        wanted[one.voxels] = np.maximum(wanted[one.voxels], one.left_gy)
    return wanted
