"""What was odd about the contours. It is a warning for an ROI in use, and else a routine note."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from tpsbridge.dicom.read.structures import NO_VOLUME, Roi
from tpsbridge.text.sentences import listed
from tpsengine.arrays import FloatArray
from tpsengine.geometry.contours import Shape
from tpsengine.geometry.grid import Grid
from tpsengine.geometry.loops import first_crossing_mm
from tpsengine.notes import Caution

Found = Mapping[Roi, str]
"""The ROIs that a sentence is about, each with a detail or none."""


def about_unusable(
    rois: Sequence[Roi], shapes: Mapping[Roi, Shape], in_use: Collection[Roi]
) -> Iterator[str]:
    for roi in rois:
        if roi.fault or (roi in shapes and not shapes[roi].encloses_volume):
            note = f'ROI "{roi.name}" {roi.fault or NO_VOLUME}, and was left out.'
            yield Caution(note) if roi in in_use else note


def about_contours(
    shapes: Mapping[Roi, Shape], slices_mm: float | FloatArray, in_use: Collection[Roi]
) -> Iterator[str]:
    gaps = np.diff(slices_mm) if isinstance(slices_mm, np.ndarray) else np.array([slices_mm])
    spacings = {roi: max(s.top_mm - s.bottom_mm for s in one.slabs) for roi, one in shapes.items()}
    crossings = {
        roi: [z]
        for roi, one in shapes.items()
        if not roi.overlap_is_hole and (z := first_crossing_mm(one)) is not None
    }
    repeats = {roi: one.reading.repeats for roi, one in shapes.items()}
    for found, sentence in (
        (
            _at({roi: one.skipped_mm for roi, one in shapes.items()}),
            "Contours skip slices in {}. Those slices are empty, except in the external contour.",
        ),
        (
            _at(
                {roi: one.hollow_mm for roi, one in shapes.items() if not repeats[roi].doubtful_mm}
            ),
            "The contours of one slice nearly cancel each other in {}, since a loop inside another "
            "is a hole. One may have been drawn twice.",
        ),
        (
            _at({roi: one.redrawn_mm for roi, one in repeats.items()}),
            "A contour was drawn again, a little differently, in {}. Only the first counts. If the "
            "two are meant as a wall, it was taken as solid there.",
        ),
        (
            _at({roi: one.doubtful_mm for roi, one in repeats.items()}),
            "Two contours of a slice are nearly alike in {}, and were taken as a thin wall. If one "
            "was drawn twice, delete it: the inside of the wall does not count.",
        ),
        (
            _at({roi: one.reading.split_mm for roi, one in shapes.items()}),
            "Contours lie between the slices in {}, and each height was taken as a plane of its "
            "own. If they belong to one slice, the volume is too small.",
        ),
        (
            _at(crossings),
            "Contours overlap in part in {}. The overlap was taken as a hole, and some planning "
            "systems would fill it.",
        ),
        ({roi: "" for roi in shapes if roi.open_contours}, "Open contours were ignored in {}."),
    ):
        yield from _said(found, sentence, in_use)
    yield from _said(
        _at({roi: one.copied_mm for roi, one in repeats.items()}),
        "A contour is repeated in {}, and counts once.",
    )
    yield from _said(
        _at({roi: one.reading.joined_mm for roi, one in shapes.items()}),
        "Contours whose heights differ a little were joined into one slice in {}.",
    )
    yield from _said(
        {roi: f" ({mm:.3g} mm)" for roi, mm in spacings.items() if mm > 1.5 * gaps.max()},
        "Contours are further apart than the slices in {}, and were taken to fill the space.",
    )
    yield from _said(
        {roi: "" for roi in shapes if roi.normal is not None},
        "Contours are not axial in {}, and were drawn again on axial planes.",
    )


def about_image_edges(
    ct: Grid, shapes: Mapping[Roi, Shape], in_use: Collection[Roi]
) -> Iterator[str]:
    (low, high), pixel = ct.bounds_mm, np.array(ct.spacing_mm)
    past_the_end = {
        roi: ""
        for roi, one in shapes.items()
        if one.slabs[0].top_mm < low[2] + 0.01 or one.slabs[-1].bottom_mm > high[2] - 0.01
    }
    yield from _said(
        past_the_end, "Contours go on past the end of the CT in {}. Slices may be missing.", in_use
    )
    beside = {
        roi: ""
        for roi, one in shapes.items()
        if (np.maximum(low - one.bounds_mm[0], one.bounds_mm[1] - high) > 2 * pixel)[:2].any()
    }
    yield from _said(beside, "Contours reach beyond the CT's field of view in {}.", in_use)


def _at(heights_mm: Mapping[Roi, Sequence[float]]) -> Found:
    return {
        roi: f" (z = {min(own):g} mm)" if roi.normal is None else ""
        for roi, own in heights_mm.items()
        if own
    }


def _said(found: Found, sentence: str, in_use: Collection[Roi] = ()) -> Iterator[str]:
    names = {roi: f'"{roi.name}"{detail}' for roi, detail in found.items()}
    yield from listed((names[roi] for roi in found if roi in in_use), Caution(sentence))
    yield from listed((names[roi] for roi in found if roi not in in_use), sentence)
