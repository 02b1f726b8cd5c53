"""Structures as stacks of closed loops, and the share of each voxel that they fill."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Grid
from tpsengine.parallel import each, kernel

SAME_PLANE_MM = 0.05
WIDEST_SPACING_MM = 12.5  # between drawn planes; further apart they are separate parts
_LINE_SPACING_MM = 0.25
_AREA_LINES = 512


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
        return float(self.shares(low, size, (1, 1), _AREA_LINES)[0, 0] * size.prod())

    def shares(
        self, corner_mm: FloatArray, pixel_mm: FloatArray, shape: tuple[int, int], lines: int
    ) -> FloatArray:
        """Of each pixel of a plane, from `lines` scan lines in each row."""
        plane = np.zeros(shape, np.float32)
        _fill_plane(
            (self.edges_mm - np.tile(corner_mm, 2)) / np.tile(pixel_mm, 2), lines, 1.0, plane
        )
        return plane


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
            and (a.edges_mm.min(axis=0) < b.edges_mm.max(axis=0)).all()
            and (b.edges_mm.min(axis=0) < a.edges_mm.max(axis=0)).all()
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


def shape_from_loops(loops: Iterable[FloatArray], slices_mm: float | FloatArray) -> Shape:
    """Stack (n, 3) axial loops. Each plane reaches half a spacing up and down.

    `slices_mm` is the image's spacing, or the rising heights of its slices. That spacing holds
    unless most planes keep another, as when every second slice was drawn. Wider gaps stay empty.
    """
    heights, planes = [], []
    for z, own in by_plane(loops):
        distinct: list[FloatArray] = []
        for edges in (np.hstack([one[:, :2], np.roll(one[:, :2], -1, axis=0)]) for one in own):
            # Under the even-odd rule, a loop stored twice would erase itself.
            if not any(_same_loop(edges, other) for other in distinct):
                distinct.append(edges)
        heights.append(z)
        planes.append(np.concatenate(distinct).astype(np.float64))
    at, gaps = np.array(heights), np.diff(heights)
    below, above = (_spacing_at(slices_mm, at + side * 2 * SAME_PLANE_MM) for side in (-1, 1))
    if len(gaps) >= 2:
        usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
        kept = np.abs(gaps - usual) < 0.1 * usual
        own_spacing = np.abs(above[:-1][kept] - usual).min() >= 0.1 * usual
        if own_spacing and kept.mean() > 0.5 and usual <= WIDEST_SPACING_MM:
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


def _same_loop(a: FloatArray, b: FloatArray) -> bool:
    """Whatever its first point and direction, and whether or not it repeats that point."""
    if abs(len(a) - len(b)) > 1 or a[:, 0].max() != b[:, 0].max():
        return False
    return np.array_equal(np.unique(a[:, :2], axis=0), np.unique(b[:, :2], axis=0))


def rasterise(shape: Shape, grid: Grid) -> FloatArray:
    """The share of each voxel that lies inside, by the even-odd rule."""
    shares = np.zeros(grid.shape, np.float32)
    if not grid.size:
        return shares
    (x0, y0, z0), (dx, dy, dz) = grid.bounds_mm[0], grid.spacing_mm
    lines = max(2, round(dy / _LINE_SPACING_MM))
    bottoms = np.array([slab.bottom_mm for slab in shape.slabs])
    tops = np.array([slab.top_mm for slab in shape.slabs])

    def fill_slice(k: int) -> None:
        low = z0 + k * dz
        overlaps = (np.minimum(tops, low + dz) - np.maximum(bottoms, low)) / dz
        for index in np.flatnonzero(overlaps > 1e-4):
            edges = (shape.slabs[index].edges_mm - (x0, y0, x0, y0)) / (dx, dy, dx, dy)
            _fill_plane(edges, lines, overlaps[index], shares[k])

    each(fill_slice, range(grid.shape[0]))
    return np.minimum(shares, 1, out=shares)


@kernel
def _fill_plane(edges: FloatArray, lines: int, weight: float, plane: FloatArray) -> None:
    """Add a plane's area to each pixel: exact along x, on `lines` scan lines a row along y."""
    rows, columns = plane.shape
    total = rows * lines
    # The crossings of scan line s are crossings[start[s]:start[s + 1]], kept sorted.
    start = np.zeros(total + 1, np.int64)
    for e in range(len(edges)):
        first, stop = _lines_crossed(edges[e, 1], edges[e, 3], lines, total)
        for s in range(first, stop):
            start[s + 1] += 1
    for s in range(total):
        start[s + 1] += start[s]
    crossings = np.empty(start[total])
    filled = start.copy()
    for e in range(len(edges)):
        xa, ya, xb, yb = edges[e, 0], edges[e, 1], edges[e, 2], edges[e, 3]
        first, stop = _lines_crossed(ya, yb, lines, total)
        for s in range(first, stop):
            x = xa + ((s + 0.5) / lines - ya) / (yb - ya) * (xb - xa)
            place = filled[s]
            while place > start[s] and crossings[place - 1] > x:
                crossings[place] = crossings[place - 1]
                place -= 1
            crossings[place] = x
            filled[s] += 1
    share = weight / lines
    for s in range(total):
        row = plane[s // lines]
        for c in range(start[s], start[s + 1] - 1, 2):
            left, right = max(crossings[c], 0.0), min(crossings[c + 1], float(columns))
            if right > left:
                i, j = int(left), min(int(right), columns - 1)
                if i == j:
                    row[i] += share * (right - left)
                    continue
                row[i] += share * (i + 1 - left)
                row[j] += share * (right - j)
                inner = row[i + 1 : j]
                for n in range(len(inner)):
                    inner[n] += np.float32(share)


@kernel
def _lines_crossed(ya: float, yb: float, lines: int, total: int) -> tuple[int, int]:
    low = min(max(min(ya, yb) * lines - 0.5, 0.0), float(total))
    high = min(max(max(ya, yb) * lines - 0.5, 0.0), float(total))
    return int(np.ceil(low)), int(np.ceil(high))
