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
from tpsengine.optimisation.objectives import Objective
from tpsengine.plans.ions import IonPlan

_ANCHOR_WEIGHT = 1e-3
_TOLERANCE = 1e-4  # of a distance, with both objectives scaled to the anchors
_APART_S = 0.1
BISECTIONS = 4  # of the time, for the quickest plan that is acceptable
_HOT, _COLD = 1.1, 0.9  # of the wanted dose: an acceptable maximum, and a target's D95


@dataclass(frozen=True, eq=False)
class Point:
    plan: IonPlan
    choice: Choice
    seconds: float
    excess: float = 0.0  # from `dose_excess`

    def is_acceptable_beside(self, best: "Point") -> bool:
        return self.excess <= max(1.0, 1.01 * best.excess)

    @property
    def fidelity(self) -> float:
        return math.sqrt(self.choice.cost)


def dose_excess(objectives: Sequence[Objective], dose_gy: FloatArray) -> float:
    """Above 1 if there is a hot spot, or if a target is cold."""
    targets = [one for one in objectives if one.wants_dose]
    hot = float(dose_gy.max()) / (_HOT * max(one.left_gy for one in targets))
    covered_gy = [
        np.quantile(one.counted(dose_gy), 0.05, weights=one.volumes, method="inverted_cdf")
        for one in targets
        if one.kind != "min_dvh"
    ]
    wanted_gy = [_COLD * one.dose_gy for one in targets if one.kind != "min_dvh"]
    return float(np.max(wanted_gy / np.maximum(covered_gy, 1e-9), initial=hot))


def search_front(
    solve: Callable[[Trade], Point], most: int, clock: Clock
) -> tuple[list[Point], bool]:
    """Up to `most` acceptable points, undominated and quickest first, and if it was interrupted.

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


def _tried(solve: Callable[[Trade], Point], trade: Trade, best: Point) -> Point | None:
    """None if it is not acceptable, or misses the dose bounds that a slower plan met."""
    try:
        found = solve(trade)
    except InputError:
        return None
    return found if found.is_acceptable_beside(best) else None


def _add_quickest(solve: Callable[[Trade], Point], found: list[Point], clock: Clock) -> None:
    """The second anchor, behind the best. Each try is the best dose within a time."""
    best, too_short_s = found[0], found[0].seconds / 2**BISECTIONS
    price = _ANCHOR_WEIGHT * best.fidelity / max(best.seconds, 1e-9)
    for _ in range(BISECTIONS):
        if clock.is_up():
            return
        most_s = math.sqrt(too_short_s * found[-1].seconds)
        one = _tried(solve, Trade(price, 0.7 * most_s, most_s, (found[-1].choice,)), best)
        if one and one.seconds < found[-1].seconds - _APART_S:
            found[1:] = [one]
        else:
            too_short_s = most_s


def _grow(solve: Callable[[Trade], Point], found: list[Point], most: int, clock: Clock) -> None:
    clock.is_up(1 / most)
    _add_quickest(solve, found, clock)
    if found[-1].fidelity < found[0].fidelity and not clock.is_up():
        # The search for the best dose fell short, so it goes on from the plan that beat it.
        found[0] = _tried(solve, Trade(starts=(found[-1].choice,)), found[0]) or found[0]
    best, quickest = found[0], found[-1]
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
        if (
            middle := _tried(solve, Trade(price, *span, (slow.choice, quick.choice)), best)
        ) is None:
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
