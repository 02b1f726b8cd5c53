"""The loops of one plane, and the area that they fill by the even-odd rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.parallel import inlined, uncounted

_AREA_LINES = 256


@dataclass(frozen=True, eq=False)
class Slab:
    """The loops of one plane, which hold from one height to another."""

    bottom_mm: float
    top_mm: float
    edges_mm: FloatArray  # (n, 4): x and y of each edge's two ends

    @cached_property
    def area_mm2(self) -> float:
        low, high = self.edges_mm[:, :2].min(axis=0), self.edges_mm[:, :2].max(axis=0)
        size = np.maximum(high - low, 1e-6)
        rows = self.shares(low, size / (1, _AREA_LINES), (_AREA_LINES, 1), 1)
        return float(rows.mean(dtype=np.float64) * size.prod())

    def shares(
        self, corner_mm: FloatArray, pixel_mm: FloatArray, shape: tuple[int, int], lines: int
    ) -> FloatArray:
        """Of each pixel of a plane: exact along x, and from `lines` scan lines in each row."""
        edges = ((self.edges_mm.reshape(-1, 2) - corner_mm) / pixel_mm).reshape(-1, 4)
        plane = np.zeros(shape, np.float32)
        heights = np.clip(edges[:, 1::2] * lines - 0.5, 0, len(plane) * lines)
        ends = np.ceil(np.nan_to_num(heights)).astype(np.int64)
        crossings = np.empty(np.abs(ends[:, 1] - ends[:, 0]).sum())
        stops = np.zeros(len(plane) * lines + 1, np.int64)
        _cross(np.ascontiguousarray(edges, np.float64), ends, int(lines), crossings, stops)
        _fill(crossings, stops, int(lines), np.zeros(shape[1], np.int64), plane)
        return plane


@uncounted
def _cross(
    edges: FloatArray, ends: IntArray, lines: int, crossings: FloatArray, stops: IntArray
) -> None:
    """Find the x at which edges cross each scan line in turn, and where each line's run stops."""
    for n in range(len(edges)):
        for line in range(min(ends[n, 0], ends[n, 1]), max(ends[n, 0], ends[n, 1])):
            stops[line + 1] += 1
    for line in range(1, len(stops)):
        stops[line] += stops[line - 1]
    for n in range(len(edges)):
        xa, ya, xb, yb = edges[n, 0], edges[n, 1], edges[n, 2], edges[n, 3]
        for line in range(min(ends[n, 0], ends[n, 1]), max(ends[n, 0], ends[n, 1])):
            crossings[stops[line]] = xa + ((line + 0.5) / lines - ya) / (yb - ya) * (xb - xa)
            stops[line] += 1


@uncounted
def _fill(
    crossings: FloatArray, stops: IntArray, lines: int, steps: IntArray, plane: FloatArray
) -> None:
    """Along each scan line, the crossings lead in and out by turns."""
    (rows, columns), first = plane.shape, 0
    for row in range(rows):
        for line in range(row * lines, (row + 1) * lines):
            _sort(crossings, first, stops[line])
            for n in range(first, stops[line]):
                x, sign = crossings[n] if crossings[n] > 0 else 0.0, 1 - 2 * ((n - first) & 1)
                if x < columns:
                    steps[int(x)] += sign
                    plane[row, int(x)] += sign * (int(x) - x)
            first = stops[line]
        inside = 0
        for column in range(columns):
            inside, steps[column] = inside + steps[column], 0
            plane[row, column] = min(max((inside + plane[row, column]) / lines, 0.0), 1.0)


@inlined
def _sort(values: FloatArray, first: int, stop: int) -> None:
    """Shell's method, which is quick for the usual two crossings and for thousands."""
    gap = stop - first
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for n in range(first + gap, stop):
            value, at = values[n], n
            while at - gap >= first and values[at - gap] > value:
                values[at], at = values[at - gap], at - gap
            values[at] = value


def edges_of(loops: Sequence[FloatArray]) -> FloatArray:
    """A slab's `edges_mm`, from loops that close themselves."""
    edges = [np.hstack([one[:, :2], np.roll(one[:, :2], -1, axis=0)]) for one in loops]
    return np.concatenate(edges).astype(np.float64)


def signed_area_mm2(loop: FloatArray) -> float:
    """By the shoelace formula. A part that the loop goes round twice counts twice."""
    x, y = (loop[:, :2] - loop[0, :2]).T
    return float(x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2
