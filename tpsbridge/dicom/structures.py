"""The ROIs of an RT Structure Set."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.contents import Instance
from tpsbridge.dicom.frames import FURTHEST_MM
from tpsbridge.dicom.values import items, number, numbers, optional_number, reading, text
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError

Colour = tuple[int, int, int]
_OPEN = ("OPEN_PLANAR", "OPEN_NONPLANAR")
_FLAT_MM = 0.1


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
    open_contours: int = 0  # which enclose nothing, and were passed over
    fault: str = ""  # why its contours cannot be used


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
        images = [image for one in series for image in items(one, "ContourImageSequence")]
        if not images:  # then the contours may name theirs
            drawn = (contour for own in contours.values() for contour in _drawn(own))
            images = [image for one in drawn for image in items(one, "ContourImageSequence")]
        frame_uids = {text(item, "FrameOfReferenceUID") for item in [dataset, *frames]}
        return StructureSet(
            instance=instance,
            label=text(dataset, "StructureSetLabel"),
            rois=tuple(rois),
            frame_uids=frozenset(({roi.frame_uid for roi in rois} - {""} or frame_uids) - {""}),
            series_uids=frozenset(text(one, "SeriesInstanceUID") for one in series) - {""},
            image_uids=frozenset(text(one, "ReferencedSOPInstanceUID") for one in images) - {""},
            assumptions=()
            if "RTROIObservationsSequence" in dataset
            else ("The structure set has no ROI types or materials. It may be cut short.",),
        )


def _by_roi(dataset: Dataset, keyword: str) -> dict[float | None, list[Dataset]]:
    found: dict[float | None, list[Dataset]] = {}
    for item in items(dataset, keyword):
        found.setdefault(optional_number(item, "ReferencedROINumber"), []).append(item)
    return found


def _drawn(groups: Sequence[Dataset]) -> list[Dataset]:
    return [contour for group in groups for contour in items(group, "ContourSequence")]


def _roi(
    roi_number: int, item: Dataset, drawn: Sequence[Dataset], observed: Sequence[Dataset]
) -> Roi:
    loops, fault, open_contours, forms = [], "", 0, set()
    for contour in _drawn(drawn):
        forms.add(form := text(contour, "ContourGeometricType").upper())
        if form == "POINT" or optional_number(contour, "NumberOfContourPoints") == 0:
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
    normal = None
    if any(np.ptp(loop[:, 2]) > _FLAT_MM for loop in loops):
        normal = _common_normal(loops)
        fault = fault or "has contours that are not on parallel planes" * (normal is None)
    physical = [one for item in observed for one in items(item, "ROIPhysicalPropertiesSequence")]
    elements = [one for item in physical for one in items(item, "ROIElementalCompositionSequence")]
    return Roi(
        number=roi_number,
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


def _common_normal(loops: Sequence[FloatArray]) -> FloatArray | None:
    centred = np.concatenate([loop - loop.mean(axis=0) for loop in loops])
    normal: FloatArray = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    normal = normal * np.sign(normal[np.abs(normal).argmax()])
    return normal if np.abs(centred @ normal).max() <= _FLAT_MM else None
