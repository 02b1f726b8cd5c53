"""A CT series as a volume of Hounsfield units along the patient axes."""

from collections.abc import Iterator

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.read.contents import Instance
from tpsbridge.dicom.read.ct_scale import about_scale
from tpsbridge.dicom.read.frames import Frame
from tpsbridge.dicom.read.pixels import file_frames, is_lossy
from tpsbridge.dicom.read.stack import Stack
from tpsbridge.dicom.values import has, number, reading, text
from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.errors import InputError
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.resampling import on_grid
from tpsengine.memory import require_memory
from tpsengine.notes import Caution

_AIR_HU, _LEAST_HU, _USUAL_TOP_HU = -1000, -1024, 3071
_OTHER_UNITS = ("ED", "EDW", "Z_EFF", "MGML", "PCT", "OD", "SPR", "RSP")
_BYTES_PER_VOXEL = 14  # the volume, then its stopping powers and masks


def read_volume(stack: Stack) -> tuple[Volume, list[str]]:
    """Also returns what was assumed."""
    shape = len(stack.frames), *stack.planes.shape
    require_memory(
        max(stack.grid.size, shape[0] * shape[1] * shape[2]) * _BYTES_PER_VOXEL,
        "The CT",
        "Crop it or use thicker slices.",
    )
    hu, notes = np.empty(shape, np.float32), set[str]()
    for place, _, values in _slices(list(enumerate(stack.frames)), notes):
        hu[place] = values
    for place, frame, values in _slices(stack.repeats, notes):
        if not np.allclose(values, hu[place], atol=0.5):
            raise InputError(
                f"{frame.where} and {stack.frames[place].where} are two different slices at "
                f"z = {frame.corner_mm[2]:g} mm. Export one phase or reconstruction."
            )
    notes.update(about_scale(hu, stack.frames))
    np.maximum(hu, _LEAST_HU, out=hu)
    return on_grid(hu, stack.planes, stack.grid, _AIR_HU), sorted(notes)


def _slices(
    wanted: list[tuple[int, Frame]], notes: set[str]
) -> Iterator[tuple[int, Frame, FloatArray]]:
    """Each file is decoded once."""
    by_file: dict[Instance, dict[int, tuple[int, Frame]]] = {}
    for place, frame in wanted:
        by_file.setdefault(frame.instance, {})[frame.index] = place, frame
    for instance, own in by_file.items():
        where = f'CT slice "{instance.file.name}"'
        dataset = instance.header
        with reading(where):
            if is_lossy(dataset):
                notes.add("The CT was compressed with loss, so its HU are not exact.")
            count = int(dataset.get("NumberOfFrames") or 1)
            for index, stored in enumerate(file_frames(instance, count, where)):
                if index in own:
                    yield *own[index], _hounsfield(stored, dataset, own[index][1], notes)


def _hounsfield(stored: IntArray, dataset: Dataset, frame: Frame, notes: set[str]) -> FloatArray:
    rescale, where = frame.part("PixelValueTransformationSequence"), frame.where
    if (unit := text(rescale, "RescaleType").upper()) in _OTHER_UNITS:
        raise InputError(f'{where} is in "{unit}", not in HU. Export the planning CT.')
    if unit not in ("", "US") and not unit.startswith(("HU", "HOUN")):
        notes.add(
            Caution(f'The CT\'s RescaleType is "{unit[:20]}". Its values were taken to be HU.')
        )
    slope, intercept = (number(rescale, f"Rescale{key}", where) for key in ("Slope", "Intercept"))
    if not 1e-6 < abs(slope) < 1e3 or abs(intercept) > 1e5:
        raise InputError(f"{where} has an impossible RescaleSlope or RescaleIntercept.")
    values: FloatArray = stored.astype(np.float32)
    values *= np.float32(slope)
    values += np.float32(intercept)
    if has(dataset, "PixelPaddingValue"):
        low, high = _padding(dataset)
        least, most = sorted(slope * end + intercept for end in (low, high))
        padded = (stored >= low) & (stored <= high)
        if most <= _AIR_HU + 50:
            values[padded] = max(most, _LEAST_HU)
        else:
            # Inside the field of view, a value in the range of tissue is tissue.
            if least <= _USUAL_TOP_HU and (padded := _from_corners(padded)).any():
                notes.add(f"The CT's corners are padded with {most:g} HU, which was taken as air.")
            values[padded] = _AIR_HU
    return values


def _padding(dataset: Dataset) -> list[int]:
    """Its least and greatest stored value. Writers mix up the signed and the unsigned form."""
    ends = []
    for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit"):
        value = dataset[keyword if has(dataset, keyword) else "PixelPaddingValue"].value
        value = int.from_bytes(value[:2], "little") if isinstance(value, bytes) else int(value)
        ends.append(value % 2**16 - 2**16 * bool(dataset.PixelRepresentation and value & 2**15))
    return sorted(ends)


def _from_corners(marked: BoolArray) -> BoolArray:
    from scipy.ndimage import label

    labels = label(marked)[0]
    return np.asarray(marked & np.isin(labels, labels[[0, 0, -1, -1], [0, -1, 0, -1]]))
