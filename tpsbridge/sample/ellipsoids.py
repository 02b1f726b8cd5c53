"""Synthetic patients that are built of ellipsoids."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tpsbridge.sample.files import Drawing, write_case
from tpsengine.arrays import BoolArray, FloatArray, Vector
from tpsengine.geometry.grid import Grid, Volume


@dataclass(frozen=True)
class Ellipsoid:
    centre_mm: Vector
    radii_mm: Vector

    def holds(self, grid: Grid) -> BoolArray:
        x, y, z = (
            ((grid.axis_mm(axis) - self.centre_mm[axis]) / self.radii_mm[axis]) ** 2
            for axis in range(3)
        )
        return np.asarray(z[:, None, None] + y[:, None] + x <= 1)

    def loops(self, grid: Grid) -> list[FloatArray]:
        """Its section in each of the grid's slices."""
        (x, y, z), (a, b, c) = self.centre_mm, self.radii_mm
        turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)
        return [
            np.column_stack(
                [x + a * size * np.cos(turn), y + b * size * np.sin(turn), 0 * turn + height]
            )
            for height in grid.axis_mm(2)
            if (size := np.sqrt(max(1 - ((height - z) / c) ** 2, 0))) > 0.05
        ]


Roi = tuple[str, str, Ellipsoid | tuple[Ellipsoid, ...], tuple[int, int, int]]
"""Its name, its type, its parts, which must not overlap, and its colour."""


def write_phantom(
    folder: Path,
    patient_id: str,
    grid: Grid,
    tissues_hu: Sequence[tuple[Ellipsoid, int]],
    rois: Sequence[Roi],
) -> None:
    """Each tissue is painted over those before it."""
    fine = grid.subdivided(2)
    hu = np.full(fine.shape, -1000, np.int16)
    for part, value in tissues_hu:
        hu[part.holds(fine)] = value
    nz, ny, nx = grid.shape
    drawings = []
    for name, kind, shape, colour in rois:
        parts = shape if isinstance(shape, tuple) else (shape,)
        drawings.append(Drawing(name, kind, [one for p in parts for one in p.loops(grid)], colour))
    ct = Volume(grid, hu.reshape(nz, 2, ny, 2, nx, 2).mean((1, 3, 5)))
    write_case(folder, patient_id, ct, drawings)
