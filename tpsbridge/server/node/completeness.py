"""Which stored slices are a structure set's CT, and whether they are all of it.

This is stricter than reading a folder, since no person chose these files or reads the notes.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from tpsbridge.dicom.read.contents import Instance
from tpsbridge.dicom.read.frames import planes_of, read_frames
from tpsbridge.dicom.read.pairing import Pairing, absent_images
from tpsbridge.dicom.read.stack import stack_slices
from tpsbridge.dicom.read.structures import StructureSet
from tpsbridge.dicom.values import items, numbers, optional_number, text
from tpsbridge.server.node.history import History, Version, hashed
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError

_TARGET_KINDS, _EXTERNAL_NAMES = ("PTV", "CTV", "GTV"), ("body", "external")
_SEND_AGAIN = "Send the whole CT series again, with its structure set."
_SAME_MM = 0.05


@dataclass(frozen=True)
class Ct:
    series: str  # as in the history
    names: list[str]
    certain: bool  # whether the files themselves show that no slice is still to come


def whole_ct(pairing: Pairing, history: History, cuts_ns: Sequence[int]) -> Ct:
    """Raises `InputError` with what is missing or in doubt.

    `cuts_ns` has the time of the structure set if its own association broke off.
    """
    structures = pairing.structure_set
    series = hashed(text(pairing.series[0].header, "SeriesInstanceUID"))
    _require_its_own(pairing)
    versions = history.versions(series)
    listed = {one.file.name for one in pairing.series if one.uid in structures.image_uids}
    version = next((one for one in reversed(versions) if listed & one.keys()), versions[-1])
    version = {name: one for name, one in version.items() if history.held[name] == one.slice}
    slices = [one for one in pairing.series if one.file.name in version]
    slices = _without_other_slicing(slices, version, listed)
    names = [one.file.name for one in slices]

    lists_all = bool(slices) and _lists_all(structures, slices)
    if lists_all and not _is_numbered_further(slices):
        return Ct(series, names, certain=True)
    if not slices or (not lists_all and _places(version) < max(map(_places, versions))):
        raise InputError(
            "Only part of the CT was sent again, with other UIDs or content, and old and new "
            f"slices are not mixed. {_SEND_AGAIN} A shorter CT needs a series UID of its own."
        )
    _require_contours_covered(structures, slices)
    if history.is_cut_short(series, version, cuts_ns):
        raise InputError(
            "The transfer was aborted or lost an image, and the structure set does not show "
            f"whether the CT is whole. {_SEND_AGAIN}"
        )
    is_one_volume = len(slices) == 1 and len(_heights(slices)) > 1  # a multi-frame image
    if not (lists_all or is_one_volume):
        _require_no_sign_of_more(structures, slices)
    return Ct(series, names, certain=is_one_volume)


def _require_its_own(pairing: Pairing) -> None:
    structures = pairing.structure_set
    if len({text(one.header, "PatientID") for one in (structures.instance, *pairing.series)}) > 1:
        raise InputError(
            "The structure set and the CT in its frame of reference differ in PatientID."
        )
    if structures.series_uids and not pairing.by_reference:
        raise InputError("The CT series that the structure set refers to has not come.")


def _places(version: Version) -> int:
    return len({one.slice.place for one in version.values()})


def _without_other_slicing(
    slices: list[Instance], version: Version, listed: set[str]
) -> list[Instance]:
    """A series that is sliced anew shares no UID or place with the old, but falls between it."""
    own = {version[name].association for name in listed & version.keys()}
    kept = [one for one in slices if version[one.file.name].association in own]
    if not 2 < len(kept) < len(slices):
        return slices
    heights, merged = _heights(kept), _heights(slices)
    merged = merged[(merged >= heights[0]) & (merged <= heights[-1])]
    if np.ptp(np.diff(heights)) < _SAME_MM < np.ptp(np.diff(merged)):
        return kept
    return slices


def _normal(slices: Sequence[Instance]) -> FloatArray:
    return planes_of(read_frames(slices[len(slices) // 2], "CT slice")[:1]).normal


def _heights(slices: Sequence[Instance]) -> FloatArray:
    corners = np.array(
        [frame.corner_mm for one in slices for frame in read_frames(one, "CT slice")]
    )
    return np.unique(np.round(corners @ _normal(slices), 2))


def _drawn_points(structures: StructureSet) -> list[FloatArray]:
    """A point of each segmented frame, or of each contour. Markers and open contours count."""
    if structures.segmentation_uids:
        return [frame.corner_mm for frame in read_frames(structures.instance, "Segmentation")]
    points = []
    for roi in items(structures.instance.header, "ROIContourSequence"):
        for contour in items(roi, "ContourSequence"):
            with suppress(InputError):
                points.append(numbers(contour, "ContourData", "")[:3])
    return points


def _reaches_ends(points: Sequence[FloatArray], slices: Sequence[Instance]) -> tuple[bool, bool]:
    """Whether there is a point on the first slice, and one on the last."""
    heights, normal = _heights(slices), _normal(slices)
    drawn = np.array([point @ normal for point in points if len(point) == 3])
    if len(heights) < 2:
        return bool(len(drawn)), bool(len(drawn))
    return bool((drawn < heights[:2].mean()).any()), bool((drawn > heights[-2:].mean()).any())


def _lists_all(structures: StructureSet, slices: Sequence[Instance]) -> bool:
    """A list that goes on beyond the contours is that of the series, not of the contours."""
    if structures.image_uids != {one.uid for one in slices}:
        return False
    return not all(_reaches_ends(_drawn_points(structures), slices))


def _is_numbered_further(slices: Sequence[Instance]) -> bool:
    """Whether the slices' own numbers speak of more slices than there are."""
    if len(slices) == 1:
        return False
    keywords = ("InstanceNumber", "ImagesInAcquisition")
    counts = (optional_number(one.header, keyword) or 0 for one in slices for keyword in keywords)
    return max(counts) > len(slices)


def _require_contours_covered(structures: StructureSet, slices: Sequence[Instance]) -> None:
    if structures.image_uids == {one.uid for one in slices}:
        return
    stack = stack_slices(slices, structures.image_uids)
    if absent := absent_images(stack, structures):
        raise InputError(f"{absent} image(s) that the structure set refers to have not come.")
    (_, _, low), (_, _, high) = stack.grid.bounds_mm
    if any(
        not low - 0.01 <= loop[0, 2] <= high + 0.01 for roi in structures.rois for loop in roi.loops
    ):
        raise InputError("The CT does not reach over all of the contours.")


def _require_no_sign_of_more(structures: StructureSet, slices: Sequence[Instance]) -> None:
    """Beyond an external contour all is air, so with one no further slice changes the dose."""
    drawn = [roi for roi in structures.rois if roi.loops]
    if any(roi.kind == "EXTERNAL" or roi.name.casefold() in _EXTERNAL_NAMES for roi in drawn):
        return
    targets = [loop[0] for roi in drawn if roi.kind in _TARGET_KINDS for loop in roi.loops]
    if _is_numbered_further(slices):
        sign = f"{len(slices)} CT slices have come, but they are numbered beyond that"
    elif any(_reaches_ends(targets, slices)):
        sign = "The CT ends on a slice of a target"
    else:
        return
    raise InputError(
        f"{sign}, so part of the CT may be missing. {_SEND_AGAIN} If it is whole, add an "
        "external contour."
    )
