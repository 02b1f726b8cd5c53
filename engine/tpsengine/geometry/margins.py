"""Structures grown or shrunk by a margin."""

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.grid import Grid, vector

_FINEST_MM = 0.8
_MOST_VOXELS = 4e6


def with_neighbours(mask: BoolArray, *, beyond: bool = False) -> BoolArray:
    """Grown by one voxel, corners too. `beyond` is what lies outside the array."""
    grown = np.pad(mask, 1, constant_values=beyond)
    grown = grown[:-2] | grown[1:-1] | grown[2:]
    grown = grown[:, :-2] | grown[:, 1:-1] | grown[:, 2:]
    return np.asarray(grown[:, :, :-2] | grown[:, :, 1:-1] | grown[:, :, 2:])


def rasterise_with_margin(shape: Shape, grid: Grid, margin_mm: float = 0.0) -> FloatArray:
    """Voxel shares of a shape grown by a margin, or shrunk by a negative one."""
    if not margin_mm:
        return rasterise(shape, grid)
    shares = np.zeros(grid.shape, np.float32)
    low, high = shape.bounds_mm
    reach = max(margin_mm, 0) + max(grid.spacing_mm)
    part, where = grid.crop(low - reach, high + reach)
    if part.size:
        shares[where] = _grown(shape, part, margin_mm)
    return shares


def distances_mm(shape: Shape, grid: Grid) -> FloatArray:
    """Of each voxel's centre from the surface, to a fraction of a voxel. It is 0 inside."""
    from scipy.ndimage import distance_transform_edt

    shares = rasterise(shape, grid)
    if not shares.any():
        return np.full(grid.shape, 1e6, np.float32)
    core = shares >= min(0.5, shares.max())
    apart = distance_transform_edt(~core, sampling=grid.spacing_mm[::-1])
    step = float(np.mean(grid.spacing_mm))
    return np.asarray(
        np.where(shares > 0.02, (0.5 - shares) * step, apart - step / 3).clip(0), np.float32
    )


def interpolated_from(shape: Shape, grid: Grid) -> BoolArray:
    """The voxels whose values count in a shape: the corners of the cells that it meets."""
    nz, ny, nx = grid.shape
    cells = Grid(vector(grid.bounds_mm[0]), grid.spacing_mm, (nz + 1, ny + 1, nx + 1))
    met = rasterise(shape, cells) > 1e-4
    met = met[1:] | met[:-1]
    met = met[:, 1:] | met[:, :-1]
    return np.asarray(met[:, :, 1:] | met[:, :, :-1])


def _grown(shape: Shape, grid: Grid, margin_mm: float) -> FloatArray:
    from scipy.ndimage import distance_transform_edt

    wanted = round(max(grid.spacing_mm) / _FINEST_MM)
    parts = max(1, min(wanted, int((_MOST_VOXELS / grid.size) ** (1 / 3))))
    fine = grid.subdivided(parts)
    drawn = rasterise(shape, fine)
    # Shrinking a shape is growing what surrounds it.
    seed = drawn if margin_mm > 0 else 1 - drawn
    core = seed >= min(0.5, seed.max())
    grown = seed
    if seed.any():
        step = float(np.mean(fine.spacing_mm))
        distance = distance_transform_edt(~core, sampling=fine.spacing_mm[::-1])
        # The nearest centre lies about a third of a voxel behind a curved surface.
        grown = np.maximum(seed, np.clip((abs(margin_mm) - distance) / step + 0.5 + 1 / 3, 0, 1))
    shares = grown if margin_mm > 0 else 1 - grown
    nz, ny, nx = grid.shape
    return np.asarray(shares.reshape(nz, parts, ny, parts, nx, parts).mean((1, 3, 5)), np.float32)
