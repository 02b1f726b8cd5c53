"""Structures as stacks of closed loops, and the share of each voxel that they fill.

It needs no compiled kernel, so reading and rasterising a case does not wait for Numba to start.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Grid
from tpsengine.geometry.repeats import Repeats, without_copies, without_repeats
from tpsengine.geometry.slabs import Slab, edges_of

SAME_PLANE_MM = 0.05
WIDEST_SPACING_MM = 12.5  # between drawn planes; further apart they are separate parts
_LINE_SPACING_MM = 0.25
_WIDEST_PLANE_MM = 1.25  # between the heights of loops that still belong to one slice


@dataclass(frozen=True, eq=False)
class Reading:
    """How drawn loops were understood, for telling the user."""

    planes: list[tuple[float, list[FloatArray]]] = field(default_factory=list)  # those that count
    repeats: Repeats = field(default_factory=Repeats)
    joined_mm: list[float] = field(default_factory=list)  # planes made of loops at several heights
    split_mm: list[float] = field(default_factory=list)  # planes that may be parts of one slice


@dataclass(frozen=True, eq=False)
class Shape:
    """A structure: slabs in rising z that do not overlap."""

    slabs: tuple[Slab, ...]
    reading: Reading = field(default_factory=Reading)

    @property
    def skipped_mm(self) -> list[float]:
        """Where a few planes are missing between two that lie above each other."""
        return [
            (a.top_mm + b.bottom_mm) / 2
            for a, b in pairwise(self.slabs)
            if 0.1 < b.bottom_mm - a.top_mm <= 3.1 * (a.top_mm - a.bottom_mm)
            and _above_each_other(a.edges_mm, b.edges_mm)
        ]

    @property
    def hollow_mm(self) -> list[float]:
        """Where a plane spans about as much as those beside it, but its loops nearly cancel."""
        found = []
        for below, own, above in zip(self.slabs, self.slabs[1:], self.slabs[2:], strict=False):
            if own.area_mm2 < 0.3 * min(below.area_mm2, above.area_mm2):
                spans = [np.ptp(one.edges_mm[:, :2], axis=0) for one in (own, below, above)]
                if np.allclose(spans[1:], spans[0], rtol=0.2):
                    found.append((own.bottom_mm + own.top_mm) / 2)
        return found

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
    loops: Iterable[FloatArray],
    slices_mm: float | FloatArray,
    *,
    drawn: bool = True,
    xor: bool = False,
) -> Shape:
    """Stack (n, 3) axial loops. Each plane reaches half a spacing up and down.

    `slices_mm` is the image's spacing, or the rising heights of its slices. That spacing holds
    unless most planes lie above each other at another, as when every second slice was drawn.
    Wider gaps stay empty. Loops that were not `drawn`, but traced from pixels, neither skip slices
    nor repeat each other. With `xor` every loop counts, however like another it is.
    """
    spacing_mm = float(np.diff(slices_mm).min()) if isinstance(slices_mm, np.ndarray) else slices_mm
    found = by_plane(loops, spacing_mm)
    heights = [_on_its_slice(z, own, slices_mm) for z, own in found]
    counted, repeats = [own for _, own in found], Repeats()
    joined_mm = [z for z, own in zip(heights, counted, strict=True) if _spread_mm(own) > 0.1]
    if drawn and not xor:
        counted, repeats = without_repeats(heights, counted)
    elif not xor:
        counted = [without_copies(own) for own in counted]
    planes = [edges_of(own) for own in counted]
    at, gaps = np.array(heights), np.diff(heights)
    below, above = (_spacing_at(slices_mm, at + side * 2 * SAME_PLANE_MM) for side in (-1, 1))
    split_mm = _split_slices_mm(at, planes, above) if drawn else []
    if drawn and len(gaps) >= 2:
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
        tuple(Slab(z - below[i] / 2, z + above[i] / 2, planes[i]) for i, z in enumerate(heights)),
        Reading(list(zip(heights, counted, strict=True)), repeats, joined_mm, split_mm),
    )


def _spread_mm(loops: list[FloatArray]) -> float:
    """Of the rising loops of one plane."""
    return float(loops[-1][0, 2] - loops[0][0, 2])


def _on_its_slice(z: float, loops: list[FloatArray], slices_mm: float | FloatArray) -> float:
    """Loops at several heights round a slice belong to that slice."""
    if not isinstance(slices_mm, np.ndarray) or (spread_mm := _spread_mm(loops)) <= SAME_PLANE_MM:
        return z
    nearest = float(slices_mm[np.abs(slices_mm - z).argmin()])
    return nearest if abs(nearest - z) <= spread_mm / 2 + SAME_PLANE_MM else z


def _split_slices_mm(
    heights_mm: FloatArray, planes: list[FloatArray], spacings_mm: FloatArray
) -> list[float]:
    """Planes that crowd between the slices at uneven steps, or hold two parts by turns."""
    gaps = np.diff(heights_mm)
    if len(gaps) < 2:
        return []
    usual = np.abs(gaps - np.median(gaps)) < 0.15 * np.median(gaps)
    crowded = (gaps < 0.55 * spacings_mm[:-1]) & (~usual | (usual.mean() < 0.6))
    by_turns = [
        float(heights_mm[n])
        for n in np.flatnonzero(gaps[:-1] + gaps[1:] <= 3 * spacings_mm[:-2])
        if not _above_each_other(planes[n], planes[n + 1])
        and _above_each_other(planes[n], planes[n + 2])
    ]
    return by_turns if len(by_turns) > len(gaps) / 2 else heights_mm[:-1][crowded].tolist()


def by_plane(
    loops: Iterable[FloatArray], spacing_mm: float
) -> list[tuple[float, list[FloatArray]]]:
    """The rising heights of axial loops, and the loops at each.

    Heights that cluster within less than half the slices' spacing are one plane. A longer run of
    close heights was drawn more finely than the slices.
    """
    exact: list[tuple[float, list[FloatArray]]] = []
    for loop in sorted(loops, key=lambda loop: loop[0, 2]):
        if not exact or loop[0, 2] - exact[-1][0] > SAME_PLANE_MM:
            exact.append((float(loop[0, 2]), []))
        exact[-1][1].append(loop)
    heights, widest = np.array([z for z, _ in exact]), min(0.45 * spacing_mm, _WIDEST_PLANE_MM)
    starts = np.flatnonzero(np.diff(heights, prepend=-np.inf) > widest)
    planes = []
    for first, stop in pairwise([*starts, len(exact)]):
        low, high = exact[first][0], exact[stop - 1][0]
        if high - low <= widest:
            planes.append(((low + high) / 2, [one for _, own in exact[first:stop] for one in own]))
        else:
            planes += exact[first:stop]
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
