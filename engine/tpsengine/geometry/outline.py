"""The patient's outline, derived from the CT when nobody drew one."""

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.contours import Shape
from tpsengine.geometry.grid import Grid
from tpsengine.geometry.slabs import Slab

SKIN_HU = -400
_AIR_HU = -930
_THINNEST_MM = 5.0  # couch shells and masks are thinner, and are cut off
_LEAST_SHARE = 0.1  # of the largest part: a second leg or an arm stays


def derive_outline(hu: FloatArray, grid: Grid) -> Shape:
    """The large connected parts above SKIN_HU, with the cavities of each slice filled."""
    from scipy import ndimage

    size = [1, *(2 * round(_THINNEST_MM / 2 / step) + 1 for step in grid.spacing_mm[1::-1])]
    solid = ndimage.maximum_filter(ndimage.minimum_filter(hu > SKIN_HU, size), size)
    labels, count = ndimage.label(solid)
    if not count:
        raise InputError(
            f"There is no external contour, and the CT has no tissue above {SKIN_HU} HU to derive "
            "one from. Check the CT's rescale values, or draw one."
        )
    sizes = np.sum([np.bincount(plane.ravel(), minlength=count + 1) for plane in labels], axis=0)
    sizes[0] = 0
    kept = sizes >= _LEAST_SHARE * sizes.max()
    half = grid.spacing_mm[2] / 2
    slabs = []
    for z, plane, values in zip(grid.axis_mm(2), labels, hu, strict=True):
        gaps, count = ndimage.label(~kept[plane])
        rim = np.unique(np.concatenate([gaps[0], gaps[-1], gaps[:, 0], gaps[:, -1]]))
        # A lung that a cropped image cuts open is no more outside than a closed one.
        outside = [gap for gap in rim if gap and np.mean(values[gaps == gap] < _AIR_HU) > 0.3]
        inside = ~np.isin(gaps, outside)
        if inside.any():
            slabs.append(Slab(z - half, z + half, _pixel_edges(inside, grid)))
    return Shape(tuple(slabs))


def _pixel_edges(inside: BoolArray, grid: Grid) -> FloatArray:
    """The edges along y between pixels inside and outside, which is all that scan lines cross."""
    rows, columns = np.nonzero(np.diff(np.pad(inside, ((0, 0), (1, 1))), axis=1))
    (x0, y0, _), (dx, dy, _) = grid.bounds_mm[0], grid.spacing_mm
    x, low, high = x0 + columns * dx, y0 + rows * dy, y0 + (rows + 1) * dy
    # Left edges run up and right edges down, so that the starts span the whole shape.
    left = np.arange(len(x)) % 2 == 0
    return np.column_stack([x, np.where(left, low, high), x, np.where(left, high, low)])
