"""The front of dose fidelity against irradiation time.

It is the binary tree search of appendix B of Wuyckens et al., "Bi-criteria Pareto optimization to
balance irradiation time and dosimetric objectives in proton arc therapy".
"""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.methods.arc.clock import Clock
from tpsengine.methods.arc.model import Choice
from tpsengine.methods.arc.trade import Trade
from tpsengine.plans.ions import IonPlan

_ANCHOR_WEIGHT = 1e-3
_TOLERANCE = 1e-4  # of a distance, with both objectives scaled to the anchors
_APART_S = 0.1
_LEAST_SHARES = (0, 0.25, 0.5, 0.75)  # of the best dose's time, until the quick anchor is in bounds


@dataclass(frozen=True, eq=False)
class Point:
    plan: IonPlan
    choice: Choice
    seconds: float

    @property
    def fidelity(self) -> float:
        return math.sqrt(self.choice.cost)


def search_front(
    solve: Callable[[Trade], Point], most: int, clock: Clock
) -> tuple[list[Point], bool]:
    """Up to `most` points that are not dominated, quickest first, and whether it was interrupted.

    The widest gap is always filled next, so the front is balanced whenever the search ends.
    """
    found = [solve(Trade())]
    try:
        _grow(solve, found, most, clock)
    except KeyboardInterrupt:
        return _front(found), True
    return _front(found), False


def _front(points: Sequence[Point]) -> list[Point]:
    return [points[n] for n in undominated([(one.seconds, one.fidelity) for one in points])]


def undominated(pairs: Sequence[tuple[float, float]]) -> list[int]:
    """The indices of the pairs that no other matches in both parts, by rising first part."""
    kept: list[int] = []
    for index in sorted(range(len(pairs)), key=pairs.__getitem__):
        if not kept or pairs[index][1] < pairs[kept[-1]][1]:
            kept.append(index)
    return kept


def _tried(solve: Callable[[Trade], Point], trade: Trade) -> Point | None:
    """A quicker plan may miss the dose bounds that a slower one met."""
    try:
        return solve(trade)
    except InputError:
        return None


def _grow(solve: Callable[[Trade], Point], found: list[Point], most: int, clock: Clock) -> None:
    best = found[0]
    if clock.is_up(1 / most):
        return
    steep = best.fidelity / max(best.seconds, 1e-9) / _ANCHOR_WEIGHT
    for share in _LEAST_SHARES:
        least_s = share * best.seconds
        quickest = _tried(solve, Trade(steep, least_s, best.seconds - _APART_S, (best.choice,)))
        if quickest or clock.is_up():
            break
    if quickest is None:
        return
    found.append(quickest)
    scales = np.array([quickest.fidelity - best.fidelity, best.seconds - quickest.seconds])
    order = count()
    waiting = [(-math.inf, next(order), best, quickest)] if scales.min() > 0 else []
    while waiting and len(_front(found)) < most and len(found) < 2 * most:
        if clock.is_up(len(_front(found)) / most):
            return
        _, _, slow, quick = heapq.heappop(waiting)
        # With both objectives scaled to the two parents, this price gives them equal weights.
        price = max(quick.fidelity - slow.fidelity, 1e-6 * slow.fidelity) / (
            slow.seconds - quick.seconds
        )
        span = quick.seconds + _APART_S, slow.seconds - _APART_S
        if (middle := _tried(solve, Trade(price, *span, (slow.choice, quick.choice)))) is None:
            continue
        found.append(middle)
        if not span[0] <= middle.seconds <= span[1]:
            continue
        corners = np.array([(one.fidelity, one.seconds) for one in (slow, middle, quick)]) / scales
        for distance, parents in zip(
            distal_distances(corners), ((slow, middle), (middle, quick)), strict=True
        ):
            if distance > _TOLERANCE and parents[0].seconds - parents[1].seconds > 5 * _APART_S:
                heapq.heappush(waiting, (-distance, next(order), *parents))


def distal_distances(corners: FloatArray) -> tuple[float, float]:
    """(B.3) and (B.4): how far the front may lie below the sides AB and BC of three points.

    The tangent at B is that of the parabola through all three, as fidelity against time. Each
    lower distal point is kept within its side's box, which the front cannot leave.
    """
    (xa, ya), (xb, yb), (xc, yc) = corners
    left, right = (xb - xa) / (yb - ya), (xc - xb) / (yc - yb)
    slope = (left * (yb - yc) + right * (ya - yb)) / (ya - yc)
    distal = (
        (xa, np.clip(yb + (xa - xb) / slope, yb, ya) if slope else yb),
        (np.clip(xb + slope * (yc - yb), min(xb, xc), max(xb, xc)), yc),
    )
    first, second = (
        abs((q[1] - p[1]) * (x - p[0]) - (q[0] - p[0]) * (y - p[1])) / math.dist(p, q)
        for (x, y), p, q in zip(distal, corners, corners[1:], strict=False)
    )
    return float(first), float(second)
