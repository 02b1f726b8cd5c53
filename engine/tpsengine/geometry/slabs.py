"""The loops of one plane, and the area that they fill by the even-odd rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tpsengine.arrays import FloatArray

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
        rows, columns = shape
        xa, ya, xb, yb = ((self.edges_mm.reshape(-1, 2) - corner_mm) / pixel_mm).reshape(-1, 4).T
        ends = np.ceil(np.clip(np.array([ya, yb]) * lines - 0.5, 0, rows * lines)).astype(np.int64)
        counts = np.abs(ends[1] - ends[0])
        edge = np.repeat(np.arange(len(counts)), counts)
        line = np.arange(len(edge)) + (ends.min(axis=0) - np.cumsum(counts) + counts)[edge]
        x = xa[edge] + ((line + 0.5) / lines - ya[edge]) / (yb - ya)[edge] * (xb - xa)[edge]
        x = np.clip(x, 0, columns)
        # Along each scan line, the crossings lead in and out by turns.
        order = np.argsort(line * (columns + 1.0) + x)
        x, row, sign = x[order], line[order] // lines, np.ones(len(x), np.float32)
        sign[1::2] = -1
        pixel = x.astype(np.int64)
        place, plane = row * (columns + 1) + pixel, np.zeros((rows, columns + 1), np.float32)
        np.add.at(plane.ravel(), place, sign)
        np.cumsum(plane, axis=1, out=plane)
        np.add.at(plane.ravel(), place, sign * (pixel - x).astype(np.float32))
        plane /= np.float32(lines)
        return np.clip(plane, 0, 1, out=plane)[:, :columns]


def edges_of(loops: Sequence[FloatArray]) -> FloatArray:
    """A slab's `edges_mm`, from loops that close themselves."""
    edges = [np.hstack([one[:, :2], np.roll(one[:, :2], -1, axis=0)]) for one in loops]
    return np.concatenate(edges).astype(np.float64)


def signed_area_mm2(loop: FloatArray) -> float:
    """By the shoelace formula. A part that the loop goes round twice counts twice."""
    x, y = (loop[:, :2] - loop[0, :2]).T
    return float(x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2
