"""Regular grids along the patient axes."""

import math
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray, IntArray, Vector


def vector(values: FloatArray | list[float] | tuple[float, ...]) -> Vector:
    """Three numbers as a plain tuple."""
    x, y, z = (float(value) for value in values)
    return x, y, z


@dataclass(frozen=True)
class Grid:
    """Voxel centres in DICOM patient coordinates. Arrays on it are `[z, y, x]`."""

    origin_mm: Vector  # x, y, z of the first voxel's centre
    spacing_mm: Vector  # x, y, z
    shape: tuple[int, int, int]  # z, y, x

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def voxel_cc(self) -> float:
        return math.prod(self.spacing_mm) / 1000

    @property
    def bounds_mm(self) -> tuple[FloatArray, FloatArray]:
        """The outer faces of the first and the last voxel."""
        spacing = np.array(self.spacing_mm)
        low = np.array(self.origin_mm) - spacing / 2
        return low, low + spacing * self.shape[::-1]

    def axis_mm(self, axis: int) -> FloatArray:
        """The centres along x (0), y (1) or z (2)."""
        return self.origin_mm[axis] + self.spacing_mm[axis] * np.arange(self.shape[2 - axis])

    def centres_mm(self, voxels: IntArray) -> FloatArray:
        """The (n, 3) centres of voxels given by flat index."""
        centres = np.empty((len(voxels), 3), np.float32)
        rows = voxels // self.shape[2]  # quicker than `unravel_index`
        planes = rows // self.shape[1]
        indices = voxels - rows * self.shape[2], rows - planes * self.shape[1], planes
        for axis, index in enumerate(indices):
            centres[:, axis] = self.axis_mm(axis).astype(np.float32)[index]
        return centres

    def covering(self, low_mm: FloatArray, high_mm: FloatArray, spacing_mm: Vector) -> "Grid":
        """A grid with a centre on this one's origin, whose centres enclose a box."""
        origin, spacing = np.array(self.origin_mm), np.array(spacing_mm)
        first = np.floor((low_mm - origin) / spacing + 1e-6)
        last = np.ceil((high_mm - origin) / spacing - 1e-6)
        nx, ny, nz = (int(n) for n in last - first + 1)
        return Grid(vector(origin + first * spacing), spacing_mm, (nz, ny, nx))

    def crop(self, low_mm: FloatArray, high_mm: FloatArray) -> tuple["Grid", tuple[slice, ...]]:
        """The voxels that touch a box, and the slices that cut them from an array."""
        spacing, counts = np.array(self.spacing_mm), np.array(self.shape[::-1])
        corner = self.bounds_mm[0]
        first = np.clip(np.floor((low_mm - corner) / spacing), 0, counts).astype(int)
        stop = np.clip(np.ceil((high_mm - corner) / spacing), first, counts).astype(int)
        nx, ny, nz = (int(n) for n in stop - first)
        part = Grid(vector(self.origin_mm + first * spacing), self.spacing_mm, (nz, ny, nx))
        return part, tuple(slice(int(a), int(b)) for a, b in zip(first, stop, strict=True))[::-1]

    def subdivided(self, parts: int) -> "Grid":
        """The same volume with each voxel cut into `parts` along every axis."""
        spacing = np.array(self.spacing_mm) / parts
        nz, ny, nx = (n * parts for n in self.shape)
        return Grid(vector(self.bounds_mm[0] + spacing / 2), vector(spacing), (nz, ny, nx))


@dataclass(frozen=True, eq=False)
class Volume:
    """Values on a grid, as `[z, y, x]`."""

    grid: Grid
    values: FloatArray

    @property
    def origin_mm(self) -> Vector:
        """x, y and z of the first voxel's centre."""
        return self.grid.origin_mm

    @property
    def spacing_mm(self) -> Vector:
        return self.grid.spacing_mm
