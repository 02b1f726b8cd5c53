"""Loops that are not as they should be: on tilted planes, or crossing each other."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.geometry.contours import Shape, rasterise, shape_from_loops
from tpsengine.geometry.grid import Grid, vector
from tpsengine.geometry.resampling import Planes, on_grid
from tpsengine.geometry.slabs import signed_area_mm2
from tpsengine.geometry.tracing import trace_loops
from tpsengine.parallel import kernel

_VOXELS, _FINEST_MM = 1e7, 0.25  # on which tilted loops are drawn again
_MOST_LOOPS = 64  # in a plane whose loops are compared; so many come from a mask, and never cross


def made_axial(
    loops: Sequence[FloatArray], normal: FloatArray, spacing_mm: float, *, xor: bool = False
) -> Shape:
    """The volume of loops on parallel planes, drawn again on axial ones.

    `normal` is from `rising_normal`. The heights in the shape's `reading` are along it.
    """
    first = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
    first /= np.linalg.norm(first)
    axes = np.array([first, np.cross(normal, first), normal])
    turned = [loop @ axes.T for loop in loops]
    for loop in turned:
        loop[:, 2] = loop[:, 2].mean()
    shape = shape_from_loops(turned, spacing_mm, xor=xor)
    low, high = shape.bounds_mm
    step = max(
        _FINEST_MM, float(np.prod(high - low + 1) / _VOXELS) ** (1 / 3), np.ptp(high - low) / 2e3
    )
    own = Grid(vector(low + step / 2), (step,) * 3, (1, 1, 1))
    own = own.covering(low - step, high + step, own.spacing_mm)
    corners = np.column_stack([np.tile(own.origin_mm[:2], (own.shape[0], 1)), own.axis_mm(2)])
    planes = Planes(corners @ axes, step * axes[0], step * axes[1], own.shape[1:])
    grid = planes.covering_grid(step)
    shares = on_grid(rasterise(shape, own), planes, grid, 0.0).values
    axial = [
        np.column_stack([loop * grid.spacing_mm[:2] + grid.origin_mm[:2], np.full(len(loop), z)])
        for z, plane in zip(grid.axis_mm(2), shares, strict=True)
        for loop in trace_loops(plane, whole_pixels=False)
    ]
    # Loops that enclose nothing leave none, and the shape then has no volume.
    axial = axial or [np.tile(loops[0][0], (3, 1))]
    return replace(shape_from_loops(axial, grid.spacing_mm[2], drawn=False), reading=shape.reading)


def first_crossing_mm(shape: Shape) -> float | None:
    """The lowest plane in which two loops cross, so that their overlap becomes a hole."""
    for z, own in shape.reading.planes:
        if 1 < len(own) <= _MOST_LOOPS:
            boxes = [(*one[:, :2].min(axis=0), *one[:, :2].max(axis=0)) for one in own]
            for (a, p), (b, q) in combinations(zip(own, boxes, strict=True), 2):
                near = p[0] < q[2] and q[0] < p[2] and p[1] < q[3] and q[1] < p[3]
                if near and _partly_inside(*sorted((a, b), key=_area)):
                    return z
    return None


def _area(loop: FloatArray) -> float:
    return abs(signed_area_mm2(loop))


def _partly_inside(small: FloatArray, large: FloatArray) -> bool:
    """By their areas, since loops that only touch or repeat each other are harmless."""
    low, high = small[:, :2].min(axis=0), small[:, :2].max(axis=0)
    first, second = (
        _holds(np.ascontiguousarray(one, np.float64), low, high, 24) for one in (small, large)
    )
    return bool(0.02 * first.sum() < (first & second).sum() < 0.98 * first.sum())


@kernel
def _holds(loop: FloatArray, low: FloatArray, high: FloatArray, count: int) -> BoolArray:
    """Which points of a lattice over a box lie inside a loop."""
    inside = np.zeros((count, count), np.bool_)
    for j in range(count):
        y = low[1] + (j + 0.5) / count * (high[1] - low[1])
        for n in range(len(loop)):
            xa, ya, xb, yb = loop[n - 1, 0], loop[n - 1, 1], loop[n, 0], loop[n, 1]
            if (ya <= y) != (yb <= y):
                x = xa + (y - ya) / (yb - ya) * (xb - xa)
                for i in range(count):
                    inside[j, i] ^= low[0] + (i + 0.5) / count * (high[0] - low[0]) < x
    return inside
