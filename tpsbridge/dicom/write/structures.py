"""Writing an RT Structure Set."""

import uuid
from collections.abc import Collection, Sequence

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, RTStructureSetStorage

from tpsbridge.dicom.identity import decimal, item, new_object, reference
from tpsbridge.dicom.read.stack import Stack
from tpsbridge.dicom.read.structures import Roi
from tpsbridge.dicom.values import text
from tpsengine.arrays import FloatArray

_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"  # which structure sets use to refer to a study
CARRIED_LABEL = "Auto, unreviewed"


def named_uid(name: str) -> str:
    """The same for the same name."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'tpsbridge {name}').int}"


def segments_dataset(identity: Dataset, uid: str, stack: Stack, rois: Sequence[Roi]) -> Dataset:
    """Segments as the structure set that a plan must refer to."""
    return _structure_set(identity, uid, stack, rois, "From SEG")


def carried_dataset(
    identity: Dataset, uid: str, stack: Stack, rois: Sequence[Roi], rigid: Collection[int]
) -> Dataset:
    """ROIs that a registration carried to this CT. `rigid` numbers those that kept their shape."""
    dataset = _structure_set(identity, uid, stack, rois, CARRIED_LABEL)
    dataset.StructureSetDescription = (
        "Carried over from the planning CT by a program, tpsbridge. Not reviewed."
    )
    dataset.ApprovalStatus = "UNAPPROVED"
    lists = dataset.StructureSetROISequence, dataset.ROIContourSequence
    for roi, named, drawn, observed in zip(
        rois, *lists, dataset.RTROIObservationsSequence, strict=True
    ):
        how = "rigid" if roi.number in rigid or roi.point_mm else "deformable"
        named.ROIGenerationDescription = f"From the planning CT by {how} registration"
        if roi.point_mm:
            point = [decimal(round(value, 3)) for value in roi.point_mm]
            drawn.ContourSequence = [
                item(ContourGeometricType="POINT", NumberOfContourPoints=1, ContourData=point)
            ]
        if roi.properties:
            observed.ROIPhysicalPropertiesSequence = [_property(roi, k) for k in roi.properties]
    return dataset


def _property(roi: Roi, name: str) -> Dataset:
    """A value that was no number stays empty."""
    value = roi.properties[name]
    found = item(
        ROIPhysicalProperty=name,
        ROIPhysicalPropertyValue=decimal(value) if np.isfinite(value) else None,
    )
    if name == "ELEM_FRACTION":
        found.ROIElementalCompositionSequence = [
            item(
                ROIElementalCompositionAtomicNumber=element,
                ROIElementalCompositionAtomicMassFraction=share,
            )
            for element, share in roi.composition.items()
        ]
    return found


def _structure_set(
    identity: Dataset, uid: str, stack: Stack, rois: Sequence[Roi], label: str
) -> Dataset:
    dataset = new_object(identity, RTStructureSetStorage, "RTSTRUCT")
    dataset.SOPInstanceUID, dataset.SeriesInstanceUID = uid, named_uid(f"series of {uid}")
    dataset.InstanceNumber, dataset.StructureSetLabel = 1, label
    dataset.StructureSetDate, dataset.StructureSetTime = dataset.SeriesDate, dataset.SeriesTime
    images = []
    for frame in stack.frames:
        header = frame.instance.header
        images.append(reference(text(header, "SOPClassUID") or CTImageStorage, frame.instance.uid))
        if "PerFrameFunctionalGroupsSequence" in header:
            images[-1].ReferencedFrameNumber = frame.index + 1
    series_uid = text(stack.frames[0].instance.header, "SeriesInstanceUID")
    add_rois(dataset, series_uid, images, stack.planes.heights_mm, stack.planes.normal, rois)
    return dataset


def add_rois(
    dataset: Dataset,
    series_uid: str,
    images: Sequence[Dataset],
    heights_mm: FloatArray,
    normal: FloatArray,
    rois: Sequence[Roi],
) -> None:
    """`images` are references to the slices, which lie at `heights_mm` along `normal`."""

    def contour(loop: FloatArray) -> Dataset:
        return item(
            ContourImageSequence=[images[int(np.abs(heights_mm - loop[0] @ normal).argmin())]],
            ContourGeometricType="CLOSED_PLANAR",
            NumberOfContourPoints=len(loop),
            ContourData=[decimal(value) for value in np.round(loop, 4).ravel().tolist()],
        )

    study = reference(_STUDY_CLASS, dataset.StudyInstanceUID)
    study.RTReferencedSeriesSequence = [
        item(SeriesInstanceUID=series_uid, ContourImageSequence=list(images))
    ]
    frame = dataset.FrameOfReferenceUID
    dataset.ReferencedFrameOfReferenceSequence = [
        item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
    ]
    dataset.StructureSetROISequence = [
        item(
            ROINumber=roi.number,
            ReferencedFrameOfReferenceUID=frame,
            ROIName=roi.name.encode()[:64].decode(errors="ignore"),
            ROIGenerationAlgorithm="AUTOMATIC",
        )
        for roi in rois
    ]
    dataset.ROIContourSequence = [
        item(
            ReferencedROINumber=roi.number,
            **({"ROIDisplayColor": list(roi.colour)} if roi.colour else {}),
            **({"ContourSequence": list(map(contour, roi.loops))} if roi.loops else {}),
        )
        for roi in rois
    ]
    dataset.RTROIObservationsSequence = [
        item(
            ObservationNumber=roi.number,
            ReferencedROINumber=roi.number,
            RTROIInterpretedType=roi.kind,
            ROIInterpreter="",
        )
        for roi in rois
    ]
