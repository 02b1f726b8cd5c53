"""A histogram as the few points between which it is straight."""

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.evaluation.dvh import Dvh

_TOLERANCE = 2e-4  # of the whole volume and of the maximum dose, across the curve


def corners(dvh: Dvh) -> tuple[FloatArray, FloatArray]:
    """Doses and percents, from 0 Gy to where no volume is left, by Douglas and Peucker's rule."""
    end = max(int(np.searchsorted(dvh.doses_gy, dvh.max_gy, side="right")), 1) + 1
    doses, percents = dvh.doses_gy[:end], dvh.percents[:end].copy()
    percents[-1] = 0
    x, y = doses / doses[-1], percents / 100
    kept, spans = [0, len(x) - 1], [(0, len(x) - 1)]
    while spans:
        a, b = spans.pop()
        dx, dy = x[b] - x[a], y[b] - y[a]
        apart = np.abs((x[a:b] - x[a]) * dy - (y[a:b] - y[a]) * dx)
        if apart[furthest := int(apart.argmax())] > _TOLERANCE * np.hypot(dx, dy):
            kept.append(a + furthest)
            spans += [(a, a + furthest), (a + furthest, b)]
    return doses[sorted(kept)], percents[sorted(kept)]
