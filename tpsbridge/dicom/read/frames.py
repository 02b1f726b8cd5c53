"""The planes of an image file: its only one, or each of a multi-frame image's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.read.contents import Instance
from tpsbridge.dicom.values import items, number, numbers, optional_number, reading
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.resampling import Planes

FURTHEST_MM = 1e4
_SAME_MM = 0.1  # at the far corner


@dataclass(frozen=True, eq=False)
class Frame:
    instance: Instance
    index: int
    where: str  # for messages
    groups: tuple[Dataset, ...]  # its own functional groups, then the shared ones
    corner_mm: FloatArray
    steps_mm: FloatArray  # (2, 3): to the next column, and to the next row
    shape: tuple[int, int]

    def part(self, sequence: str) -> Dataset:
        """Where this frame's attributes of a functional group are."""
        return _part(self.instance.header, self.groups, sequence)

    @property
    def thickness_mm(self) -> float:
        return optional_number(self.part("PixelMeasuresSequence"), "SliceThickness") or 0.0

    def lies_like(self, other: "Frame") -> bool:
        apart = np.abs(self.steps_mm - other.steps_mm).max() * max(self.shape)
        return self.shape == other.shape and bool(apart <= _SAME_MM)


def _part(header: Dataset, groups: Sequence[Dataset], sequence: str) -> Dataset:
    return next((one for group in groups for one in items(group, sequence)), header)


def read_frames(instance: Instance, what: str) -> list[Frame]:
    header, name = instance.header, f'{what} "{instance.file.name}"'
    with reading(name):
        count = int(header.get("NumberOfFrames") or 1)
        own = items(header, "PerFrameFunctionalGroupsSequence")
        shared = items(header, "SharedFunctionalGroupsSequence")
        if (len(own) or 1) != count:
            raise InputError(f"{name} has {count} frames, but gives the positions of {len(own)}.")
        shape = int(number(header, "Rows", name)), int(number(header, "Columns", name))
        frames = []
        for index in range(count):
            groups = (*own[index : index + 1], *shared)
            where = name if count == 1 else f"Frame {index + 1} of {name}"
            position, orientation, measures = (
                _part(header, groups, f"{group}Sequence")
                for group in ("PlanePosition", "PlaneOrientation", "PixelMeasures")
            )
            corner, steps = read_placement(position, orientation, measures, where)
            frames.append(Frame(instance, index, where, groups, corner, steps, shape))
        return frames


def read_placement(
    position: Dataset, orientation: Dataset, measures: Dataset, where: str
) -> tuple[FloatArray, FloatArray]:
    """The first pixel's centre, and the steps to the next column and the next row."""
    corner = numbers(position, "ImagePositionPatient", where, 3)
    cosines = numbers(orientation, "ImageOrientationPatient", where, 6).reshape(2, 3)
    spacing = numbers(measures, "PixelSpacing", where, 2)
    if np.abs(cosines).max() > 2 or np.abs(cosines @ cosines.T - np.eye(2)).max() > 0.01:
        raise InputError(f"{where} has an ImageOrientationPatient that is not two square axes.")
    if spacing.min() < 0.005 or spacing.max() > 100 or np.abs(corner).max() > FURTHEST_MM:
        raise InputError(f"{where} has an impossible PixelSpacing or ImagePositionPatient.")
    return corner, cosines / np.linalg.norm(cosines, axis=1)[:, None] * spacing[::-1, None]


def planes_of(frames: Sequence[Frame]) -> Planes:
    """Of frames that lie alike, in the order given."""
    across, down = frames[0].steps_mm
    return Planes(np.array([frame.corner_mm for frame in frames]), across, down, frames[0].shape)
