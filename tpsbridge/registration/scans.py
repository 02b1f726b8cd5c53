"""A CT as registration sees it: coarse, smooth, and without its couch."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.geometry.outline import SKIN_HU
from tpsengine.geometry.transforms import mapped

AIR_HU, FINEST_MM = -1000.0, 2.5
_TOP_HU = 1000.0  # so that metal counts no more than bone
_BORDER_MM = 10.0
_LEAST_SHARE = 0.1  # of the largest part of the body: a second leg or an arm stays
_FEWEST_VOXELS = 6


@dataclass(frozen=True, eq=False)
class Scan:
    hu: Volume  # air beyond the skin
    body: Volume  # 1 within the skin, lungs and gas included

    def bony(self) -> Volume:
        """With air raised to the level of the skin, so that the skin counts less than bone."""
        return Volume(self.hu.grid, np.maximum(self.hu.values, np.float32(SKIN_HU)))


def scan_of(ct: Volume, name: str) -> Scan:
    """Cropped to the body. `name` is for messages."""
    small = coarse(_binned(ct), FINEST_MM)
    body = _body(small.values)
    if not body.any() or min(small.grid.shape) < _FEWEST_VOXELS:
        raise InputError(f"The {name} shows too little of a patient to be registered.")
    near = ndimage.maximum_filter(body, 5)
    spans = [np.flatnonzero(body.any(axis=others))[[0, -1]] for others in ((0, 1), (0, 2), (1, 2))]
    low, high = np.array(small.origin_mm) + FINEST_MM * np.transpose(spans)
    grid, part = small.grid.crop(low - _BORDER_MM, high + _BORDER_MM)
    hu = np.where(near, small.values, np.float32(AIR_HU))
    return Scan(Volume(grid, hu[part]), Volume(grid, body[part].astype(np.float32)))


def coarse(volume: Volume, step_mm: float) -> Volume:
    """Smoothed, on cubes round the same centre."""
    spacing, counts = np.array(volume.spacing_mm), np.array(volume.grid.shape[::-1])
    sigmas = 0.5 * np.sqrt(np.maximum(step_mm**2 - spacing**2 / 3, 0)) / spacing
    smooth = ndimage.gaussian_filter(volume.values, sigmas[::-1], mode="nearest", truncate=3)
    length_mm = spacing * (counts - 1)
    nx, ny, nz = steps = (length_mm / step_mm + 1e-6).astype(int)
    origin = volume.origin_mm + (length_mm - step_mm * steps) / 2
    grid = Grid(vector(origin), (step_mm,) * 3, (int(nz) + 1, int(ny) + 1, int(nx) + 1))
    return Volume(grid, pulled(Volume(volume.grid, smooth), np.eye(4), grid, None))


def pulled(
    volume: Volume, matrix: FloatArray, grid: Grid, outside: float | None = np.nan
) -> FloatArray:
    """Its values where `matrix` takes the grid's centres. None extends it beyond its edges."""
    linear = matrix[:3, :3] * grid.spacing_mm / np.array(volume.spacing_mm)[:, None]
    offset = (mapped(matrix, np.array(grid.origin_mm)) - volume.origin_mm) / volume.spacing_mm
    return ndimage.affine_transform(
        volume.values,
        linear[::-1, ::-1],
        offset[::-1],
        grid.shape,
        order=1,
        mode="nearest" if outside is None else "constant",
        cval=outside or 0.0,
    )


def sampled(volume: Volume, points_mm: FloatArray, outside: float = np.nan) -> FloatArray:
    """At (n, 3) points."""
    places = ((points_mm - volume.origin_mm) / volume.spacing_mm).T[::-1]
    return ndimage.map_coordinates(volume.values, places, order=1, cval=outside)


def _binned(ct: Volume) -> Volume:
    """Pixels averaged in whole numbers, which is far quicker than smoothing them all."""
    dx, dy, dz = ct.spacing_mm
    slices, rows, columns = ct.grid.shape
    across, down = (
        min(max(int(FINEST_MM / step), 1), n) for step, n in ((dx, columns), (dy, rows))
    )
    ny, nx = rows // down, columns // across
    values = np.zeros((slices, ny, nx), np.float32)
    for j, i in np.ndindex(down, across):
        values += ct.values[:, j : ny * down : down, i : nx * across : across].clip(AIR_HU, _TOP_HU)
    origin = np.add(ct.origin_mm, [dx * (across - 1) / 2, dy * (down - 1) / 2, 0])
    grid = Grid(vector(origin), (dx * across, dy * down, dz), (slices, ny, nx))
    return Volume(grid, values / np.float32(across * down))


def _body(hu: FloatArray) -> BoolArray:
    """Couch shells and masks are thin, and are cut off."""
    size = 1, 3, 3
    solid = ndimage.maximum_filter(ndimage.minimum_filter(hu > SKIN_HU, size), size)
    labels = ndimage.label(solid)[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    kept = (sizes >= max(_LEAST_SHARE * sizes.max(), 1))[labels]
    return np.array([ndimage.binary_fill_holes(plane) for plane in kept])
