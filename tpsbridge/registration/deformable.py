"""Deformable registration after a rigid one, by diffeomorphic Demons (Vercauteren et al. 2009)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tpsbridge.registration.itk import as_image, simple_itk
from tpsbridge.registration.scans import FINEST_MM, Scan, coarse, pulled
from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.geometry.transforms import inverse
from tpsengine.memory import require_memory

_LEVELS = (10.0, 50), (5.0, 30), (FINEST_MM, 5)  # a voxel in mm, and the iterations
_SMOOTHING_VOXELS = 2.5  # with less, the field comes close to folding where a couch meets the skin
_NOISE_HU = 10.0
_BORDER_VOXELS = 8  # over which the field goes on beyond the scan, as for a bolus
_BYTES_PER_VOXEL = 250
_FEWEST_VOXELS = 4


@dataclass(frozen=True, eq=False)
class Deformation:
    """A point of the repeat CT plus its shift is where the rigid transform alone put its tissue."""

    grid: Grid
    shifts_mm: FloatArray  # [z, y, x, 3]
    largest_mm: float  # these three are of the body
    least_jacobian: float
    folded_cc: float


def deform(planning: Scan, repeat: Scan, matrix: FloatArray) -> Deformation:
    sitk, fixed = simple_itk(), repeat.hu
    require_memory(
        fixed.grid.size * _BYTES_PER_VOXEL, "The deformable registration", "Crop the repeat CT."
    )
    laid = pulled(planning.hu, inverse(matrix), fixed.grid)
    # Where the planning CT has nothing to say, the two agree, and nothing pulls.
    moving = Volume(fixed.grid, np.where(np.isfinite(laid), laid, fixed.values))
    field = None
    for step_mm, iterations in _LEVELS:
        pair = [coarse(one, step_mm) if step_mm > FINEST_MM else one for one in (fixed, moving)]
        if min(pair[0].grid.shape) >= _FEWEST_VOXELS:
            field = _demons([as_image(one.grid, one.values) for one in pair], field, iterations)
    shifts, inside = sitk.GetArrayFromImage(field), repeat.body.values > 0.5
    jacobian = jacobians(shifts, FINEST_MM)[inside]
    padded = np.pad(shifts, [(_BORDER_VOXELS,) * 2] * 3 + [(0, 0)], mode="edge")
    origin = vector(np.subtract(fixed.origin_mm, _BORDER_VOXELS * FINEST_MM))
    return Deformation(
        Grid(origin, fixed.spacing_mm, (padded.shape[0], padded.shape[1], padded.shape[2])),
        padded,
        largest_mm=float(np.linalg.norm(shifts[inside], axis=1).max()),
        least_jacobian=float(jacobian.min()),
        folded_cc=float((jacobian <= 0).sum() * fixed.grid.voxel_cc),
    )


def jacobians(shifts_mm: FloatArray, step_mm: float) -> FloatArray:
    """The determinant at each voxel. At 0 or less, tissue passes through itself."""
    parts = np.moveaxis(shifts_mm.astype(np.float32), 3, 0)
    x, y, z = (np.stack(np.gradient(one, step_mm)[::-1]) for one in parts)
    x[0], y[1], z[2] = x[0] + 1, y[1] + 1, z[2] + 1
    return np.asarray((x * np.cross(y, z, axis=0)).sum(axis=0))


def _demons(images: list[Any], start: Any, iterations: int) -> Any:
    sitk = simple_itk()
    demons = sitk.DiffeomorphicDemonsRegistrationFilter()
    demons.SetNumberOfIterations(iterations)
    demons.SetMaximumRMSError(0.0)  # its sum depends on the number of threads
    demons.SetStandardDeviations(_SMOOTHING_VOXELS)
    demons.SetIntensityDifferenceThreshold(_NOISE_HU)
    demons.SetMaximumUpdateStepLength(1.0)
    demons.SetUseFirstOrderExp(True)
    if start is None:
        return demons.Execute(*images)
    finer = sitk.Resample(start, images[0], useNearestNeighborExtrapolator=True)
    return demons.Execute(*images, finer)
