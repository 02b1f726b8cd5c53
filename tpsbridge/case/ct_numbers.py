"""Whether the CT numbers inside the external contour are those of a patient."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.notes import Caution

_SAMPLE_MM = 4.0
_AIR_HU, _LUNG_HU, _DENSE_HU = -880, -400, 600
_WATER_LIKE_HU = -250, 300
_SOFT_TISSUE_HU = -130, 170  # from fat to PMMA
_SHIFTED_TISSUE_HU = 850, 1200
_SHIFTED_BONE_HU = 1400
_EMPTY_HU = -940  # below any lung, and above soft tissue with the intercept applied twice
_THINNEST_BODY_MM, _SMALLEST_BODY_CC = 28.0, 20.0
_REMEDY = "Check the CT's rescale values. If they are right, draw an external contour."


def about_ct_numbers(
    ct: Volume, body: Shape, overridden: Iterable[Shape], *, derived: bool, tissues: Sequence[Shape]
) -> Iterator[str]:
    """Refuses a CT whose scale is plainly off. Where the user gave a material, it is not judged.

    A `body` that was `derived` from wrong numbers is itself wrong, so then the whole image and the
    drawn `tissues` are asked too.
    """
    strides = np.maximum(np.rint(_SAMPLE_MM / np.array(ct.grid.spacing_mm)), 1).astype(int)
    sample = ct.values[:: strides[2], :: strides[1], :: strides[0]]
    nz, ny, nx = sample.shape
    grid = Grid(ct.grid.origin_mm, vector(strides * ct.grid.spacing_mm), (nz, ny, nx))
    inside = judged = rasterise(body, grid) > 0.5
    for shape in overridden:
        judged = judged & (rasterise(shape, grid) < 0.5)
    if (
        derived
        and inside.sum() * grid.voxel_cc < _SMALLEST_BODY_CC
        and judged.sum() == inside.sum()
    ):
        yield Caution(f"The CT shows almost no matter. {_REMEDY}")
    if judged.sum() <= inside.sum() / 2:
        return
    hu = sample[judged]
    if derived:
        yield from _about_air_as_water(sample, grid)
        yield from _about_tissue_as_air(hu, [sample[rasterise(one, grid) > 0.5] for one in tissues])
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


def _about_air_as_water(sample: FloatArray, grid: Grid) -> Iterator[str]:
    """With no intercept, a body of about +1000 HU lies in water that fills the field of view."""
    from scipy.ndimage import minimum_filter

    y, x = (np.linspace(-1, 1, count) for count in sample.shape[1:])
    in_view = np.hypot(x, y[:, None]) < 0.85
    if not in_view.any():
        return
    airless = (sample[:, in_view] < -200).mean(axis=1) < 0.01
    if airless.mean() < 0.7:
        return
    sample = sample[airless]
    seen = sample[:, in_view]
    low, high = _SHIFTED_TISSUE_HU
    dense = _without_slabs(sample > low, sample > -200) & (sample < high)
    size = [1, *(max(round(_THINNEST_BODY_MM / step), 2) for step in grid.spacing_mm[1::-1])]
    # True bone is thin, or has more of its numbers below these than among them.
    lighter = np.sum((seen > _WATER_LIKE_HU[1]) & (seen < low))
    if dense.sum() < lighter or not minimum_filter(dense, size, mode="constant").any():
        return
    said = (
        "The CT's field of view has no air, and holds a body of about +1000 HU, as if the "
        f"RescaleIntercept was left out. {_REMEDY}"
    )
    if np.sum(seen > _SHIFTED_BONE_HU) > 0.01 * dense.sum():
        raise InputError(said)
    yield Caution(said)  # or it is a tank of water with a block of bone


def _without_slabs(dense: BoolArray, matter: BoolArray) -> BoolArray:
    """Without the rows and columns in which all matter is dense."""
    light = matter & ~dense
    return np.asarray(dense & light.any(axis=1, keepdims=True) & light.any(axis=2, keepdims=True))


def _about_tissue_as_air(hu: FloatArray, in_rois: Sequence[FloatArray]) -> Iterator[str]:
    """With the intercept applied twice only bone is left, and the external contour follows it."""
    empty = [np.median(own) < _EMPTY_HU for own in in_rois if len(own)]
    rois_are_air = sum(empty) > len(empty) / 2
    # Soft tissue makes a peak, but what is left of bone only thins out towards higher numbers.
    fringe, soft = np.histogram(hu, [_LUNG_HU, -150, _SOFT_TISSUE_HU[1]])[0]
    lacks_peak = fringe > soft / 2
    is_hollow = np.median(hu) < _EMPTY_HU
    if is_hollow or rois_are_air or lacks_peak:
        sign = "Most ROIs hold only air" if rois_are_air else "The CT shows little soft tissue"
        said = f"{sign}, as if the RescaleIntercept was applied twice. {_REMEDY}"
        if is_hollow or (rois_are_air and lacks_peak):
            raise InputError(said)
        yield Caution(said)
