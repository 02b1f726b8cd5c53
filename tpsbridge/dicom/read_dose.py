"""Reading any RT Dose."""

from dataclasses import dataclass
from io import BytesIO

import numpy as np

from tpsbridge.dicom.frames import FURTHEST_MM, read_placement
from tpsbridge.dicom.pixels import stored_frames
from tpsbridge.dicom.values import has, items, number, numbers, read_dataset, reading, text
from tpsbridge.protocol.sources import Source
from tpsengine.errors import InputError, TooLargeError
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.resampling import Planes, on_grid

MOST_BYTES = 10**9
_MOST_VOXELS = 200_000_000
_FINEST_GAP_MM = 0.25
_REFINED_VOXELS = 5_000_000  # a smaller dose is resampled on half its spacing


@dataclass(frozen=True)
class Dose:
    volume: Volume  # Gy, and NaN where a tilted grid did not reach
    frame_uid: str
    kind: str  # DoseType
    patient_id: str
    references: set[str]  # the UIDs of its plans and structure sets
    assumptions: tuple[str, ...]


def read_dose(source: Source) -> Dose:
    where = f'The dose "{source.name}"'
    with reading(where):
        dataset = read_dataset(BytesIO(source.data), pixels=True, most_pixels=_MOST_VOXELS)
        if text(dataset, "Modality") != "RTDOSE" or not has(dataset, "PixelData"):
            raise InputError(f"{where} is not an RT Dose with a grid.")
        units, kind = text(dataset, "DoseUnits").upper(), text(dataset, "DoseType")
        if units != "GY" or kind == "ERROR":
            found = "holds differences" if units == "GY" else f'is in "{units[:16]}"'
            raise InputError(f"{where} {found}, and is no dose in Gy.")
        named = items(dataset, "ReferencedStructureSetSequence") + items(
            dataset, "ReferencedRTPlanSequence"
        )
        references = {text(one, "ReferencedSOPInstanceUID") for one in named}
        patient_id = text(dataset, "PatientID")
        if (count := int(dataset.get("NumberOfFrames") or 1)) < 2:
            raise InputError(f"{where} is one plane, and a volume is needed.")
        offsets = numbers(dataset, "GridFrameOffsetVector", where, count)
        _limit(count * dataset.Rows * dataset.Columns, where)
        scaling = number(dataset, "DoseGridScaling", where)
        values = np.array(list(stored_frames(dataset, count, where)), np.float32)
        corner, steps = read_placement(dataset, dataset, dataset, where)
        summation, frame = text(dataset, "DoseSummationType"), text(dataset, "FrameOfReferenceUID")
    if not 0 < scaling < 1e6 or values.min() < 0 or scaling * float(values.max()) > 1e6:
        raise InputError(f"{where} has negative doses, or an impossible DoseGridScaling.")
    values *= np.float32(scaling)
    # Offsets count from the corner, unless they are positions along z, which start at the corner's.
    onward = np.cross(*steps) / np.linalg.norm(np.cross(*steps))
    if abs(offsets[0]) > 0.05 and abs(offsets[0] - corner[2]) <= 0.05:
        onward, offsets = np.array([0.0, 0, 1]), offsets - offsets[0]
    shape = values.shape[1], values.shape[2]
    corners = corner + np.outer(np.clip(offsets, -2 * FURTHEST_MM, 2 * FURTHEST_MM), onward)
    gaps = np.diff(Planes(corners, steps[0], steps[1], shape).heights_mm)
    if gaps[0] < 0:
        corners, values, gaps = corners[::-1], values[::-1], -gaps
    if gaps.min() < 0.005 or gaps.max() > 100:
        raise InputError(f"{where} has frame offsets that are out of order, or far apart.")
    planes, notes = Planes(corners, steps[0], steps[1], shape), []
    if summation != "PLAN":
        said = f"has the summation type {summation}" if summation else "has no summation type"
        notes.append(f"{where} {said}, so it may not be that of a whole plan.")
    if (grid := planes.own_grid()) is None:
        grid = planes.covering_grid(_FINEST_GAP_MM)
        grid = planes.covering_grid(_FINEST_GAP_MM, 2) if grid.size < _REFINED_VOXELS else grid
        _limit(grid.size, where)
        notes.append(f"{where} is tilted or unevenly spaced, and was resampled.")
    return Dose(
        on_grid(values, planes, grid, np.nan), frame, kind, patient_id, references, tuple(notes)
    )


def _limit(voxels: int, where: str) -> None:
    if voxels > _MOST_VOXELS:
        raise TooLargeError(f"{where} has more than {_MOST_VOXELS:,} voxels.")
