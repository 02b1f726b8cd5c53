"""The algorithms of the paper's table 2, their schedules, and the tuning of their temperatures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.methods.full_itp.moves import FIXED, TYPE_1, TYPE_2, TYPE_3

HOT_RATE, COLD_RATE = 0.8, 5e-3  # ζmax and ζmin
_BETA, _GROWTH = 0.2, 1.5  # β of (4.15), and μ of section 6.2
_MOST_STAGES = 60


@dataclass(frozen=True)
class Algorithm:
    move: int
    cooling: str  # "logarithmic", "exponential" or "stepped"


ALGORITHMS = {
    "a1-log": Algorithm(TYPE_1, "logarithmic"),
    "a1-exp": Algorithm(TYPE_1, "exponential"),
    "a2-exp": Algorithm(TYPE_2, "exponential"),
    "a3-opt": Algorithm(TYPE_3, "stepped"),
    "sio": Algorithm(FIXED, "exponential"),
}


@dataclass(frozen=True)
class Schedule:
    cooling: str
    hottest: float
    coldest: float
    moves: int  # M
    spots: int  # K
    most_blocks: int  # p_max

    def at(self, move: IntArray) -> tuple[FloatArray, IntArray]:
        """The temperature and the number of energy blocks (4.15) at moves counted from 1."""
        if self.cooling == "stepped":  # (3.13), changing every 2K moves
            stages = max(round(self.moves / (2 * self.spots)), 2)
            alpha = (np.ceil(move * stages / self.moves) - 1) / (stages - 1)
        else:  # (3.12)
            alpha = (move - 1) / max(self.moves - 1, 1)
        blocks = self.most_blocks - np.rint(alpha**_BETA * (self.most_blocks - 1)).astype(np.int64)
        if self.cooling == "logarithmic":  # (3.9), ending where the others end
            return self.coldest * np.log(self.moves + 1) / np.log(move + 1), blocks
        return self.hottest * (self.coldest / self.hottest) ** alpha, blocks


Stage = Callable[[float, int, bool], float | None]
"""From a temperature, a number of moves and whether the cold moves are wanted, to ζ (6.7)."""


def tune(stage: Stage, rough: float, shortest: int, longest: int) -> tuple[float, float]:
    """The first and last temperature, from a chain that halves its own at each stage (6.6)."""
    temperature, length, cold = 8 * rough, float(shortest), False
    hot_points: list[tuple[float, float]] = []
    cold_points: list[tuple[float, float]] = []
    for _ in range(_MOST_STAGES):
        rate = stage(temperature, int(length), cold)
        if rate is not None:
            if cold:
                cold_points.append((temperature, rate))
                if rate <= COLD_RATE:
                    break
            elif rate >= 0.5:
                hot_points.append((temperature, 1 - rate))
            else:
                cold = True  # and this point belongs to neither line
        temperature, length = temperature / 2, min(length * _GROWTH, longest)
    hottest = _crossing(hot_points, 1 - HOT_RATE, -1, 8 * rough)
    return hottest, min(_crossing(cold_points, COLD_RATE, 1, temperature), hottest)


def _crossing(
    points: Sequence[tuple[float, float]], wanted: float, sign: int, fallback: float
) -> float:
    """Where the power law through the points (6.2) has the wanted value (6.3)."""
    logs = np.log([point for point in points if point[1] > 1e-12]).reshape(-1, 2)
    if len(logs) < 2:
        return fallback
    slope, intercept = np.polyfit(*logs.T, 1)  # type: ignore[call-overload]
    if slope * sign <= 0:
        return fallback
    found = (np.log(wanted) - intercept) / slope
    return float(np.exp(np.clip(found, logs[:, 0].min() - 2, logs[:, 0].max() + 2)))
