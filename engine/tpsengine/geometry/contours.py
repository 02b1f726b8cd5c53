"""Structures as stacks of closed loops, and the share of each voxel that they fill.

It needs no compiled kernel, so reading and rasterising a case does not wait for Numba to start.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Grid

SAME_PLANE_MM = 0.05
WIDEST_SPACING_MM = 12.5  # between drawn planes; further apart they are separate parts
_LINE_SPACING_MM = 0.25
_AREA_LINES = 256


@dataclass(frozen=True, eq=False)
class Slab:
    """The loops of one plane, which hold from one height to another."""

    bottom_mm: float
    top_mm: float
    edges_mm: FloatArray  # (n, 4): x and y of each edge's two ends

    @property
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


@dataclass(frozen=True, eq=False)
class Shape:
    """A structure: slabs in rising z that do not overlap."""

    slabs: tuple[Slab, ...]

    @property
    def skipped_mm(self) -> list[float]:
        """Where a few planes are missing between two that lie above each other."""
        return [
            (a.top_mm + b.bottom_mm) / 2
            for a, b in pairwise(self.slabs)
            if 0.1 < b.bottom_mm - a.top_mm <= 3.1 * (a.top_mm - a.bottom_mm)
            and _above_each_other(a.edges_mm, b.edges_mm)
        ]

    def bridged(self) -> "Shape":
        """With each gap between planes filled from the nearest."""
        middles = [(a.top_mm + b.bottom_mm) / 2 for a, b in pairwise(self.slabs)]
        faces = pairwise([self.slabs[0].bottom_mm, *middles, self.slabs[-1].top_mm])
        return Shape(
            tuple(Slab(*z, one.edges_mm) for z, one in zip(faces, self.slabs, strict=True))
        )

    @property
    def bounds_mm(self) -> tuple[FloatArray, FloatArray]:
        corners = np.concatenate([slab.edges_mm[:, :2] for slab in self.slabs])
        return (
            np.append(corners.min(axis=0), self.slabs[0].bottom_mm),
            np.append(corners.max(axis=0), self.slabs[-1].top_mm),
        )

    @cached_property
    def volume_cc(self) -> float:
        return sum(one.area_mm2 * (one.top_mm - one.bottom_mm) for one in self.slabs) / 1000

    @property
    def encloses_volume(self) -> bool:
        """False for contours that are only points or lines."""
        return self.volume_cc > 1e-7


def shape_from_loops(
    loops: Iterable[FloatArray], slices_mm: float | FloatArray, *, may_skip: bool = True
) -> Shape:
    """Stack (n, 3) axial loops. Each plane reaches half a spacing up and down.

    `slices_mm` is the image's spacing, or the rising heights of its slices. That spacing holds
    unless most planes lie above each other at another, as when every second slice was drawn,
    and they `may_skip`. Wider gaps stay empty.
    """
    heights, planes = [], []
    for z, own in by_plane(loops):
        # Under the even-odd rule a loop stored twice would erase itself, whatever its first point
        # and direction, and whether or not it repeats that point.
        if len(own) > 1:
            own = [*{np.unique(one[:, 0] + 1j * one[:, 1]).tobytes(): one for one in own}.values()]
        distinct = [np.hstack([one[:, :2], np.roll(one[:, :2], -1, axis=0)]) for one in own]
        heights.append(z)
        planes.append(np.concatenate(distinct).astype(np.float64))
    at, gaps = np.array(heights), np.diff(heights)
    below, above = (_spacing_at(slices_mm, at + side * 2 * SAME_PLANE_MM) for side in (-1, 1))
    if may_skip and len(gaps) >= 2:
        usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
        kept = np.abs(gaps - usual) < 0.1 * usual
        own_spacing = np.abs(above[:-1][kept] - usual).min() >= 0.1 * usual
        if own_spacing and usual <= WIDEST_SPACING_MM:
            stacked = [_above_each_other(a, b) for a, b in pairwise(planes)]
            if np.mean(kept & stacked) > 0.5:
                below[:], above[:] = usual, usual
    joined = gaps < 1.25 * np.maximum(above[:-1], below[1:])
    above[:-1][joined] = below[1:][joined] = gaps[joined]
    return Shape(
        tuple(Slab(z - below[i] / 2, z + above[i] / 2, planes[i]) for i, z in enumerate(heights))
    )


def by_plane(loops: Iterable[FloatArray]) -> list[tuple[float, list[FloatArray]]]:
    """The rising heights of axial loops, and the loops at each."""
    planes: list[tuple[float, list[FloatArray]]] = []
    for loop in sorted(loops, key=lambda loop: loop[0, 2]):
        if not planes or loop[0, 2] - planes[-1][0] > SAME_PLANE_MM:
            planes.append((float(loop[0, 2]), []))
        planes[-1][1].append(loop)
    return planes


def _spacing_at(slices_mm: float | FloatArray, heights_mm: FloatArray) -> FloatArray:
    if not isinstance(slices_mm, np.ndarray):
        return np.full(len(heights_mm), float(slices_mm))
    return np.diff(slices_mm)[np.searchsorted(slices_mm[1:-1], heights_mm)].astype(np.float64)


def _above_each_other(a: FloatArray, b: FloatArray) -> bool:
    """By the bounding boxes of two planes' edges."""
    return bool((a.min(axis=0) <= b.max(axis=0)).all() and (b.min(axis=0) <= a.max(axis=0)).all())


def rasterise(shape: Shape, grid: Grid, line_spacing_mm: float = _LINE_SPACING_MM) -> FloatArray:
    """The share of each voxel that lies inside, by the even-odd rule."""
    shares = np.zeros(grid.shape, np.float32)
    corner, spacing = grid.bounds_mm[0], np.array(grid.spacing_mm)
    lines, faces = max(2, round(spacing[1] / line_spacing_mm)), np.arange(grid.shape[0] + 1.0)
    for slab in shape.slabs:
        bottom, top = (np.array([slab.bottom_mm, slab.top_mm]) - corner[2]) / spacing[2]
        overlaps = np.diff(np.clip(faces, bottom, top))
        span = (
            np.array([slab.edges_mm[:, :2].min(0), slab.edges_mm[:, :2].max(0)]) - corner[:2]
        ) / spacing[:2]
        (i, j), (i1, j1) = np.clip(
            np.floor(span) + np.array([[0], [1]]), 0, grid.shape[:0:-1]
        ).astype(int)
        if len(met := np.flatnonzero(overlaps > 1e-4)) and i1 > i and j1 > j:
            plane = slab.shares(
                corner[:2] + spacing[:2] * (i, j), spacing[:2], (j1 - j, i1 - i), lines
            )
            for k in met:
                shares[k, j:j1, i:i1] += (
                    plane if overlaps[k] == 1 else np.float32(overlaps[k]) * plane
                )
    return shares
