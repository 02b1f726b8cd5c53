"""Whether the CT numbers inside the external contour are those of a patient."""

from collections.abc import Iterable, Iterator

import numpy as np

from tpsengine.errors import InputError
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.notes import Caution

_SAMPLE_MM = 4.0
_AIR_HU, _LUNG_HU, _DENSE_HU = -880, -400, 600
_WATER_LIKE_HU = -250, 300
_SOFT_TISSUE_HU = -130, 170  # from fat to PMMA


def about_ct_numbers(ct: Volume, body: Shape, overridden: Iterable[Shape]) -> Iterator[str]:
    """Refuses a CT whose scale is plainly off. Where the user gave a material, it is not judged."""
    strides = np.maximum(np.rint(_SAMPLE_MM / np.array(ct.grid.spacing_mm)), 1).astype(int)
    sample = ct.values[:: strides[2], :: strides[1], :: strides[0]]
    nz, ny, nx = sample.shape
    grid = Grid(ct.grid.origin_mm, vector(strides * ct.grid.spacing_mm), (nz, ny, nx))
    inside = judged = rasterise(body, grid) > 0.5
    for shape in overridden:
        judged = judged & (rasterise(shape, grid) < 0.5)
    if judged.sum() <= inside.sum() / 2:
        return
    hu = sample[judged]
    median, watery = np.median(hu), np.mean((hu > _WATER_LIKE_HU[0]) & (hu < _WATER_LIKE_HU[1]))
    if watery < 0.25 and not _AIR_HU < median < _DENSE_HU:
        slip = "applied twice" if median < 0 else "left out"
        raise InputError(
            f"The CT numbers inside the external contour have a median of {median:.0f} HU, and "
            f"only {watery:.0%} are near water. The RescaleIntercept may have been {slip}, or the "
            'contour lies beside the patient. If they are right, list the contour under "overrides"'
            ' with "material: ct".'
        )
    tissue = hu[hu > _LUNG_HU]
    if len(tissue) < len(hu) / 4 or not _SOFT_TISSUE_HU[0] < np.median(tissue) < _SOFT_TISSUE_HU[1]:
        yield Caution(
            f"The CT numbers inside the external contour are unlike a patient's: their median is "
            f"{median:.0f} HU, and {watery:.0%} are near water. Check the CT's rescale values."
        )
