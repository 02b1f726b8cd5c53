"""From a stack of parallel planes, however tilted or spaced, to a grid along the patient axes."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Grid, Volume, vector

_ALIGNED_MM = 0.1  # the furthest that a pixel may lie from its place on the grid


@dataclass(frozen=True, eq=False)
class Planes:
    """Where the pixels of an array `[plane, row, column]` lie. The planes rise along `normal`."""

    corners_mm: FloatArray  # (planes, 3): the centre of each one's first pixel
    across_mm: FloatArray  # (3,): from one column to the next
    down_mm: FloatArray  # (3,): from one row to the next
    shape: tuple[int, int]  # rows, columns

    @property
    def normal(self) -> FloatArray:
        return rising_normal(self.across_mm, self.down_mm)

    @property
    def heights_mm(self) -> FloatArray:
        return np.asarray(self.corners_mm @ self.normal)

    @property
    def tilt_deg(self) -> float:
        """Of the planes against the nearest of the patient's three."""
        return float(np.degrees(np.arccos(min(self.normal.max(), 1))))

    @property
    def bounds_mm(self) -> tuple[FloatArray, FloatArray]:
        """Of the pixels' centres."""
        rows, columns = self.shape
        points = np.concatenate(
            [
                self.corners_mm + j * self.down_mm + i * self.across_mm
                for j, i in product((0, rows - 1), (0, columns - 1))
            ]
        )
        return points.min(axis=0), points.max(axis=0)

    @property
    def steps_mm(self) -> FloatArray:
        """For each axis of the array, the mean step in the patient."""
        onward = (self.corners_mm[-1] - self.corners_mm[0]) / (len(self.corners_mm) - 1)
        return np.array([onward, self.down_mm, self.across_mm])

    def own_grid(self) -> Grid | None:
        """The grid that the pixels already lie on, if there is one."""
        steps, counts = self.steps_mm, np.array([len(self.corners_mm), *self.shape])
        axes = np.abs(steps).argmax(axis=1)
        along = np.abs(steps[np.arange(3), axes])
        even = self.corners_mm[0] + np.outer(np.arange(counts[0]), steps[0])
        strays = (np.abs(steps).sum(axis=1) - along) * counts
        if len(set(axes)) < 3 or max(*strays, np.abs(self.corners_mm - even).max()) > _ALIGNED_MM:
            return None
        order = np.argsort(axes)
        nx, ny, nz = (int(n) for n in counts[order])
        return Grid(vector(self.bounds_mm[0]), vector(along[order]), (nz, ny, nx))

    def covering_grid(self, finest_gap_mm: float, refinement: int = 1) -> Grid:
        """A grid over all the planes that is as fine as they are, but for gaps under the finest."""
        gap = max(float(np.diff(self.heights_mm).min()), finest_gap_mm)
        steps = np.array([gap * self.normal, self.down_mm, self.across_mm])
        lengths = np.linalg.norm(steps, axis=1)
        # Each patient axis gets the step of the stack's axis that is nearest to it.
        spacing = lengths[np.abs(steps / lengths[:, None]).argmax(axis=0)] / refinement
        low, high = self.bounds_mm
        return Grid(vector(low), vector(spacing), (1, 1, 1)).covering(low, high, vector(spacing))


def rising_normal(first: FloatArray, second: FloatArray) -> FloatArray:
    """The unit normal of two directions whose largest part is positive."""
    normal = np.cross(first, second)
    return np.asarray(normal / np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()]))


def on_grid(values: FloatArray, planes: Planes, grid: Grid, outside: float) -> Volume:
    """Reordered if `grid` is the planes' own, and else interpolated linearly."""
    if grid == planes.own_grid():
        steps = planes.steps_mm
        axes = np.abs(steps).argmax(axis=1)
        falling = tuple(n for n in range(3) if steps[n, axes[n]] < 0)
        turned = np.flip(values, falling).transpose(np.argsort(axes)[::-1])
        return Volume(grid, np.ascontiguousarray(turned, np.float32))
    # Imported here, so that a process that reads only headers never loads Numba.
    from tpsengine.geometry.interpolation import sample_planes

    to_pixels = np.linalg.inv(np.array([planes.across_mm, planes.down_mm, planes.normal]).T)
    return Volume(grid, sample_planes(values, to_pixels, planes.corners_mm, grid, outside))
