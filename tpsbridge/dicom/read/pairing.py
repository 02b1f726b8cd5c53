"""Which structures belong to which CT series, or to a dose. Never pick among equals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tpsbridge.dicom.read.contents import Contents, Instance
from tpsbridge.dicom.read.segmentation import merged, segmentation_outline, with_contours
from tpsbridge.dicom.read.stack import Stack
from tpsbridge.dicom.read.structures import StructureSet, read_structure_set
from tpsbridge.dicom.selection import Selection, option
from tpsbridge.dicom.values import reading, text
from tpsengine.errors import InputError


@dataclass(frozen=True)
class Pairing:
    structure_set: StructureSet
    series: list[Instance]
    by_reference: bool
    same_frame: bool


def read_sets(contents: Contents, wanted: str | None) -> list[StructureSet]:
    """The structure sets and segmentations that go by a name. The latter have no contours yet."""
    with reading("A structure set"):
        labels = {one: text(one.header, "StructureSetLabel") for one in contents.structure_sets}
    outlines = {one: segmentation_outline(one) for one in contents.segmentations}
    labels |= {one: outline.label for one, outline in outlines.items()}
    named = [one for one, label in labels.items() if wanted in (None, label, one.uid)] or [
        one for one, label in labels.items() if _loosely(label) == _loosely(wanted or "")
    ]
    if not (wanted and named):
        contents.require_whole("RTSTRUCT", "SEG")
    if labels and not named:
        choices = ", ".join(f'"{label}" ({one.uid})' for one, label in labels.items())
        raise InputError(f'The case has no structure set "{wanted}". It has: {choices}.')
    sets: list[StructureSet] = []
    for one in (outlines.get(instance) or read_structure_set(instance) for instance in named):
        if not any(_same_set(one, other) for other in sets):
            sets.append(one)
    return sets


def _loosely(name: str) -> str:
    return "".join(name.split()).casefold()


def _same_set(a: StructureSet, b: StructureSet) -> bool:
    """One object, saved twice in different ways."""
    if a.instance.uid != b.instance.uid or len(a.rois) != len(b.rois):
        return False
    return all(
        (p.name, p.kind, p.properties, len(p.loops)) == (q.name, q.kind, q.properties, len(q.loops))
        and all(map(np.array_equal, p.loops, q.loops))
        for p, q in zip(a.rois, b.rois, strict=True)
    )


def only_set(fitting: Sequence[StructureSet]) -> StructureSet:
    """The one set, with its contours. Segmentations with no name in common count as one."""
    names = [_loosely(roi.name) for one in fitting for roi in one.rois]
    if all(one.segmentation_uids for one in fitting) and (
        len(fitting) == 1 or len(set(names)) == len(names)
    ):
        return merged([with_contours(one) for one in fitting])
    if len(fitting) > 1:
        raise InputError(
            f"Several structure sets fit: {', '.join(map(str, fitting))}. "
            f"Pick one by its label or UID with {option('structure_set')}."
        )
    return fitting[0]


def no_structures(contents: Contents) -> InputError:
    return InputError(
        f"The case has no RT Structure Set and no SEG. Export one.{_damaged(contents)}"
    )


def other_frame(sets: Sequence[StructureSet], what: str) -> InputError:
    return InputError(
        f"{what} a frame of reference with structure set {', '.join(map(str, sets))}. "
        "Export what it was drawn on. If you know that their coordinates agree, accept that with "
        f"{option('accept_other_frame')}."
    )


def in_frame(structures: StructureSet, frame_uid: str, accept: bool) -> StructureSet:
    """Without the contours of another frame of reference, unless they are accepted."""
    foreign = [roi for roi in structures.rois if roi.loops and roi.frame_uid not in ("", frame_uid)]
    if accept and (foreign or frame_uid not in structures.frame_uids):
        note = (
            "The structures are in another frame of reference. As asked, their coordinates were "
            "taken as they stand, with no registration."
        )
        return replace(structures, assumptions=(*structures.assumptions, note))
    fault = "is drawn in another frame of reference"
    rois = (replace(r, loops=(), fault=fault) if r in foreign else r for r in structures.rois)
    return replace(structures, rois=tuple(rois))


def candidate_pairings(
    contents: Contents, sets: Sequence[StructureSet], selection: Selection
) -> list[Pairing]:
    """Follow the references, or else the frame of reference. They all have the same series."""
    series = _named_series(contents, selection.ct_series)
    if not sets:
        raise no_structures(contents)
    pairings = best(
        [p for one in sets for p in pairings_of(one, series, selection.accept_other_frame)]
    )
    if not pairings:
        raise other_frame(sets, "No CT series shares")
    if len({id(pairing.series) for pairing in pairings}) > 1:
        fitting = list(dict.fromkeys(pairing.structure_set for pairing in pairings))
        listed = ", ".join(dict.fromkeys(_describe(pairing.series) for pairing in pairings))
        if len(fitting) == 1:
            raise InputError(
                f"Structure set {fitting[0]} fits several CT series, and its references do not "
                f"tell them apart: {listed}. Pick one with {option('ct_series')}."
            )
        raise InputError(
            f"Several structure sets fit: {', '.join(map(str, fitting))}, on the CT series "
            f"{listed}. Pick with {option('structure_set')} or {option('ct_series')}."
        )
    return [
        replace(one, structure_set=on_series(one.structure_set, one.series)) for one in pairings
    ]


def only_series(contents: Contents, selection: Selection) -> list[Instance]:
    """For a case with no structures."""
    contents.require_whole("RTSTRUCT", "SEG")
    first, *others = _named_series(contents, selection.ct_series).values()
    if others:
        raise InputError(
            f"The case has several CT series, and no structure set to tell which to use: "
            f"{', '.join(map(_describe, [first, *others]))}. Pick one with {option('ct_series')}."
        )
    return first


def on_series(structures: StructureSet, series: Sequence[Instance]) -> StructureSet:
    """Without its references to the images of other series, such as a PET's or another CT's."""
    lists, present = structures.images_by_series, {one.uid for one in series}
    if len(lists) < 2:
        return structures
    uid = _series_names(series)[0]
    own = [images for key, images in lists.items() if key == uid or images & present]
    # Where an anonymiser broke the references, only their count tells.
    filled = filter(None, lists.values())
    own = own or [min(filled, key=lambda images: abs(len(images) - len(present)))]
    return replace(structures, image_uids=frozenset().union(*own))


def choose_pairing(contents: Contents, selection: Selection) -> Pairing:
    pairings = candidate_pairings(contents, read_sets(contents, selection.structure_set), selection)
    structures = only_set([pairing.structure_set for pairing in pairings])
    frame_uid = frame_of(pairings[0].series)
    return replace(
        pairings[0], structure_set=in_frame(structures, frame_uid, selection.accept_other_frame)
    )


def frame_of(series: Sequence[Instance]) -> str:
    return next(filter(None, (text(one.header, "FrameOfReferenceUID") for one in series)), "")


def pairings_of(
    structures: StructureSet, ct_series: dict[str, list[Instance]], any_frame: bool = False
) -> list[Pairing]:
    """A set that names no frame of reference has only its references."""
    found = []
    for uid, series in ct_series.items():
        named = uid in structures.series_uids or any(o.uid in structures.image_uids for o in series)
        same = frame_of(series) in structures.frame_uids or (named and not structures.frame_uids)
        if same or any_frame:
            by_reference = named and not drawn_on_another(structures, series)
            found.append(Pairing(structures, series, by_reference, same))
    return found


def drawn_on_another(structures: StructureSet, series: Sequence[Instance]) -> bool:
    """Whether the set lists this series and another, and its contours name only the other."""
    present, contoured = {one.uid for one in series}, structures.contoured_uids
    if contoured & present or len(lists := structures.images_by_series) < 2:
        return False
    uid = _series_names(series)[0]
    own = {key for key, images in lists.items() if key == uid or images & present}
    drawn_on = {key for key, images in lists.items() if images & contoured}
    return bool(own and drawn_on) and own.isdisjoint(drawn_on)


def best(pairings: Sequence[Pairing]) -> list[Pairing]:
    rank = max(((one.same_frame, one.by_reference) for one in pairings), default=None)
    return [one for one in pairings if (one.same_frame, one.by_reference) == rank]


def _series_names(series: Sequence[Instance]) -> list[str]:
    with reading("A CT series"):
        return [
            text(series[0].header, f"Series{k}") for k in ("InstanceUID", "Number", "Description")
        ]


def _describe(series: Sequence[Instance]) -> str:
    uid, number, description = _series_names(series)
    return f'"{description}" (number {number or "none"}, {len(series)} files, {uid})'


def _named_series(contents: Contents, wanted: str | None) -> dict[str, list[Instance]]:
    contents.require_whole("CT")
    if not (ct_series := contents.ct_series):
        raise InputError(
            f"The case has no CT images. Export the CT with its structure set.{_damaged(contents)}"
        )
    named = {
        uid: series
        for uid, series in ct_series.items()
        if wanted is None or _loosely(wanted) in map(_loosely, _series_names(series))
    }
    if not named:
        choices = ", ".join(map(_describe, ct_series.values()))
        raise InputError(f'The case has no CT series "{wanted}". It has: {choices}.')
    return named


def _damaged(contents: Contents) -> str:
    names = list(contents.unreadable)[:5]
    return f" Damaged or encrypted files: {', '.join(names)}." if names else ""


def absent_images(stack: Stack, structures: StructureSet) -> int:
    """How many of the images that the structures refer to are not in the case.

    Slices missing from an end, or every second one of a stretch, leave no telling gap. If an ROI
    is drawn where they were, that is an error.
    """
    present = stack.uids
    if len(stack.frames) > len(present):  # multi-frame images, perhaps made from those referred to
        present = set(map(str, range(len(stack.frames))))
    # Anonymisers often break the references, and then only their count tells.
    absent = max(len(structures.image_uids) - len(structures.image_uids & present or present), 0)
    heights, normal = stack.planes.heights_mm, stack.planes.normal
    gaps = np.diff(heights)
    if absent:
        why = f"the structure set refers to {absent} image(s) that the case lacks"
    elif stack.has_holes:
        why = "the slices beside it are further apart than the others"
    else:
        return 0
    # A couch is often drawn past the ends of the CT.
    for roi in (roi for roi in structures.rois if roi.kind not in ("SUPPORT", "FIXATION")):
        drawn = np.array([loop[0] @ normal for loop in roi.loops])
        apart = np.abs(drawn[:, None] - heights).min(axis=1, initial=np.inf)
        beyond = (drawn < heights[0] - gaps[0] / 2 - 0.01) | (
            drawn > heights[-1] + gaps[-1] / 2 + 0.01
        )
        if (lost := np.where(beyond, absent > 0, apart > 0.9 * gaps.min())).any():
            raise InputError(
                f'A CT slice is missing at z = {drawn[lost][0]:g} mm: ROI "{roi.name}" is drawn '
                f"there, and {why}. Export the whole series again."
            )
    return absent
