"""What one host has stored for one protocol, and when a structure set has all of its CT.

The folder is the only state, so it outlasts a restart. File names are hashes of UIDs.
"""

import hashlib
import shutil
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tpsbridge.dicom.contents import scan
from tpsbridge.dicom.files import MOST_FILES, Listing, on_disk
from tpsbridge.dicom.pairing import Pairing, absent_images, candidate_pairings, read_sets
from tpsbridge.dicom.selection import Selection
from tpsbridge.dicom.stack import stack_slices
from tpsbridge.dicom.values import text
from tpsbridge.storage import move_in
from tpsengine.errors import InputError, TooLargeError

_MOST_SETS = 1000


def hashed(*names: str) -> str:
    return hashlib.sha256("\\".join(names).encode(errors="replace")).hexdigest()[:32]


@dataclass(frozen=True)
class Ready:
    structure_set: Path
    slices: list[Path]
    received_ns: int  # tells this structure set from the same one sent again
    fault: str  # what it has waited for in vain, if anything


class Inbox:
    """sets/UID waits until it is planned. ct/FRAME/UID stays, for further sets on the same CT."""

    def __init__(self, folder: Path, most_bytes: int) -> None:
        self.folder = folder
        self._sets, self._frames, self._most_bytes = folder / "sets", folder / "ct", most_bytes
        self._sets.mkdir(parents=True, exist_ok=True)
        self._frames.mkdir(exist_ok=True)
        self._lock = threading.Lock()
        self._touched_s = time.monotonic()
        self._examined: dict[Path, float] = {}  # incomplete sets, and `_touched_s` at the time
        self._sizes: dict[Path, dict[str, int]] = {}

    def add(self, finished: Path, uid: str, frame_uid: str | None) -> None:
        """A CT slice has a `frame_uid`, and a structure set has None."""
        folder = self._sets if frame_uid is None else self._frames / hashed(frame_uid)
        with self._lock:
            folder.mkdir(exist_ok=True)
            if folder not in self._sizes or frame_uid is None:
                self._sizes[folder] = {path.name: path.stat().st_size for path in folder.iterdir()}
            sizes = self._sizes[folder] | {hashed(uid): finished.stat().st_size}
            if (
                len(sizes) > (_MOST_SETS if frame_uid is None else MOST_FILES)
                or sum(sizes.values()) > self._most_bytes
            ):
                raise TooLargeError("More was stored for one case than the server's limits allow.")
            move_in(finished, folder / hashed(uid))
            self._sizes[folder], self._touched_s = sizes, time.monotonic()

    def ready(self, quiet_s: float, wait_s: float) -> Iterator[Ready]:
        """The structure sets that are complete, or that have waited in vain and are to fail."""
        for path in sorted(self._sets.iterdir(), key=lambda path: path.stat().st_mtime_ns):
            touched_s, received = self._touched_s, path.stat()
            overdue = time.time() - received.st_mtime > wait_s
            if time.monotonic() - touched_s < quiet_s and not overdue:
                return
            if overdue or self._examined.get(path) != touched_s:
                slices, fault = self._its_ct(path)
                if overdue or (not fault and self._touched_s == touched_s):
                    yield Ready(path, slices, received.st_mtime_ns, fault)
                else:
                    self._examined[path] = touched_s

    def done(self, ready: Ready) -> None:
        with self._lock:
            if ready.structure_set.stat().st_mtime_ns == ready.received_ns:
                ready.structure_set.unlink()
            self._examined.pop(ready.structure_set, None)

    def _its_ct(self, path: Path) -> tuple[list[Path], str]:
        """The slices that belong to a structure set, or else what is still missing."""
        try:
            (structures,) = read_sets(scan(Listing([on_disk(path, path.name)], 0)), None)
        except (InputError, ValueError):
            return [], ""  # its job will say what is wrong with it
        frames = (self._frames / hashed(uid) for uid in structures.frame_uids)
        paths = {one.name: one for frame in frames for one in frame.glob("*")}
        contents = scan(Listing([on_disk(one, name) for name, one in sorted(paths.items())], 0))
        try:
            (pairing,) = candidate_pairings(contents, [structures], Selection())
            _require_whole(pairing)
        except InputError as error:
            return [], str(error)
        return [paths[one.file.name] for one in pairing.series], ""

    def expire(self, keep_s: float) -> None:
        with self._lock:
            for folder in self._frames.iterdir():
                if time.time() - folder.stat().st_mtime > keep_s and not any(self._sets.iterdir()):
                    shutil.rmtree(folder)
                    self._sizes.pop(folder, None)


def _require_whole(pairing: Pairing) -> None:
    """Stricter than reading a folder, since no person chose these files or reads the notes."""
    structures = pairing.structure_set
    if len({text(one.header, "PatientID") for one in (structures.instance, *pairing.series)}) > 1:
        raise InputError(
            "The structure set and the CT in its frame of reference differ in PatientID."
        )
    if structures.series_uids and not pairing.by_reference:
        raise InputError("The CT series that the structure set refers to has not come.")
    wanted, present = structures.image_uids, {one.uid for one in pairing.series}
    if wanted == present:
        return
    if absent := absent_images(stack := stack_slices(pairing.series, wanted), structures):
        raise InputError(f"{absent} image(s) that the structure set refers to have not come.")
    (_, _, low), (_, _, high) = stack.grid.bounds_mm
    if any(
        not low - 0.01 <= loop[0, 2] <= high + 0.01 for roi in structures.rois for loop in roi.loops
    ):
        raise InputError("The CT does not reach over all of the contours.")
