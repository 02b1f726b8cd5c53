"""Repeat CTs with a known answer, made from a case's files with only SciPy and pydicom."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.uid import ExplicitVRLittleEndian, SpatialRegistrationStorage, generate_uid
from scipy import ndimage
from scipy.spatial.transform import Rotation

Map = Callable[[np.ndarray], np.ndarray]  # of (n, 3) points


@dataclass(frozen=True)
class Series:
    """Axial, head first and supine."""

    first: Dataset
    hu: np.ndarray
    origin_mm: np.ndarray
    spacing_mm: np.ndarray


def read_series(folder: Path) -> Series:
    files = (path for path in folder.rglob("*") if path.is_file())
    every = (pydicom.dcmread(path) for path in files if pydicom.misc.is_dicom(path))
    slices = sorted(
        (one for one in every if one.Modality == "CT"), key=lambda s: s.ImagePositionPatient[2]
    )
    hu = [one.pixel_array * np.float32(one.RescaleSlope) + one.RescaleIntercept for one in slices]
    first, second = (np.array(one.ImagePositionPatient, float) for one in slices[:2])
    spacing = np.array([*slices[0].PixelSpacing[::-1], second[2] - first[2]], float)
    return Series(slices[0], np.maximum(np.array(hu, np.float32), -1000), first, spacing)


def rigid(shift_mm: tuple, turn_deg: tuple, centre_mm: tuple = (0, 0, 0)) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", turn_deg, degrees=True).as_matrix()
    matrix[:3, 3] = np.add(shift_mm, centre_mm) - matrix[:3, :3] @ centre_mm
    return matrix


def back_by(matrix: np.ndarray) -> Map:
    """From the moved patient to the planning CT."""
    return lambda points: (points - matrix[:3, 3]) @ matrix[:3, :3]


def warped(
    values: np.ndarray, source: Series, like: Series, back: Map, outside: float
) -> np.ndarray:
    """`values` on the grid of `source`, as they appear on that of `like`."""
    rows, columns = np.indices(like.hu.shape[1:]).reshape(2, -1)
    found = np.empty(like.hu.shape, np.float32)
    for k, plane in enumerate(found):
        points = like.origin_mm + like.spacing_mm * np.column_stack([columns, rows, 0 * rows + k])
        places = ((back(points) - source.origin_mm) / source.spacing_mm).T[::-1]
        plane.flat = ndimage.map_coordinates(values, places, order=1, cval=outside)
    return found


def write_series(folder: Path, series: Series, frame_uid: str | None = None) -> Path:
    folder.mkdir(parents=True)
    one = pydicom.dcmread(series.first.filename)
    one.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    one.SeriesInstanceUID, one.FrameOfReferenceUID = generate_uid(), frame_uid or generate_uid()
    one.RescaleSlope, one.RescaleIntercept = 1, 0
    one.PixelSpacing = [f"{step:.6f}" for step in series.spacing_mm[1::-1]]
    one.SliceThickness = f"{series.spacing_mm[2]:g}"
    for keyword in ("PixelPaddingValue", "SliceLocation", "PixelData"):
        one.pop(keyword, None)
    for k, plane in enumerate(series.hu):
        corner = series.origin_mm + series.spacing_mm * [0, 0, k]
        one.ImagePositionPatient, one.InstanceNumber = [f"{mm:.4f}" for mm in corner], k + 1
        one.set_pixel_data(np.rint(plane).astype(np.int16), "MONOCHROME2", 16)
        one.save_as(folder / f"CT{k:03}.dcm", implicit_vr=False, little_endian=True)
    return folder


def frame_of(folder: Path) -> str:
    return pydicom.dcmread(next(folder.glob("CT*"))).FrameOfReferenceUID


def registration(own_frame: str, patient_id: str, *items: tuple) -> Dataset:
    """Each item is a frame of reference, and then its matrices."""

    def dataset(**keys: object) -> Dataset:
        found = Dataset()
        found.update(keys)
        return found

    def step(matrix: np.ndarray) -> Dataset:
        return dataset(
            FrameOfReferenceTransformationMatrixType="RIGID",
            FrameOfReferenceTransformationMatrix=[f"{value:.8f}" for value in matrix.ravel()],
        )

    found = dataset(
        SOPClassUID=SpatialRegistrationStorage,
        SOPInstanceUID=generate_uid(),
        Modality="REG",
        PatientID=patient_id,
        FrameOfReferenceUID=own_frame,
        RegistrationSequence=[
            dataset(
                FrameOfReferenceUID=frame,
                MatrixRegistrationSequence=[dataset(MatrixSequence=list(map(step, matrices)))],
            )
            for frame, *matrices in items
        ],
    )
    found.ensure_file_meta()
    found.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return found


def errors(found: np.ndarray, true: np.ndarray, point_mm: np.ndarray) -> tuple[float, float]:
    """In mm at a point of the planning CT, and in degrees."""
    turn = Rotation.from_matrix(found[:3, :3] @ true[:3, :3].T).magnitude()
    return float(np.linalg.norm((found - true) @ [*point_mm, 1])), float(np.degrees(turn))
