"""From a fluence map to a given number of segments.

A segment is a meterset and one run of bixels in each row. Segments are taken off the map one by
one, and then each is fitted again to what the others leave, until the squared error stops falling.
"""

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.parallel import kernel

_PASSES, _LEVELS = 12, 12


def sequence(
    fluence: FloatArray, areas: FloatArray, count: int, least_mu: float, least_area: float
) -> tuple[FloatArray, IntArray]:
    """Gives at most `count` metersets, and (segments, 2, rows) runs from first to stop.

    `areas` has that of one bixel in each row.
    """
    left, mu = fluence.astype(np.float64), np.zeros(count)
    runs = np.zeros((count, 2, len(fluence)), np.int64)
    for done in range(_PASSES):
        # While segments are still to come, too much costs more than too little, which they can add.
        caution = 0.0 if done else 1.0
        for n in range(count):
            own = 1 + caution * min(count - 1 - n, 3)
            mu[n] = _refit(left, areas, mu[n], runs[n], own, float(least_mu), float(least_area))
    return mu[mu > 0], runs[mu > 0]


@kernel
def _refit(
    left: FloatArray,
    areas: FloatArray,
    mu: float,
    runs: IntArray,
    overshoot: float,
    least_mu: float,
    least_area: float,
) -> float:
    """Replace one segment by the best for the fluence that is `left` without it."""
    for row in range(len(left)):
        left[row, runs[0, row] : runs[1, row]] += mu
    trial, top, best, best_mu = np.zeros_like(runs), left.max(), 0.0, 0.0
    for level in range(_LEVELS + 3):
        tried = top * 0.8**level if level < _LEVELS else mu * (0.9 + 0.1 * (level - _LEVELS))
        tried, gain, area = max(tried, least_mu), 0.0, 0.0
        for row in range(len(left)):
            # The run of the greatest gain, by Kadane's scan.
            most, running, first = 0.0, 0.0, 0
            trial[0, row] = trial[1, row] = 0
            for column in range(left.shape[1]):
                before, after = left[row, column], left[row, column] - tried
                running += before**2 * (overshoot if before < 0 else 1)
                running -= after**2 * (overshoot if after < 0 else 1)
                if running <= 0:
                    running, first = 0.0, column + 1
                elif running > most:
                    most, trial[0, row], trial[1, row] = running, first, column + 1
            gain += most * areas[row]
            area += areas[row] * (trial[1, row] - trial[0, row])
        if gain > best and area >= least_area:
            best, best_mu = gain, tried
            for row in range(len(left)):
                runs[0, row], runs[1, row] = trial[0, row], trial[1, row]
    for row in range(len(left)):
        left[row, runs[0, row] : runs[1, row]] -= best_mu
    return best_mu
