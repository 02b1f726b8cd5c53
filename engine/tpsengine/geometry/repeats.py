"""Loops that were drawn twice, and would erase each other under the even-odd rule.

A wall such as the skin is also two loops that are nearly alike. But its inner loop stays inside the
outer one, at a distance.
"""

from collections.abc import Sequence

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.slabs import Slab, edges_of, signed_area_mm2

_THINNEST_WALL_MM = 0.6  # on average along it
_LEAST_OVERLAP = 0.7  # of what either loop holds
_BACK_AT_START_MM = 1.0


def without_repeats(loops: Sequence[FloatArray], *, nearly: bool) -> list[FloatArray]:
    """The loops of one plane. Those that are `nearly` the same may count once too."""
    if len(loops) > 1:  # whatever its first point and direction
        loops = [*{np.unique(one[:, 0] + 1j * one[:, 1]).tobytes(): one for one in loops}.values()]
    if not nearly:
        return list(loops)
    loops = [_one_lap(loop) for loop in loops]
    boxes = np.array([[one[:, :2].min(axis=0), one[:, :2].max(axis=0)] for one in loops])
    kept = np.zeros(len(loops), bool)
    for n, (low, high) in enumerate(boxes):
        alike = (np.abs(boxes[:n] - boxes[n]) <= (high - low) / 4).all(axis=(1, 2)) & kept[:n]
        kept[n] = not any(_same(loops[n], loops[other]) for other in np.flatnonzero(alike))
    return [loop for loop, keep in zip(loops, kept, strict=True) if keep]


def _one_lap(loop: FloatArray) -> FloatArray:
    """Of a loop that goes round twice."""
    points = loop[:, 0] + 1j * loop[:, 1]
    along = np.append(0, np.cumsum(np.abs(np.diff(points))))
    from_start = np.where(
        np.abs(along - along[-1] / 2) < along[-1] / 5, np.abs(points - points[0]), np.inf
    )
    back = int(from_start.argmin())
    if from_start[back] > _BACK_AT_START_MM or not 3 <= back <= len(loop) - 3:
        return loop
    return loop[:back] if _same(loop[:back], loop[back:]) else loop


def _same(a: FloatArray, b: FloatArray) -> bool:
    first, second = (abs(signed_area_mm2(one)) for one in (a, b))
    edges = edges_of([a, b])
    between = Slab(0, 0, edges).area_mm2
    if first + second - between <= _LEAST_OVERLAP * (first + second + between):
        return False
    length_mm = np.hypot(*(edges[:, 2:] - edges[:, :2]).T).sum() / 2
    # If one holds the other, all that lies between them is the difference of their areas.
    crossing = abs(first - second) < between / 2
    return bool(crossing or between < _THINNEST_WALL_MM * length_mm)
