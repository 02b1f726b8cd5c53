"""Which layers may follow each other, and the best sequence for a score on each layer.

A sequence is a rising array of layer numbers, which is also their order of delivery.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.machines.ions.model import DeliveryTimes
from tpsengine.parallel import kernel
from tpsengine.plans.timing import Switching, switching

_MOST_STATES = 30_000_000
_BISECTIONS = 12


@dataclass(frozen=True)
class Limits:
    switch_ups: int | None = None
    switching_s: float | None = None
    layers_per_point: int = 1


@dataclass(frozen=True, eq=False)
class Menu:
    """The candidate layers, by control point and then by falling energy."""

    points: IntArray  # each one's control point
    energies_mev: FloatArray
    times: DeliveryTimes
    limits: Limits

    @property
    def point_count(self) -> int:
        return int(self.points[-1]) + 1

    @cached_property
    def rungs(self) -> IntArray:
        """Each layer's place among the distinct energies, from the lowest."""
        return np.unique(self.energies_mev, return_inverse=True)[1]

    @cached_property
    def starts(self) -> IntArray:
        """The first layer of each control point, and then the count of all."""
        return np.searchsorted(self.points, np.arange(self.point_count + 1))

    def switching(self, layers: IntArray) -> Switching:
        return switching(self.energies_mev[layers], self.times)

    def allows(self, layers: IntArray) -> bool:
        limits, found = self.limits, self.switching(layers)
        return bool(
            len(layers)
            and np.bincount(self.points[layers]).max() <= limits.layers_per_point
            and (limits.switch_ups is None or found.ups <= limits.switch_ups)
            and (limits.switching_s is None or found.switching_s <= limits.switching_s + 1e-9)
        )

    @property
    def most_ups(self) -> int:
        """That both limits leave possible."""
        limits, most = self.limits, self.point_count - 1
        if limits.switching_s is not None and self.times.energy_up_s:
            most = min(most, math.floor(limits.switching_s / self.times.energy_up_s + 1e-9))
        return most if limits.switch_ups is None else min(most, limits.switch_ups)

    def best(self, scores: FloatArray, price_per_s: float = 0.0) -> IntArray:
        """The allowed sequence with the greatest score, less a price on its irradiation time.

        It is a longest path, whose states are the energy and the switches so far. If they would
        not fit in memory, a higher price keeps the limits.
        """
        times, limits = self.times, self.limits
        most_s = np.inf if limits.switching_s is None else limits.switching_s + 1e-9
        stages = self.point_count * limits.layers_per_point
        downs = (
            min(stages - 1, int(most_s / times.energy_down_s))
            if most_s < stages * (times.energy_down_s + times.energy_up_s) and times.energy_down_s
            else -1
        )
        ups = self.most_ups if downs >= 0 or self.most_ups < self.point_count - 1 else -1
        room = _MOST_STATES // (stages * (int(self.rungs.max()) + 1) * (max(downs, 0) + 1))
        if max(ups, 0) >= room and max(ups, downs) >= 0:
            return self._best_by_price(scores, price_per_s)
        spent = np.add.outer(
            np.arange(max(ups, 0) + 1) * times.energy_up_s,
            np.arange(max(downs, 0) + 1) * times.energy_down_s,
        )
        prices = price_per_s * np.array(
            [times.energy_up_s, times.energy_down_s, times.energy_same_s]
        )
        return _longest_path(
            self.starts, self.rungs, scores - price_per_s * times.layer_s, limits.layers_per_point,
            spent <= most_s, int(ups >= 0), int(downs >= 0), prices,
        )  # fmt: skip

    def _best_by_price(self, scores: FloatArray, price_per_s: float) -> IntArray:
        """At about the least price at which the best sequence of all is an allowed one."""
        free = replace(self, limits=Limits(layers_per_point=self.limits.layers_per_point))
        found = free.best(scores, price_per_s)
        if not len(found) or self.allows(found):
            return found
        greatest = max(float(scores.max()), 1e-30)
        found, low, high = np.array([scores.argmax()]), 1e-7 * greatest, 1e3 * greatest
        for _ in range(_BISECTIONS):
            extra = math.sqrt(low * high)
            if self.allows(layers := free.best(scores, price_per_s + extra)):
                found, high = layers, extra
            else:
                low = extra
        return found


@kernel
def _longest_path(
    starts: IntArray,
    rungs: IntArray,
    scores: FloatArray,
    per_point: int,
    allowed: IntArray,
    up_step: int,
    down_step: int,
    prices: FloatArray,
) -> IntArray:
    """`allowed[ups, downs]` bounds the switches. A step of 0 leaves that kind uncounted."""
    (most_ups, most_downs), count = allowed.shape, rungs.max() + 1
    # By switches so far: the best path whose last layer is its point's k-th, and the step before.
    values = np.full((per_point, count, most_ups, most_downs), -np.inf)
    before = np.full((len(rungs), per_point, most_ups, most_downs), -1, np.int32)
    # The same for paths that have ended at a rung in any earlier point.
    ended = np.full((count, most_ups, most_downs), -np.inf)
    ended_in = np.full((count, most_ups, most_downs), -1, np.int32)
    for point in range(len(starts) - 1):
        first, stop = starts[point], starts[point + 1]
        for u in range(most_ups):
            for d in range(most_downs):
                for layer in range(first, stop):
                    rung = rungs[layer]
                    values[:, rung, u, d] = -np.inf
                    if not allowed[u, d] or scores[layer] == -np.inf:
                        continue
                    best, source = (0.0 if u == 0 and d == 0 else -np.inf), -1
                    for other in range(count):
                        kind = 0 if other < rung else 1 if other > rung else 2
                        a, b = u - up_step * (kind == 0), d - down_step * (kind == 1)
                        if a >= 0 and b >= 0 and ended[other, a, b] - prices[kind] > best:
                            best, source = ended[other, a, b] - prices[kind], ended_in[other, a, b]
                    values[0, rung, u, d], before[layer, 0, u, d] = best + scores[layer], source
                    for k in range(1, per_point if d >= down_step else 0):
                        for higher in range(first, layer):
                            value = values[k - 1, rungs[higher], u, d - down_step] - prices[1]
                            if value + scores[layer] > values[k, rung, u, d]:
                                values[k, rung, u, d] = value + scores[layer]
                                before[layer, k, u, d] = higher * per_point + k - 1
        for layer in range(first, stop):
            for k in range(per_point):
                for u in range(most_ups):
                    for d in range(most_downs):
                        if values[k, rungs[layer], u, d] > ended[rungs[layer], u, d]:
                            ended[rungs[layer], u, d] = values[k, rungs[layer], u, d]
                            ended_in[rungs[layer], u, d] = layer * per_point + k
    end = np.argmax(ended)
    u, d = end // most_downs % most_ups, end % most_downs
    step, path, length = ended_in.ravel()[end], np.empty(len(rungs), np.int64), 0
    while step >= 0:
        layer = step // per_point
        path[length] = layer
        length += 1
        step = before[layer, step % per_point, u, d]
        if step >= 0:
            u -= up_step * (rungs[step // per_point] < rungs[layer])
            d -= down_step * (rungs[step // per_point] > rungs[layer])
    return path[:length][::-1].copy()
