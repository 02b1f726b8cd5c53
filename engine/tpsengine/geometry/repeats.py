"""Loops that were drawn twice, and would erase each other under the even-odd rule.

A wall such as the skin is also two loops that are nearly alike. One plane cannot tell the two
apart, but the others can: a wall runs through the structure.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.geometry.slabs import Slab, edges_of, signed_area_mm2

# Distances between two loops, on average along them.
_SAME_MM = 0.1
_THINNEST_WALL_MM = 0.25
_USUAL_WALL_MM = 0.95
_WIDEST_REDRAW_MM = 1.5
_WIDEST_DOUBT_MM = 3.5

# Shares of the area between two loops that lie outside the larger.
_TOUCHING, _CROSSING, _INTERWOVEN = 0.01, 0.04, 0.25

_BACK_AT_START_MM = 1.0
_SCAN_LINES = 256


@dataclass(frozen=True)
class Repeats:
    """The heights of the planes where two loops were nearly alike, by what was made of them."""

    copied_mm: list[float] = field(default_factory=list)  # one counts, and it matters not which
    redrawn_mm: list[float] = field(default_factory=list)  # they differ, and the first counts
    doubtful_mm: list[float] = field(default_factory=list)  # both count, as a wall


@dataclass(frozen=True)
class _Likeness:
    apart_mm: float
    outside_share: float
    same_direction: bool

    @property
    def is_repeat(self) -> bool:
        """Whether no wall looks like this."""
        thinnest_mm = _THINNEST_WALL_MM if self.same_direction else _SAME_MM
        return self.apart_mm < thinnest_mm or self.outside_share > _INTERWOVEN


@dataclass(frozen=True)
class _Pair:
    plane: int
    first: int
    second: int
    likeness: _Likeness


def without_copies(loops: Sequence[FloatArray]) -> list[FloatArray]:
    """Of one plane. A copy has the same points, whatever its first point and direction."""
    if len(loops) < 2:
        return list(loops)
    return [*{np.unique(one[:, 0] + 1j * one[:, 1]).tobytes(): one for one in loops}.values()]


def without_repeats(
    heights_mm: Sequence[float], planes: Sequence[Sequence[FloatArray]]
) -> tuple[list[list[FloatArray]], Repeats]:
    """The loops that count in each plane of one structure."""
    if not planes:
        return [], Repeats()
    by_plane = [[lap for loop in without_copies(own) for lap in _laps(loop)] for own in planes]
    loops = [loop for own in by_plane for loop in own]
    plane_of = np.repeat(np.arange(len(planes)), [len(own) for own in by_plane])
    boxes = np.array([[one[:, :2].min(axis=0), one[:, :2].max(axis=0)] for one in loops])
    kept, found = np.ones(len(loops), bool), Repeats()
    pairs = sorted(_pairs(loops, boxes, plane_of), key=lambda pair: pair.likeness.apart_mm)
    _drop_plain_repeats(pairs, heights_mm, kept, found)
    if pairs := [pair for pair in pairs if not pair.likeness.is_repeat]:
        areas = np.array([abs(signed_area_mm2(loop)) for loop in loops])
        _settle(pairs, _Loops(plane_of, boxes, areas, kept.copy()), heights_mm, kept, found)
    counted: list[list[FloatArray]] = [[] for _ in planes]
    for n in np.flatnonzero(kept):
        counted[plane_of[n]].append(loops[n])
    return counted, found


def _drop_plain_repeats(
    pairs: list[_Pair], heights_mm: Sequence[float], kept: BoolArray, found: Repeats
) -> None:
    """Enter them in `kept` and `found`."""
    thin = [pair for pair in pairs if pair.likeness.apart_mm < _WIDEST_REDRAW_MM]
    walled = {pair.plane for pair in thin if not pair.likeness.is_repeat}
    for pair in pairs:
        if not (pair.likeness.is_repeat and kept[pair.first] and kept[pair.second]):
            continue
        if len(walled) > len(heights_mm) / 2 and pair.plane not in walled:
            verdict = found.doubtful_mm  # a thin wall, which is thinner still here
        else:
            kept[pair.second] = False
            verdict = found.copied_mm if pair.likeness.apart_mm < _SAME_MM else found.redrawn_mm
        verdict.append(heights_mm[pair.plane])


@dataclass(frozen=True)
class _Loops:
    """All those of a structure."""

    planes: IntArray
    boxes: FloatArray  # (n, 2, 2): the low and the high corner
    areas_mm2: FloatArray
    counted: BoolArray

    def layers_around(self, loop: int) -> IntArray:
        """For each plane, how many loops of at least half its size surround this one's middle."""
        low, high = self.boxes[:, 0], self.boxes[:, 1]
        middle, sizes = self.boxes[loop].mean(axis=0), high - low
        around = ((low < middle) & (middle < high) & (sizes > sizes[loop] / 2)).all(axis=1)
        around &= self.counted
        filled = self.areas_mm2 / np.maximum(sizes.prod(axis=1), 1e-9)
        # A wall that is open on one side, or drawn as a keyhole, is one loop with two layers.
        is_wall = around & (filled < filled[loop] / 2)
        return np.bincount(np.append(self.planes[around], self.planes[is_wall]))


def _settle(
    pairs: list[_Pair], loops: _Loops, heights_mm: Sequence[float], kept: BoolArray, found: Repeats
) -> None:
    """Tell walls from redrawn loops by the other planes, and enter it in `kept` and `found`."""
    spacing_mm = float(np.median(np.diff(heights_mm))) if len(heights_mm) > 1 else 0.0
    crossed = len({pair.plane for pair in pairs if pair.likeness.outside_share > _CROSSING})
    dropped = np.zeros(len(heights_mm), int)
    for pair in pairs:
        if not (kept[pair.first] and kept[pair.second]):
            continue
        like, layers = pair.likeness, loops.layers_around(pair.first)
        own = max(layers[pair.plane] - dropped[pair.plane], 2)
        single, double = int(np.sum((layers > 0) & (layers < own))), int(np.sum(layers >= own))
        if like.outside_share > _CROSSING:
            redrawn = single > double or crossed >= double / 2
        else:
            redrawn = single > double and like.same_direction and like.apart_mm < _WIDEST_REDRAW_MM
        if redrawn:
            kept[pair.second] = False
            dropped[pair.plane] += 1
            found.redrawn_mm.append(heights_mm[pair.plane])
            continue
        # A closed shell has a solid cap at each end, about as thick as its wall.
        partly_solid = single > double or single * spacing_mm > 2 * (like.apart_mm + spacing_mm)
        too_thin = like.same_direction and like.apart_mm < _USUAL_WALL_MM
        unlike_a_wall = partly_solid or too_thin or like.outside_share > _TOUCHING
        if unlike_a_wall and like.apart_mm < _WIDEST_DOUBT_MM:
            found.doubtful_mm.append(heights_mm[pair.plane])


def _pairs(loops: list[FloatArray], boxes: FloatArray, plane_of: IntArray) -> Iterator[_Pair]:
    starts = np.searchsorted(plane_of, plane_of)
    for n in np.flatnonzero(starts < np.arange(len(loops))):
        start, (low, high) = starts[n], boxes[n]
        near = (np.abs(boxes[start:n] - boxes[n]) <= (high - low) / 4).all(axis=(1, 2))
        # Each is held against a few only, so that a heap of like loops takes no quadratic time.
        for other in start + np.flatnonzero(near)[:8]:
            if likeness := _likeness(loops[other], loops[n]):
                yield _Pair(int(plane_of[n]), int(other), int(n), likeness)


def _laps(loop: FloatArray) -> list[FloatArray]:
    """Two, if it goes round twice in one direction. A keyhole's laps run opposite ways."""
    points = loop[:, 0] + 1j * loop[:, 1]
    along = np.append(0, np.cumsum(np.abs(np.diff(points))))
    from_start = np.where(
        np.abs(along - along[-1] / 2) < along[-1] / 5, np.abs(points - points[0]), np.inf
    )
    back = int(from_start.argmin())
    if from_start[back] > _BACK_AT_START_MM or not 3 <= back <= len(loop) - 3:
        return [loop]
    likeness = _likeness(loop[:back], loop[back:])
    return [loop[:back], loop[back:]] if likeness and likeness.same_direction else [loop]


def _likeness(a: FloatArray, b: FloatArray) -> _Likeness | None:
    """None unless they share most of their area."""
    edges = edges_of([a, b])
    low, size = edges[:, :2].min(axis=0), np.maximum(np.ptp(edges[:, :2], axis=0), 1e-6)
    # On the same scan lines, so that the areas of nested loops add up exactly.
    first, second, between = (
        float(Slab(0, 0, own).shares(low, size / (1, _SCAN_LINES), (_SCAN_LINES, 1), 1).mean())
        * float(size.prod())
        for own in (edges[: len(a)], edges[len(a) :], edges)
    )
    if not first or not second:
        return None
    apart_mm = between / (np.hypot(*(edges[:, 2:] - edges[:, :2]).T).sum() / 2)
    overlap = (first + second - between) / (first + second + between)
    if overlap <= (0.6 if apart_mm < _WIDEST_REDRAW_MM else 0.7):
        return None
    outside = (between - abs(first - second)) / 2
    same_direction = signed_area_mm2(a) * signed_area_mm2(b) > 0
    return _Likeness(float(apart_mm), outside / max(between, 1e-9), same_direction)
