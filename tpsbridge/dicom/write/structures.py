"""Writing an RT Structure Set."""

import uuid
from collections.abc import Sequence

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, RTStructureSetStorage

from tpsbridge.dicom.identity import decimal, item, new_object, reference
from tpsbridge.dicom.read.stack import Stack
from tpsbridge.dicom.read.structures import Roi
from tpsbridge.dicom.values import text
from tpsengine.arrays import FloatArray

_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"  # which structure sets use to refer to a study


def named_uid(name: str) -> str:
    """The same for the same name."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'tpsbridge {name}').int}"


def segments_dataset(identity: Dataset, uid: str, stack: Stack, rois: Sequence[Roi]) -> Dataset:
    """Segments as the structure set that a plan must refer to."""
    dataset = new_object(identity, RTStructureSetStorage, "RTSTRUCT")
    dataset.SOPInstanceUID, dataset.SeriesInstanceUID = uid, named_uid(f"series of {uid}")
    dataset.InstanceNumber, dataset.StructureSetLabel = 1, "From SEG"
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
