"""Whether the slices of a CT series make one whole volume, and on which grid."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from tpsbridge.dicom.read.contents import Instance
from tpsbridge.dicom.read.frames import Frame, planes_of, read_frames
from tpsbridge.dicom.read.structures import Roi
from tpsbridge.dicom.values import reading, text
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError, TooLargeError
from tpsengine.geometry.frames import PATIENT_POSITIONS, image_axes
from tpsengine.geometry.grid import Grid
from tpsengine.geometry.resampling import Planes
from tpsengine.notes import Caution

MOST_VOXELS = 1_000_000_000
_SAME_PLACE_MM = 0.01
_FINEST_GAP_MM = 0.5  # of a resampled series
_WIDEST_GAP_MM = 20.0


@dataclass(frozen=True)
class Stack:
    """The geometry of a series."""

    frames: list[Frame]  # one for each place, rising
    repeats: list[tuple[int, Frame]]  # further ones, which must hold the same pixels
    planes: Planes
    grid: Grid
    patient_position: str
    has_holes: bool  # which the structures share
    assumptions: tuple[str, ...]

    @property
    def uids(self) -> set[str]:
        return {f.instance.uid for f in [*self.frames, *(frame for _, frame in self.repeats)]}

    @property
    def slices_mm(self) -> float | FloatArray:
        """For `shape_from_loops`: the heights of axial slices, or else their usual spacing."""
        heights = self.planes.heights_mm
        return heights if self.planes.normal[2] > 1 - 1e-8 else float(np.median(np.diff(heights)))


def stack_slices(
    series: Sequence[Instance], referred_to: Collection[str] = (), rois: Sequence[Roi] = ()
) -> Stack:
    """`referred_to` has the UIDs of the images that the structures name.

    It settles repeats. If it is just these slices, they were contoured with any gap that they have.
    If it lacks none of them, the `rois` may show the same.
    """
    frames, notes = _parallel([f for one in series for f in read_frames(one, "CT slice")])
    normal = planes_of(frames).normal
    places: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: frame.corner_mm @ normal):
        if not places or (frame.corner_mm - places[-1][0].corner_mm) @ normal > _SAME_PLACE_MM:
            places.append([])
        places[-1].append(frame)
    if len(places) < 2:
        raise InputError("The CT series has only one slice. Export the whole series.")
    if len(places) < len(frames):
        notes.append(f"{len(frames) - len(places)} repeated CT slice(s) were ignored.")
    places = [[f for f in own if f.instance.uid in referred_to] or own for own in places]
    frames = [own[0] for own in places]
    planes = planes_of(frames)
    _require_straight(frames, planes)
    uids = {frame.instance.uid for frame in frames}
    as_contoured = uids == set(referred_to) and len(uids) == len(frames)
    # Anonymisers often break the references, and then only their count tells.
    lacks_none = len(referred_to) <= len(uids.intersection(referred_to) or uids)
    notes += (holes := _about_holes(frames, planes, as_contoured, rois if lacks_none else ()))
    grid = planes.own_grid()
    if grid is None:
        grid = planes.covering_grid(_FINEST_GAP_MM)
        size = " x ".join(f"{step:.3g}" for step in grid.spacing_mm)
        notes.append(f"The CT is {_irregularity(planes)}, and was resampled to {size} mm.")
    if (voxels := max(grid.size, len(frames) * planes.shape[0] * planes.shape[1])) > MOST_VOXELS:
        raise TooLargeError(
            f"The CT has {voxels:,} voxels, and the limit is {MOST_VOXELS:,}. Crop it."
        )
    repeats = [(place, frame) for place, own in enumerate(places) for frame in own[1:]]
    return Stack(frames, repeats, planes, grid, _position(frames, notes), bool(holes), tuple(notes))


def _parallel(frames: list[Frame]) -> tuple[list[Frame], list[str]]:
    """Without the few images in other planes that some scanners file in the series."""
    normals = np.array([planes_of([frame]).normal for frame in frames])
    across = np.abs(normals @ np.median(normals, axis=0)) < 0.5
    notes = []
    if 0 < across.sum() < len(frames) / 4:
        notes.append(f"{across.sum()} image(s) that lie across the CT's slices were ignored.")
        frames = [frame for frame, stray in zip(frames, across, strict=True) if not stray]
    usual = frames[len(frames) // 2]
    odd = [frame for frame in frames if not frame.lies_like(usual)]
    if odd:
        raise InputError(
            f"{(usual if len(odd) > len(frames) / 2 else odd[0]).where} differs from the others "
            "in size, pixel spacing or tilt. Export one series of parallel slices."
        )
    if min(usual.shape) < 2:
        raise InputError("The CT's Rows and Columns must be at least 2.")
    return frames, notes


def _require_straight(frames: list[Frame], planes: Planes) -> None:
    """A couch moves along a line, so a slice beside it has a wrong position."""
    heights = planes.heights_mm
    drift = np.median(np.diff(planes.corners_mm, axis=0) / np.diff(heights)[:, None], axis=0)
    starts = planes.corners_mm - np.outer(heights - heights[0], drift)
    beside = np.linalg.norm(starts - np.median(starts, axis=0), axis=1)
    if beside.max() > 0.25 + 0.02 * len(frames) * (np.linalg.norm(drift) > 1.0001):
        raise InputError(
            f"{frames[beside.argmax()].where} lies {beside.max():.3g} mm to the side of the "
            "others. Export one series of parallel slices."
        )


def _about_holes(
    frames: list[Frame], planes: Planes, as_contoured: bool, rois: Sequence[Roi]
) -> list[str]:
    heights = planes.heights_mm
    gaps, axis = np.diff(heights), "xyz"[planes.normal.argmax()]
    if not (holes := list(_holes(gaps, np.array([f.thickness_mm for f in frames])))):
        return []
    at, usual = holes[0]
    between = f"between {axis} = {heights[at]:g} and {heights[at + 1]:g} mm"
    drawn = [np.array([loop[0] @ planes.normal for loop in roi.loops]) for roi in rois if roi.loops]
    shared = as_contoured or all(_contours_share(n, step, heights, drawn) for n, step in holes)
    if shared and max(gaps[n] for n, _ in holes) <= _WIDEST_GAP_MM:
        note = (
            f"The CT has {len(holes)} gap(s) that its structure set shares, the first {between}. "
            "The CT numbers in them were interpolated."
        )
        return [Caution(note)]
    count = sum(round(gaps[n] / step) - 1 for n, step in holes)
    in_all = f" In all about {count} are missing, in {len(holes)} place(s)." if count > 1 else ""
    raise InputError(
        f"A CT slice is missing {between}: the others are {usual:g} mm apart.{in_all} "
        "Export the whole series again."
    )


def _contours_share(gap: int, step_mm: float, heights: FloatArray, drawn: list[FloatArray]) -> bool:
    """Whether no ROI is drawn in a gap, and one is on the two slices at each side of it.

    With fewer, it could have been drawn on every second slice. `drawn` has each ROI's heights.
    """
    low, high = heights[gap] + step_mm / 4, heights[gap + 1] - step_mm / 4
    if any(((own > low) & (own < high)).any() for own in drawn):
        return False
    beside = heights[max(gap - 1, 0) : gap + 3, None]
    return any((np.abs(own - beside).min(axis=1) <= step_mm / 4).all() for own in drawn)


def _holes(gaps: FloatArray, thicknesses: FloatArray) -> Iterator[tuple[int, float]]:
    """One or two wide gaps between narrow ones, with the narrow gap.

    A longer stretch, or one that thicker slices fill, was scanned that way.
    """
    steps = np.cumsum(np.append(0, np.abs(np.diff(np.log(gaps))) > 0.1))
    for _, members in groupby(range(len(gaps)), steps.__getitem__):
        run = list(members)
        gap, beside = (
            gaps[run[0]],
            gaps[[n for n in (run[0] - 1, run[-1] + 1) if 0 <= n < len(gaps)]],
        )
        own = thicknesses[run[0] : run[0] + 2]
        filled = own.max() > 1.2 * thicknesses.min() and own.mean() > 0.7 * gap
        if gap > _WIDEST_GAP_MM and gap > 1.75 * gaps.min():
            yield run[0], float(gaps.min())
        elif len(beside) and len(run) <= 2 and not filled:
            # A hole may lie beside another, and then the series' usual gap tells.
            usual = min(float(beside.max()), max(float(np.median(gaps)), float(beside.min())))
            if gap > 1.75 * usual and gap > beside.max():
                yield run[0], usual


def _irregularity(planes: Planes) -> str:
    gaps, found = np.diff(planes.heights_mm), []
    if planes.tilt_deg > 0.01:
        found.append(f"tilted by {planes.tilt_deg:.3g}°")
    if np.ptp(gaps) > 0.02:
        found.append(f"unevenly spaced, from {gaps.min():.3g} to {gaps.max():.3g} mm")
    return " and ".join(found) or "turned or sheared against the patient axes"


def _position(frames: list[Frame], notes: list[str]) -> str:
    headers = [frame.instance.header for frame in frames]
    with reading("The CT"):
        for keyword in ("FrameOfReferenceUID", "PatientID", "PatientPosition"):
            if len(found := {text(header, keyword) for header in headers} - {""}) > 1:
                raise InputError(f"The CT's slices differ in {keyword}. Export one series.")
    position = found.pop().upper() if found else ""
    if not position:
        steps = frames[0].steps_mm / np.linalg.norm(frames[0].steps_mm, axis=1)[:, None]
        position = max(PATIENT_POSITIONS, key=lambda name: (image_axes(name) * steps).sum())
        notes.append(
            Caution(f"The CT has no PatientPosition; {position} was taken from its orientation.")
        )
    if position not in PATIENT_POSITIONS:
        raise InputError(
            f'The patient position "{position[:16]}" is not supported. '
            f"Supported: {', '.join(PATIENT_POSITIONS)}."
        )
    return position
