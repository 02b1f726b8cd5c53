"""The segments of DICOM SEG files, as ROIs with contours."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.read.contents import Instance
from tpsbridge.dicom.read.frames import Frame, planes_of, read_frames
from tpsbridge.dicom.read.pixels import file_frames
from tpsbridge.dicom.read.structures import Colour, Roi, StructureSet
from tpsbridge.dicom.values import items, number, optional_number, reading, text
from tpsengine.arrays import FloatArray, IntArray
from tpsengine.errors import InputError, TooLargeError
from tpsengine.geometry.contours import WIDEST_SPACING_MM

MOST_PIXELS = 10**10
MOST_LOOPS = 500_000
_KINDS = ("BINARY", "FRACTIONAL", "LABELMAP")


def segmentation_outline(instance: Instance) -> StructureSet:
    """What its header says: references, and ROIs with no contours yet."""
    header, where = instance.header, _where(instance)
    with reading(where):
        series, frame_uid = (
            items(header, "ReferencedSeriesSequence"),
            text(header, "FrameOfReferenceUID"),
        )
        images = [image for one in series for image in items(one, "ReferencedInstanceSequence")]
        background = {0, optional_number(header, "PixelPaddingValue")}
        rois = [
            Roi(n, text(one, "SegmentLabel") or f"Segment {n}", "", _colour(one), frame_uid, ())
            for one in items(header, "SegmentSequence")
            if (n := int(number(one, "SegmentNumber", where))) not in background
        ]
        if len({roi.number for roi in rois}) < len(rois):
            raise InputError(f"{where} gives two segments one number. Export it again.")
        return StructureSet(
            instance=instance,
            label=text(header, "SeriesDescription") or text(header, "ContentLabel"),
            rois=tuple(rois),
            frame_uids=frozenset({frame_uid} - {""}),
            series_uids=frozenset(text(one, "SeriesInstanceUID") for one in series) - {""},
            image_uids=frozenset(text(one, "ReferencedSOPInstanceUID") for one in images) - {""},
            segmentation_uids=(instance.uid,),
        )


def with_contours(outline: StructureSet) -> StructureSet:
    """Trace the segments of `segmentation_outline`'s result."""
    from tpsengine.geometry.tracing import trace_loops

    instance, where = outline.instance, _where(outline.instance)
    frames = read_frames(instance, "Segmentation")
    if not all(frame.lies_like(frames[0]) for frame in frames):
        raise InputError(f"{where} has frames that differ in pixel spacing or tilt.")
    if len(frames) * frames[0].shape[0] * frames[0].shape[1] > MOST_PIXELS:
        raise TooLargeError(f"{where} has more than {MOST_PIXELS:,} pixels.")
    loops: dict[int, list[FloatArray]] = {roi.number: [] for roi in outline.rois}
    dataset = instance.header
    with reading(where):
        if (kind := text(dataset, "SegmentationType")) not in _KINDS:
            raise InputError(f"{where} is of none of the types {', '.join(_KINDS)}.")
        partial = (
            kind == "FRACTIONAL" and text(dataset, "SegmentationFractionalType") == "OCCUPANCY"
        )
        for frame, stored in zip(frames, file_frames(instance, len(frames), where), strict=True):
            for segment, shares in _segments(dataset, kind, frame, stored):
                if segment not in loops and kind != "LABELMAP":
                    raise InputError(f"{frame.where} is of segment {segment}, which is not listed.")
                for loop in (
                    trace_loops(shares, whole_pixels=not partial) if segment in loops else ()
                ):
                    loops[segment].append(frame.corner_mm + loop @ frame.steps_mm)
            if sum(map(len, loops.values())) > MOST_LOOPS:
                raise TooLargeError(f"{where} has more than {MOST_LOOPS:,} separate outlines.")
        spacing = _spacing_mm(frames)
    normal = planes_of(frames).normal
    tilted = np.abs(frames[0].steps_mm[:, 2]).max() * max(frames[0].shape) > 0.1
    rois = tuple(
        replace(
            roi,
            loops=tuple(loops[roi.number]),
            normal=normal if tilted else None,
            spacing_mm=spacing,
            overlap_is_hole=True,
        )
        for roi in outline.rois
    )
    notes = (f'The fractional segmentation "{outline.label}" was cut at one half.',)
    return replace(outline, rois=rois, assumptions=notes * (kind == "FRACTIONAL"))


def merged(parts: Sequence[StructureSet]) -> StructureSet:
    """Several segmentations as one set, since many programs write a file for each segment."""
    rois = (roi for part in parts for roi in part.rois)
    return StructureSet(
        instance=parts[0].instance,
        label=" + ".join(dict.fromkeys(part.label for part in parts)),
        rois=tuple(replace(roi, number=n) for n, roi in enumerate(rois, 1)),
        frame_uids=frozenset().union(*(part.frame_uids for part in parts)),
        series_uids=frozenset().union(*(part.series_uids for part in parts)),
        image_uids=frozenset().union(*(part.image_uids for part in parts)),
        segmentation_uids=tuple(uid for part in parts for uid in part.segmentation_uids),
        assumptions=tuple(note for part in parts for note in part.assumptions),
    )


def _where(instance: Instance) -> str:
    return f'Segmentation "{instance.file.name}"'


def _segments(
    dataset: Dataset, kind: str, frame: Frame, stored: IntArray
) -> Iterator[tuple[int, FloatArray]]:
    """Each segment in a frame, and its share of each pixel."""
    if kind == "LABELMAP":
        for label in np.flatnonzero(np.bincount(stored.ravel())):
            yield int(label), (stored == label).astype(np.float32)
        return
    which = number(
        frame.part("SegmentIdentificationSequence"), "ReferencedSegmentNumber", frame.where
    )
    full = number(dataset, "MaximumFractionalValue", frame.where) if kind == "FRACTIONAL" else 1
    if full <= 0:
        raise InputError(f"{frame.where} has a MaximumFractionalValue of {full:g}.")
    yield int(which), stored.astype(np.float32) / np.float32(full)


def _spacing_mm(frames: Sequence[Frame]) -> float | None:
    """Empty frames are left out, so the narrowest gap is only an upper limit."""
    gaps = np.diff(np.sort(planes_of(frames).heights_mm))
    stated = optional_number(frames[0].part("PixelMeasuresSequence"), "SpacingBetweenSlices")
    gaps = gaps[gaps > 0.05]
    # A thickness may be less than the spacing, which shows where the narrowest gap repeats.
    repeats = (
        np.count_nonzero(gaps < 1.01 * gaps.min(initial=np.inf)) > 1
        and gaps.min() <= WIDEST_SPACING_MM
    )
    found = [abs(stated or (0 if repeats else frames[0].thickness_mm)), *gaps]
    return min((float(mm) for mm in found if 0.05 < mm < 20), default=None)


def _colour(segment: Dataset) -> Colour | None:
    """From DICOM's scaled CIELAB to sRGB."""
    scaled = segment.get("RecommendedDisplayCIELabValue")
    if np.shape(scaled) != (3,):
        return None
    lightness, a, b = np.array(scaled, float) / 65535 * [100, 255, 255] - [0, 128, 128]
    roots = (lightness + 16) / 116 + np.array([a / 500, 0, -b / 200])
    xyz = np.where(roots > 6 / 29, roots**3, (roots - 4 / 29) * 108 / 841) * [0.9505, 1, 1.089]
    to_rgb = [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]]
    red, green, blue = (round(255 * part) for part in np.clip(to_rgb @ xyz, 0, 1) ** (1 / 2.2))
    return red, green, blue
