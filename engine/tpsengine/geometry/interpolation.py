"""Linear interpolation. Values hold for half a voxel beyond the outermost centres."""

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Grid, Volume
from tpsengine.parallel import each, kernel


def resampled(volume: Volume, grid: Grid, outside: float = 0.0) -> FloatArray:
    """A volume's values at the centres of another grid."""
    own = volume.grid
    corners = np.column_stack([np.tile(own.origin_mm[:2], (own.shape[0], 1)), own.axis_mm(2)])
    to_pixels = np.diag([1 / own.spacing_mm[0], 1 / own.spacing_mm[1], 1])
    return sample_planes(volume.values, to_pixels, corners, grid, outside)


def sample_planes(
    values: FloatArray, to_pixels: FloatArray, corners_mm: FloatArray, grid: Grid, outside: float
) -> FloatArray:
    """`to_pixels` turns a displacement into columns, rows and mm along the planes' normal."""
    found = np.empty(grid.shape, np.float32)
    values, corners = np.ascontiguousarray(values, np.float32).view(), corners_mm @ to_pixels.T
    values.flags.writeable, outside = False, float(outside)  # so that one kernel serves all
    steps = np.ascontiguousarray((to_pixels * grid.spacing_mm).T)
    first = to_pixels @ grid.origin_mm
    each(
        lambda k: _sample(values, corners, first + k * steps[2], steps, outside, found[k]),
        range(len(found)),
    )
    return found


@kernel
def _sample(
    values: FloatArray,
    corners: FloatArray,
    first: FloatArray,
    steps: FloatArray,
    outside: float,
    found: FloatArray,
) -> None:
    last, k = len(corners) - 1, 0
    for j in range(found.shape[0]):
        for i in range(found.shape[1]):
            height = first[2] + i * steps[0, 2] + j * steps[1, 2]
            while k > 0 and height < corners[k, 2]:
                k -= 1
            while k < last - 1 and height > corners[k + 1, 2]:
                k += 1
            above = min(k + 1, last)
            share = (height - corners[k, 2]) / max(corners[above, 2] - corners[k, 2], 1e-3)
            total = weights = 0.0
            if -0.5 <= share <= 1.5:
                share = min(max(share, 0.0), 1.0)
                for plane, weight in ((k, 1 - share), (above, share)):
                    x = first[0] + i * steps[0, 0] + j * steps[1, 0] - corners[plane, 0]
                    y = first[1] + i * steps[0, 1] + j * steps[1, 1] - corners[plane, 1]
                    a, a1, fx, in_x = between(x, values.shape[2])
                    b, b1, fy, in_y = between(y, values.shape[1])
                    if in_x and in_y and weight > 0:
                        near = (1 - fx) * values[plane, b, a] + fx * values[plane, b, a1]
                        far = (1 - fx) * values[plane, b1, a] + fx * values[plane, b1, a1]
                        total += weight * ((1 - fy) * near + fy * far)
                        weights += weight
            found[j, i] = total / weights if weights >= 0.5 else outside


@kernel
def between(place: float, count: int) -> tuple[int, int, float, bool]:
    """The two voxels round a place, the second's share, and whether the place is on the grid."""
    clamped = min(max(place, 0.0), count - 1.0)
    first = int(clamped)
    on_grid = -0.500001 <= place <= count - 0.499999
    return first, min(first + 1, count - 1), clamped - first, on_grid


@kernel
def trilinear(values: FloatArray, x: float, y: float, z: float) -> float:
    """The value at a place that is given in voxels, or NaN off the grid."""
    i, i1, fx, in_x = between(x, values.shape[2])
    j, j1, fy, in_y = between(y, values.shape[1])
    k, k1, fz, in_z = between(z, values.shape[0])
    if not (in_x and in_y and in_z):
        return np.nan
    low = (1 - fy) * ((1 - fx) * values[k, j, i] + fx * values[k, j, i1])
    low += fy * ((1 - fx) * values[k, j1, i] + fx * values[k, j1, i1])
    high = (1 - fy) * ((1 - fx) * values[k1, j, i] + fx * values[k1, j, i1])
    high += fy * ((1 - fx) * values[k1, j1, i] + fx * values[k1, j1, i1])
    return float(low + fz * (high - low))
