"""From an ROI's contours to the volume that they stand for."""

from collections.abc import Iterable, Sequence

import numpy as np

from tpsbridge.dicom.read.structures import Roi
from tpsengine.arrays import FloatArray
from tpsengine.geometry.contours import WIDEST_SPACING_MM, Shape, by_plane, shape_from_loops


def roi_shapes(rois: Iterable[Roi], slices_mm: float | FloatArray) -> dict[Roi, Shape]:
    """Of those that have contours. `slices_mm` is as for `shape_from_loops`."""
    shapes = {}
    for roi in (roi for roi in rois if roi.loops):
        slices = slices_mm
        gaps = np.diff(slices) if isinstance(slices, np.ndarray) else np.array([slices])
        # A segmentation that was not made on the slices has a grid of its own.
        if roi.spacing_mm and (roi.spacing_mm > 1.25 * gaps.max() or not _on_slices(roi, slices)):
            slices = roi.spacing_mm
        xor = roi.overlap_is_hole
        if roi.normal is None:
            shapes[roi] = shape_from_loops(roi.loops, slices, drawn=not roi.spacing_mm, xor=xor)
        else:
            from tpsengine.geometry.loops import made_axial

            spacing_mm = roi.spacing_mm or float(np.median(gaps))
            # Loops that were traced from pixels never repeat each other.
            shapes[roi] = made_axial(
                roi.loops, roi.normal, spacing_mm, xor=xor or bool(roi.spacing_mm)
            )
    return shapes


def _on_slices(roi: Roi, heights_mm: float | FloatArray) -> bool:
    return isinstance(heights_mm, np.ndarray) and all(
        np.abs(heights_mm - loop[0, 2]).min() < 0.1 for loop in roi.loops
    )


def drawn_slices_mm(rois: Sequence[Roi], otherwise_mm: float) -> float | FloatArray:
    """With no CT to tell where the slices were, the drawn planes do."""
    # Loops of one slice whose heights differ a little make many gaps, but cover little length.
    gaps = np.sort(_planes_and_gaps(rois, 0.0)[1])
    if not len(gaps):
        return otherwise_mm
    rough_mm = gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)]
    planes, gaps = _planes_and_gaps(rois, float(rough_mm))
    longest = max(planes, key=len)
    own = np.diff(longest)
    # Uneven slices change their spacing for a stretch. A lone wide gap is a skipped slice.
    if len(own) > 5 and own.max() <= WIDEST_SPACING_MM and np.ptp(own) > 0.1:
        beside = np.maximum(np.append(own[1:], 0), np.append(0, own[:-1]))
        if (own < 1.25 * beside).all():
            return longest
    return float(np.sort(gaps)[(len(gaps) - 1) // 2])


def _planes_and_gaps(rois: Sequence[Roi], spacing_mm: float) -> tuple[list[FloatArray], FloatArray]:
    axial = (roi.loops for roi in rois if roi.normal is None)
    planes = [np.array([z for z, _ in by_plane(loops, spacing_mm)]) for loops in axial]
    gaps = np.concatenate([[], *map(np.diff, planes)])
    return planes, gaps[gaps <= WIDEST_SPACING_MM]
