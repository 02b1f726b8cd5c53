"""Writing a synthetic CT and structure set. The same input gives the same bytes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, RTStructureSetStorage

from tpsbridge.dicom.identity import decimal, encode, item, reference
from tpsbridge.dicom.read.structures import Roi
from tpsbridge.dicom.write.structures import add_rois, named_uid
from tpsengine.arrays import FloatArray
from tpsengine.geometry.frames import image_axes
from tpsengine.geometry.grid import Volume

_DATE, _TIME = "20000101", "120000"


@dataclass(frozen=True)
class Drawing:
    """An ROI to write."""

    name: str
    kind: str
    loops: Sequence[FloatArray]  # each (n, 3)
    colour: tuple[int, int, int] = (128, 128, 128)


def write_case(
    folder: Path, patient_id: str, ct: Volume, rois: Sequence[Drawing], position: str = "HFS"
) -> None:
    """Write CT001.dcm and so on, stored as a scanner stores that position, and RS.dcm."""
    folder.mkdir(parents=True, exist_ok=True)
    slices = [_slice(patient_id, ct, k, position) for k in range(ct.grid.shape[0])]
    for number, dataset in enumerate(slices, 1):
        (folder / f"CT{number:03}.dcm").write_bytes(encode(dataset))
    (folder / "RS.dcm").write_bytes(encode(_structure_set(patient_id, slices, rois)))


def _uid(patient_id: str, part: str) -> str:
    return named_uid(f"{patient_id} {part}")


def _common(patient_id: str, sop_class: str, modality: str, number: int) -> Dataset:
    return item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=sop_class,
        SOPInstanceUID=_uid(patient_id, f"{modality} {number}"),
        InstanceNumber=number,
        Modality=modality,
        Manufacturer="tpsbridge",
        PatientName="Phantom^Synthetic",
        PatientID=patient_id,
        PatientBirthDate="",
        PatientSex="O",
        StudyInstanceUID=_uid(patient_id, "study"),
        StudyDate=_DATE,
        StudyTime=_TIME,
        StudyID="1",
        AccessionNumber="",
        ReferringPhysicianName="",
        OperatorsName="",
        SeriesInstanceUID=_uid(patient_id, modality),
        SeriesNumber=1,
        FrameOfReferenceUID=_uid(patient_id, "frame"),
        PositionReferenceIndicator="",
    )


def _slice(patient_id: str, ct: Volume, k: int, position: str) -> Dataset:
    grid, axes = ct.grid, image_axes(position)
    across, down = np.abs(axes).argmax(axis=1)
    signs = axes.sum(axis=0).astype(int)
    corner = grid.axis_mm(0)[:: signs[0]][0], grid.axis_mm(1)[:: signs[1]][0], grid.axis_mm(2)[k]
    values = ct.values[k, :: signs[1], :: signs[0]].transpose(across, down)
    dataset = _common(patient_id, CTImageStorage, "CT", k + 1)
    dataset.update(
        item(
            ImageType=["DERIVED", "SECONDARY", "AXIAL"],
            PatientPosition=position,
            BodyPartExamined="HEAD",
            KVP="120",
            AcquisitionNumber=1,
            ImagePositionPatient=[decimal(value) for value in corner],
            ImageOrientationPatient=axes.astype(int).ravel().tolist(),
            PixelSpacing=[decimal(grid.spacing_mm[axis]) for axis in (down, across)],
            SliceThickness=decimal(grid.spacing_mm[2]),
            Rows=values.shape[0],
            Columns=values.shape[1],
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=16,
            BitsStored=16,
            HighBit=15,
            PixelRepresentation=0,
            RescaleIntercept="-1024",
            RescaleSlope="1",
            PixelData=np.rint(values + 1024).astype("<u2").tobytes(),
        )
    )
    return dataset


def _structure_set(patient_id: str, slices: list[Dataset], rois: Sequence[Drawing]) -> Dataset:
    dataset = _common(patient_id, RTStructureSetStorage, "RTSTRUCT", 1)
    dataset.StructureSetLabel = "Synthetic"
    dataset.StructureSetDate, dataset.StructureSetTime = _DATE, _TIME
    heights = np.array([float(one.ImagePositionPatient[2]) for one in slices])
    images = [reference(CTImageStorage, one.SOPInstanceUID) for one in slices]
    drawn = [
        Roi(n, roi.name, roi.kind, roi.colour, "", tuple(np.round(loop, 2) for loop in roi.loops))
        for n, roi in enumerate(rois, 1)
    ]
    add_rois(dataset, slices[0].SeriesInstanceUID, images, heights, np.array([0.0, 0, 1]), drawn)
    return dataset
