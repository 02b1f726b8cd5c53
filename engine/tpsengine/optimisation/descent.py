"""Limited-memory BFGS for variables with lower bounds.

Variables that press on their bound are held, the rest take a quasi-Newton step, and the step is
projected back. One iteration costs one evaluation, nearly always.
"""

from collections.abc import Callable

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.parallel import kernel

Evaluate = Callable[[FloatArray], tuple[float, Callable[[], FloatArray]]]
"""Gives the cost at a point, and a way to get its gradient, which is as much work again."""

_MEMORY = 10
_PATIENCE = 20  # iterations over which progress is judged


def equalising_scales(curvatures: FloatArray) -> FloatArray:
    """Units that make the cost about as stiff in every variable."""
    return np.asarray(1 / np.sqrt(curvatures + 0.1 * curvatures.mean()), np.float64)


def minimise(
    evaluate: Evaluate,
    start: FloatArray,
    lower: FloatArray,
    movable: BoolArray,
    iterations: int,
    tolerance: float,
    on_iteration: Callable[[float], bool | None],
) -> FloatArray:
    """Stop after `iterations`, or once _PATIENCE of them gain less than `tolerance` of the cost.

    `on_iteration` gets the cost, and stops it too by returning True.
    """
    x = np.maximum(start, lower)
    cost, gradient_of = evaluate(x)
    gradient, costs = gradient_of(), [cost]
    steps = np.zeros((_MEMORY, len(x)), np.float32)
    changes = np.zeros_like(steps)
    stored = 0
    for _ in range(iterations):
        free = movable & ((x > lower) | (gradient < 0))
        downhill = np.where(free, -gradient, 0)
        if not downhill.any():
            break
        direction = _direction(downhill, free, steps, changes, stored)
        if not stored or direction @ downhill <= 0:
            # This step would reach zero cost if the cost were linear.
            direction, stored = downhill * (cost / (downhill @ downhill)), 0
        for _ in range(25):
            trial = np.maximum(x + direction, lower)
            trial_cost, gradient_of = evaluate(trial)
            slope = float(gradient @ (trial - x))
            if slope < 0 and trial_cost <= cost + 1e-4 * slope:
                break
            rise = trial_cost - cost - slope
            direction *= np.clip(-slope / (2 * rise), 0.1, 0.5) if rise > 0 else 0.5
        else:
            if not stored:
                break
            stored = 0
            continue
        trial_gradient = gradient_of()
        steps[stored % _MEMORY], changes[stored % _MEMORY] = trial - x, trial_gradient - gradient
        stored += 1
        x, cost, gradient = trial, trial_cost, trial_gradient
        costs.append(cost)
        if on_iteration(cost):
            break
        if len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - cost <= tolerance * cost:
            break
    return x


@kernel
def _direction(
    downhill: FloatArray, free: BoolArray, steps: FloatArray, changes: FloatArray, stored: int
) -> FloatArray:
    """The two-loop recursion, within the free variables."""
    memory, size = steps.shape
    count = min(stored, memory)
    direction = downhill.copy()
    alphas, curvatures, gain = np.zeros(count), np.zeros(count), 0.0
    for age in range(count):
        s, y = steps[(stored - 1 - age) % memory], changes[(stored - 1 - age) % memory]
        sy = yy = sd = 0.0
        for i in range(size):
            masked = y[i] * free[i]
            sy += s[i] * masked
            yy += masked * masked
            sd += s[i] * direction[i]
        if sy > 1e-12 * yy and yy > 0:
            curvatures[age], alphas[age] = sy, sd / sy
            gain = gain or sy / yy
            for i in range(size):
                direction[i] -= sd / sy * y[i] * free[i]
    for i in range(size):
        direction[i] *= gain
    for age in range(count - 1, -1, -1):
        if curvatures[age]:
            s, y = steps[(stored - 1 - age) % memory], changes[(stored - 1 - age) % memory]
            yd = 0.0
            for i in range(size):
                yd += y[i] * direction[i]
            factor = alphas[age] - yd / curvatures[age]
            for i in range(size):
                direction[i] += factor * s[i] * free[i]
    return direction
