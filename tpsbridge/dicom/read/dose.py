"""Reading any RT Dose."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.read.frames import FURTHEST_MM, read_placement
from tpsbridge.dicom.read.pixels import stored_frames
from tpsbridge.dicom.values import (
    has,
    items,
    number,
    numbers,
    optional_number,
    read_dataset,
    reading,
    text,
)
from tpsbridge.text.sources import Source
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError, TooLargeError
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.resampling import Planes, on_grid
from tpsengine.notes import Caution

MOST_BYTES = 10**9
_MOST_VOXELS = 200_000_000
_FINEST_GAP_MM = 0.25
_ROUNDING_MM = 0.51
_REFINED_VOXELS = 5_000_000  # a smaller dose is resampled on half its spacing


@dataclass(frozen=True)
class Dose:
    volume: Volume  # Gy, and NaN where a tilted grid did not reach
    frame_uid: str
    kind: str  # DoseType
    patient_id: str
    references: set[str]  # the UIDs of its plans and structure sets
    assumptions: tuple[str, ...]
    summation: str  # DoseSummationType
    beams: frozenset[tuple[str, int | None]]  # a plan's UID, and a beam's number or None for all
    groups: frozenset[tuple[str, str]]  # a plan's UID, and a fraction group's number
    where: str  # for messages
    uid: str
    rbe: str  # as our own files name it: a model, or "a constant". Empty for any other file.


def _rbe_named(comment: str) -> str:
    if found := re.search(r"(?:^|; )RBE ([^,]+?)(?: a/b [^,]+)?, (?:Pencil|Monte)", comment):
        return found[1]
    return "a constant" if re.search(r"(?:Pencil beam|Monte Carlo),.* RBE \d", comment) else ""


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
        patient_id, uid = text(dataset, "PatientID"), text(dataset, "SOPInstanceUID")
        if (count := int(dataset.get("NumberOfFrames") or 1)) < 2:
            raise InputError(f"{where} is one plane, and a volume is needed.")
        offsets = numbers(dataset, "GridFrameOffsetVector", where, count)
        limit_voxels(count * dataset.Rows * dataset.Columns, where)
        scaling = number(dataset, "DoseGridScaling", where)
        values = np.array(list(stored_frames(dataset, count, where)), np.float32)
        corner, steps = read_placement(dataset, dataset, dataset, where)
        rbe = _rbe_named(text(dataset, "DoseComment"))
        summation, frame = text(dataset, "DoseSummationType"), text(dataset, "FrameOfReferenceUID")
        notes, beams = list(_about_method(dataset, where)), frozenset(_beams(dataset))
        groups = frozenset(_groups(dataset))
    if not 0 < scaling < 1e6 or values.min() < 0 or scaling * float(values.max()) > 1e6:
        raise InputError(f"{where} has negative doses, or an impossible DoseGridScaling.")
    values *= np.float32(scaling)
    onward, offsets = _from_corner(offsets, corner, steps, where)
    shape = values.shape[1], values.shape[2]
    corners = corner + np.outer(np.clip(offsets, -2 * FURTHEST_MM, 2 * FURTHEST_MM), onward)
    gaps = np.diff(Planes(corners, steps[0], steps[1], shape).heights_mm)
    if gaps[0] < 0:
        corners, values, gaps = corners[::-1], values[::-1], -gaps
    if gaps.min() < 0.005 or gaps.max() > 100:
        raise InputError(f"{where} has frame offsets that are out of order, or far apart.")
    planes = Planes(corners, steps[0], steps[1], shape)
    if (grid := planes.own_grid()) is None:
        grid = planes.covering_grid(_FINEST_GAP_MM)
        grid = planes.covering_grid(_FINEST_GAP_MM, 2) if grid.size < _REFINED_VOXELS else grid
        limit_voxels(grid.size, where)
        notes.append(f"{where} is tilted or unevenly spaced, and was resampled.")
    volume = on_grid(values, planes, grid, np.nan)
    return Dose(
        volume=volume,
        frame_uid=frame,
        kind=kind,
        patient_id=patient_id,
        references=references,
        assumptions=tuple(notes),
        summation=summation,
        beams=beams,
        groups=groups,
        where=where,
        uid=uid,
        rbe=rbe,
    )


def _from_corner(
    offsets: FloatArray, corner: FloatArray, steps: FloatArray, where: str
) -> tuple[FloatArray, FloatArray]:
    """The frames' direction and their offsets along it, which start at 0 or at the corner's z."""
    from_zero, from_z = abs(offsets[0]), abs(offsets[0] - corner[2])
    if min(from_zero, from_z) > _ROUNDING_MM and abs(corner[2]) > 0.05:
        raise InputError(
            f"{where} has frame offsets that start at {offsets[0]:g} mm, which is neither 0 nor "
            f"the z of its first frame, {corner[2]:g} mm. So its position is ambiguous."
        )
    if from_zero > 0.05 and from_z < min(from_zero, _ROUNDING_MM):
        return np.array([0.0, 0, 1]), offsets - offsets[0]
    return np.cross(*steps) / np.linalg.norm(np.cross(*steps)), offsets


def _about_method(dataset: Dataset, where: str) -> Iterator[str]:
    slope, intercept = (optional_number(dataset, f"Rescale{k}") for k in ("Slope", "Intercept"))
    if intercept or slope not in (None, 1, optional_number(dataset, "DoseGridScaling")):
        raise InputError(
            f"{where} has a RescaleSlope or RescaleIntercept beside its DoseGridScaling, so its "
            "values are ambiguous. Export it again."
        )
    if text(dataset, "DoseType") not in ("PHYSICAL", "EFFECTIVE"):
        yield f"{where} does not say whether it is physical or effective."
    if "WATER" in str(dataset.get("TissueHeterogeneityCorrection")):
        yield Caution(f"{where} was computed with the patient as water.")
    if (transform := text(dataset, "SpatialTransformOfDose")) not in ("", "NONE"):
        yield f"{where} was carried over from another image by a {transform} registration."


def _beams(dataset: Dataset) -> Iterator[tuple[str, int | None]]:
    for plan in items(dataset, "ReferencedRTPlanSequence"):
        uid, groups = (
            text(plan, "ReferencedSOPInstanceUID"),
            items(plan, "ReferencedFractionGroupSequence"),
        )
        beams = [one for group in groups for one in items(group, "ReferencedBeamSequence")]
        for beam in beams:
            yield uid, int(number(beam, "ReferencedBeamNumber", "A dose's beam"))
        if not beams:
            yield uid, None


def _groups(dataset: Dataset) -> Iterator[tuple[str, str]]:
    for plan in items(dataset, "ReferencedRTPlanSequence"):
        uid = text(plan, "ReferencedSOPInstanceUID")
        for group in items(plan, "ReferencedFractionGroupSequence"):
            yield uid, text(group, "ReferencedFractionGroupNumber")


def limit_voxels(voxels: int, where: str) -> None:
    if voxels > _MOST_VOXELS:
        raise TooLargeError(f"{where} has more than {_MOST_VOXELS:,} voxels.")
