"""The rigid transforms of a DICOM Spatial Registration (PS3.3 C.20.2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydicom import uid as uids
from pydicom.dataset import Dataset

from tpsbridge.dicom.read.frames import FURTHEST_MM
from tpsbridge.dicom.values import items, numbers, reading, text
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.transforms import inverse

_WHERE = "The registration"
_ROUNDING = 5e-4  # of a rotation's elements


@dataclass(frozen=True)
class Images:
    """A CT, as a registration may name it."""

    frame_uid: str
    uids: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class _Item:
    images: Images
    matrix: FloatArray  # from its frame of reference to the registration's own


@dataclass(frozen=True, eq=False)
class Registration:
    uid: str
    patient_id: str
    items: tuple[_Item, ...]  # the last is its own frame of reference


def read_registration(dataset: Dataset) -> Registration:
    with reading(_WHERE):
        sop_class = uids.UID(text(dataset, "SOPClassUID"))
        if sop_class == uids.DeformableSpatialRegistrationStorage:
            raise InputError(
                "The registration is deformable, and a patient cannot be set up by that. Export a "
                "rigid one."
            )
        if not (listed := items(dataset, "RegistrationSequence")):
            raise InputError(
                "The registration is no DICOM Spatial Registration, or holds no transform. Export "
                "the rigid registration (REG) of the two CTs."
            )
        own = _Item(Images(text(dataset, "FrameOfReferenceUID")), np.eye(4))
        found = (*map(_item, listed), own)
        return Registration(text(dataset, "SOPInstanceUID"), text(dataset, "PatientID"), found)


def transforms_to(
    registration: Registration, repeat: Images, planning: Images | None
) -> dict[str, FloatArray]:
    """By frame of reference: that of the planning CT, or else each other one that it has."""
    if not (own := _items_of(repeat, registration.items, planning)):
        raise _unrelated("the repeat CT")
    onto = _only_matrix(own)
    rest = [
        one
        for one in registration.items
        if one not in own
        and not (one.images.frame_uid == repeat.frame_uid and np.allclose(one.matrix, onto))
    ]
    frames = dict.fromkeys(filter(None, (one.images.frame_uid for one in rest)))
    found: dict[str, FloatArray] = {}
    for images in [planning] if planning else map(Images, frames):
        if theirs := _items_of(images, rest, None):
            found[images.frame_uid] = inverse(onto) @ _only_matrix(theirs)
    if not found:
        raise _unrelated("the planning CT" if planning else "any CT but the repeat CT")
    return found


def _items_of(images: Images, every: Sequence[_Item], other: Images | None) -> list[_Item]:
    """Two CTs may share a frame of reference, and then only the listed images tell them apart."""
    named = [
        one
        for one in every
        if one.images.frame_uid in ("", images.frame_uid) and one.images.uids & images.uids
    ]
    taken = other.uids if other and other.frame_uid == images.frame_uid else frozenset()
    return named or [
        one
        for one in every
        if one.images.frame_uid == images.frame_uid and not one.images.uids & taken
    ]


def _only_matrix(found: Sequence[_Item]) -> FloatArray:
    if not all(np.allclose(one.matrix, found[0].matrix, atol=1e-4) for one in found):
        raise InputError(
            "The registration has different transforms for one frame of reference, and its images "
            "do not tell which is meant. Export a registration of only the two CTs."
        )
    return found[0].matrix


def _unrelated(what: str) -> InputError:
    return InputError(
        f"The registration has no transform for the frame of reference of {what}. Export the one "
        "between the planning CT and the repeat CT."
    )


def _item(dataset: Dataset) -> _Item:
    groups = items(dataset, "MatrixRegistrationSequence")
    if len(groups) != 1 or not (steps := items(groups[0], "MatrixSequence")):
        raise InputError("The registration has an item with no single transform. Export it again.")
    matrix = np.eye(4)
    for step in steps:  # the first acts first
        own = numbers(step, "FrameOfReferenceTransformationMatrix", _WHERE, 16)
        matrix = own.reshape(4, 4) @ matrix
    named = (text(i, "ReferencedSOPInstanceUID") for i in items(dataset, "ReferencedImageSequence"))
    images = Images(text(dataset, "FrameOfReferenceUID"), frozenset(named) - {""})
    return _Item(images, _rigid(matrix))


def _rigid(matrix: FloatArray) -> FloatArray:
    """Without the rounding of its digits. Its numbers count, and not the type that it states."""
    if not np.abs(matrix).max() <= FURTHEST_MM or np.abs(matrix[3] - [0, 0, 0, 1]).max() > 1e-6:
        raise InputError(
            "The registration has a matrix that is damaged, or not stored row by row. Export it "
            "again."
        )
    left, scales, right = np.linalg.svd(matrix[:3, :3])
    if np.abs(scales - 1).max() > _ROUNDING:
        raise InputError("The registration scales or shears the patient. Export a rigid one.")
    if np.linalg.det(left @ right) < 0:
        raise InputError("The registration mirrors the patient. Export a rigid one.")
    found = np.eye(4)
    found[:3, :3], found[:3, 3] = left @ right, matrix[:3, 3]
    return found
