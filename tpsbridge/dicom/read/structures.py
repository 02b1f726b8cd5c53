"""The ROIs of an RT Structure Set."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.read.contents import Instance
from tpsbridge.dicom.read.frames import FURTHEST_MM
from tpsbridge.dicom.values import has, items, number, numbers, optional_number, reading, text
from tpsengine.arrays import FloatArray, Vector
from tpsengine.errors import InputError
from tpsengine.geometry.grid import vector
from tpsengine.notes import Caution

Colour = tuple[int, int, int]
_OPEN = ("OPEN_PLANAR", "OPEN_NONPLANAR")
_FLAT_MM = 0.1
_ROUGH_MM = 0.5  # by which the points of an axial loop may stray from its plane
_MR_AND_PET = tuple(
    f"1.2.840.10008.5.1.4.1.1.{end}" for end in ("4", "4.1", "4.3", "4.4", "128", "128.1", "130")
)
NO_VOLUME = "has contours, but they enclose no volume"


@dataclass(frozen=True, eq=False)
class Roi:
    number: int
    name: str
    kind: str  # RTROIInterpretedType
    colour: Colour | None
    frame_uid: str
    loops: tuple[FloatArray, ...]  # closed, on parallel planes, each (n, 3)
    normal: FloatArray | None = None  # of those planes, unless they are axial
    spacing_mm: float | None = None  # of those planes, if the file says
    properties: dict[str, float] = field(default_factory=dict)  # by ROIPhysicalProperty
    composition: dict[int, float] = field(default_factory=dict)  # shares of mass by atomic number
    overlap_is_hole: bool = False  # whether the file says so
    open_contours: int = 0  # which enclose nothing, and were ignored
    fault: str = ""  # why its contours cannot be used
    point_mm: Vector | None = None  # if it is one point


@dataclass(frozen=True, eq=False)
class StructureSet:
    """From one RT Structure Set, or from one or more segmentations."""

    instance: Instance
    label: str
    rois: tuple[Roi, ...]
    frame_uids: frozenset[str]
    series_uids: frozenset[str]
    image_uids: frozenset[str]  # those that it refers to
    segmentation_uids: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    images_by_series: dict[str, frozenset[str]] = field(default_factory=dict)
    contoured_uids: frozenset[str] = frozenset()  # the images that the contours themselves name

    def __str__(self) -> str:
        return f'"{self.label}" ({self.instance.uid})'


def read_structure_set(instance: Instance) -> StructureSet:
    dataset, where = instance.header, f'Structure set "{instance.file.name}"'
    with reading(where):
        if "ROIContourSequence" not in dataset:
            raise InputError(f"{where} is cut short: it lacks its contours. Export it again.")
        contours = _by_roi(dataset, "ROIContourSequence")
        observations = _by_roi(dataset, "RTROIObservationsSequence")
        listed = items(dataset, "StructureSetROISequence")
        roi_numbers = [int(number(item, "ROINumber", where)) for item in listed]
        if stray := [n for n, own in contours.items() if n not in roi_numbers and _drawn(own)]:
            raise InputError(
                f"{where} is damaged: it has contours for ROI number {stray[0]}, which it does not "
                "list. Export it again."
            )
        rois = [
            _roi(n, item, contours.get(n, []), observations.get(n, []))
            for n, item in zip(roi_numbers, listed, strict=True)
        ]
        rois = [
            replace(roi, loops=(), fault="shares its number, and so its contours, with another ROI")
            if roi.loops and roi_numbers.count(roi.number) > 1
            else roi
            for roi in rois
        ]
        frames = items(dataset, "ReferencedFrameOfReferenceSequence")
        studies = [study for frame in frames for study in items(frame, "RTReferencedStudySequence")]
        series = [one for study in studies for one in items(study, "RTReferencedSeriesSequence")]
        by_class = _images([("", one) for own in contours.values() for one in _drawn(own)])
        contoured = frozenset[str]().union(*by_class.values())
        images = _listed_images(series, contoured) or by_class
        frame_uids = {text(item, "FrameOfReferenceUID") for item in [dataset, *frames]}
        return StructureSet(
            instance=instance,
            label=text(dataset, "StructureSetLabel"),
            rois=tuple(rois),
            frame_uids=frozenset(({roi.frame_uid for roi in rois} - {""} or frame_uids) - {""}),
            series_uids=frozenset(text(one, "SeriesInstanceUID") for one in series) - {""},
            image_uids=frozenset().union(*images.values()),
            images_by_series=images,
            contoured_uids=contoured,
            assumptions=()
            if "RTROIObservationsSequence" in dataset
            else (
                Caution("The structure set has no ROI types or materials. It may be cut short."),
            ),
        )


def _listed_images(
    series: Sequence[Dataset], contoured: frozenset[str]
) -> dict[str, frozenset[str]]:
    """Empty if no series lists any. One that lists none gets those that only the contours name."""
    if not (lists := _images([(text(one, "SeriesInstanceUID"), one) for one in series])):
        return {}
    bare = (one for one in series if not items(one, "ContourImageSequence"))
    unlisted = contoured.difference(*lists.values())
    return {text(one, "SeriesInstanceUID"): unlisted for one in bare} | lists


def _images(holders: Sequence[tuple[str, Dataset]]) -> dict[str, frozenset[str]]:
    """Those that may be CT, by the series that lists them, or else by their SOP class."""
    found: dict[str, set[str]] = {}
    for series_uid, holder in holders:
        for image in items(holder, "ContourImageSequence"):
            sop_class = text(image, "ReferencedSOPClassUID")
            if (uid := text(image, "ReferencedSOPInstanceUID")) and sop_class not in _MR_AND_PET:
                found.setdefault(series_uid or sop_class, set()).add(uid)
    return {key: frozenset(uids) for key, uids in found.items()}


def _by_roi(dataset: Dataset, keyword: str) -> dict[float | None, list[Dataset]]:
    found: dict[float | None, list[Dataset]] = {}
    for item in items(dataset, keyword):
        found.setdefault(optional_number(item, "ReferencedROINumber"), []).append(item)
    return found


def _drawn(groups: Sequence[Dataset]) -> list[Dataset]:
    return [contour for group in groups for contour in items(group, "ContourSequence")]


def _only_point(contours: Sequence[Dataset]) -> Vector | None:
    if [text(one, "ContourGeometricType").upper() for one in contours] == ["POINT"]:
        with suppress(InputError):
            return vector(numbers(contours[0], "ContourData", "A point", 3))
    return None


def _roi(
    roi_number: int, item: Dataset, drawn: Sequence[Dataset], observed: Sequence[Dataset]
) -> Roi:
    loops, fault, open_contours, lines, forms = [], "", 0, 0, set()
    for contour in _drawn(drawn):
        forms.add(form := text(contour, "ContourGeometricType").upper())
        count = optional_number(contour, "NumberOfContourPoints")
        if form == "POINT" or (count == 0 and not has(contour, "ContourData")):
            continue
        try:
            data = numbers(contour, "ContourData", "A contour")
        except InputError:
            fault = "has a contour with no readable coordinates"
            continue
        if len(data) % 3 or np.abs(data).max() > FURTHEST_MM:
            fault = "has a contour whose coordinates are damaged"
        elif form == "OPEN_NONPLANAR" or (form in _OPEN and np.any(data[:3] != data[-3:])):
            open_contours += 1
        elif len(data) >= 9:
            loops.append(data.reshape(-1, 3))
        else:
            lines += 1
    normal = _tilt(loops) if loops else None
    if normal is None and any(np.ptp(loop[:, 2]) > _ROUGH_MM for loop in loops):
        fault = fault or "has contours that are not on parallel planes"
    for loop in loops if normal is None else ():
        loop[:, 2] = np.median(loop[:, 2]) if np.ptp(loop[:, 2]) else loop[0, 2]
    if not loops and (open_contours or lines):
        fault = fault or NO_VOLUME
    physical = [one for item in observed for one in items(item, "ROIPhysicalPropertiesSequence")]
    elements = [one for item in physical for one in items(item, "ROIElementalCompositionSequence")]
    return Roi(
        number=roi_number,
        point_mm=_only_point(_drawn(drawn)),
        name=text(item, "ROIName") or f"ROI {roi_number}",
        kind=text(observed[0], "RTROIInterpretedType").upper() if observed else "",
        colour=_colour(drawn[0]) if drawn else None,
        frame_uid=text(item, "ReferencedFrameOfReferenceUID"),
        loops=() if fault else tuple(loops),
        normal=normal,
        properties={
            text(one, "ROIPhysicalProperty").upper(): _or_nan(one, "ROIPhysicalPropertyValue")
            for one in physical
            if text(one, "ROIPhysicalProperty")
        },
        composition={
            int(one.get("ROIElementalCompositionAtomicNumber") or 0): _or_nan(
                one, "ROIElementalCompositionAtomicMassFraction"
            )
            for one in elements
        },
        overlap_is_hole="CLOSEDPLANAR_XOR" in forms,
        open_contours=open_contours,
        fault=fault,
    )


def _or_nan(dataset: Dataset, keyword: str) -> float:
    value = optional_number(dataset, keyword)
    return np.nan if value is None else value


def _colour(drawn: Dataset) -> Colour | None:
    try:
        red, green, blue = np.clip(numbers(drawn, "ROIDisplayColor", "", 3), 0, 255)
    except InputError:
        return None
    return int(red), int(green), int(blue)


def _tilt(loops: Sequence[FloatArray]) -> FloatArray | None:
    """The normal of the parallel planes that hold the loops, if there are such and not axial."""
    if (rise_mm := max(np.ptp(loop[:, 2]) for loop in loops)) < _FLAT_MM / 5:
        return None
    centred = np.concatenate([loop - loop.mean(axis=0) for loop in loops])
    normal: FloatArray = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    normal = normal * np.sign(normal[np.abs(normal).argmax()])
    # Each of several small loops may be nearly level, and yet lie far above the next.
    rise_across_mm = np.ptp(np.concatenate(loops)[:, :2] @ normal[:2])
    fits = np.abs(centred @ normal).max() <= min(_FLAT_MM, rise_mm / 4)
    return normal if fits and max(rise_mm, rise_across_mm / 2) > _FLAT_MM else None
