"""A shape of the planning CT as loops on the slices of the repeat CT."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from tpsbridge.registration.deformable import Deformation
from tpsbridge.registration.itk import as_image, as_transform, simple_itk
from tpsengine.arrays import FloatArray
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.grid import Grid, vector
from tpsengine.geometry.resampling import Planes
from tpsengine.geometry.tracing import trace_loops
from tpsengine.geometry.transforms import inverse, mapped

_PIXELS = 40_000  # across a shape's box, within the limits below
_FINEST_MM, _COARSEST_MM = 0.25, 1.5
_STRAIGHT_MM = 0.03  # a point this near the line between its neighbours is left out


@dataclass(frozen=True, eq=False)
class Carrier:
    planes: Planes  # of the repeat CT
    matrix: FloatArray
    to_planning: Any  # a transform of SimpleITK
    reach_mm: float  # the furthest that it departs from `matrix`


def carrier(planes: Planes, matrix: FloatArray, deformation: Deformation | None) -> Carrier:
    sitk, rigid = simple_itk(), as_transform(inverse(matrix))
    if deformation is None:
        return Carrier(planes, matrix, rigid, 0.0)
    field = sitk.DisplacementFieldTransform(as_image(deformation.grid, deformation.shifts_mm))
    reach_mm = float(np.linalg.norm(deformation.shifts_mm, axis=3).max())
    return Carrier(planes, matrix, sitk.CompositeTransform([rigid, field]), reach_mm)


def carried_loops(shape: Shape, by: Carrier) -> tuple[FloatArray, ...]:
    sitk, (low, high) = simple_itk(), shape.bounds_mm
    step = float(np.clip(np.sqrt(np.prod((high - low)[:2]) / _PIXELS), _FINEST_MM, _COARSEST_MM))
    shares = _shares(shape, step)
    across = by.planes.across_mm / np.linalg.norm(by.planes.across_mm)
    axes = np.array([across, np.cross(by.planes.normal, across), by.planes.normal])
    box = mapped(by.matrix, np.array(list(product(*zip(low, high, strict=True))))) @ axes.T
    first, last = box.min(axis=0) - by.reach_mm - step, box.max(axis=0) + by.reach_mm + step
    size = [*(int(n) + 2 for n in (last - first)[:2] / step), 1]
    loops = []
    for height in (h for h in by.planes.heights_mm if first[2] <= h <= last[2]):
        corner = np.append(first[:2], height) @ axes
        plane = sitk.Resample(
            shares,
            size,
            by.to_planning,
            sitk.sitkLinear,
            corner.tolist(),
            [step] * 3,
            axes.T.ravel().tolist(),
        )
        for loop in trace_loops(sitk.GetArrayFromImage(plane)[0], whole_pixels=False):
            loops.append((corner + _thinned(step * loop) @ axes[:2]).round(3))
    return tuple(loops)


def _shares(shape: Shape, step_mm: float) -> Any:
    """On planes as far apart as the contours', so that it runs smoothly from one to the next."""
    low, high = shape.bounds_mm
    thickness = max(min(one.top_mm - one.bottom_mm for one in shape.slabs), 0.5)
    spacing = np.array([step_mm, step_mm, thickness])
    nx, ny, nz = (int(n) + 2 for n in np.ceil((high - low) / spacing))
    grid = Grid(vector(low - spacing / 2), vector(spacing), (nz, ny, nx))
    return as_image(grid, rasterise(shape, grid))


def _thinned(loop: FloatArray) -> FloatArray:
    """Each pass may drop every second point."""
    for _ in range(5):
        if len(loop) < 8:
            break
        before = np.roll(loop, 1, axis=0)
        chord, own = np.roll(loop, -1, axis=0) - before, loop - before
        area = np.abs(chord[:, 0] * own[:, 1] - chord[:, 1] * own[:, 0])
        loop = loop[(area >= _STRAIGHT_MM * np.hypot(*chord.T)) | (np.arange(len(loop)) % 2 == 0)]
    return loop
