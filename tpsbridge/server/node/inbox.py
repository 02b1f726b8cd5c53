"""What one host has stored for one protocol, and when a structure set is ready to be planned.

The folder is the only state, so it outlasts a restart. File names are hashes of UIDs.

    sets/SET              waits until it is planned
    unreleased/SET        marks one whose association has not ended in good order
    planned/SERIES/SET    waits again if it turns out to have been planned too soon
    ct/FRAME/SLICE        stays, for further sets on the same CT
    history/FRAME         how those slices came
    earlier/PATIENT/FILE  an RT Plan or RT Dose, which stays as long as its CT
"""

import shutil
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from tpsbridge.dicom.files import MOST_FILES, Listing, on_disk
from tpsbridge.dicom.read.contents import scan
from tpsbridge.dicom.read.pairing import candidate_pairings, frame_of, read_sets
from tpsbridge.dicom.read.patients import patient_id_of
from tpsbridge.dicom.read.structures import StructureSet
from tpsbridge.dicom.selection import Selection
from tpsbridge.dicom.values import reading, text
from tpsbridge.server.node.completeness import whole_ct
from tpsbridge.server.node.earlier import Needs, belonging, readable, stored
from tpsbridge.server.node.history import History, describe, hashed
from tpsbridge.storage import make_private, move_in
from tpsengine.errors import InputError, TooLargeError

_MOST_SETS = 1000
_OURS = "[!.]*"  # macOS puts files of its own in any folder that it shows
_RECENT_S = 60  # for which an association may belong to a CT that it has stored nothing of


@dataclass(frozen=True)
class Patience:
    """What a case waits for, and how long."""

    quiet_s: float
    settle_s: float
    wait_s: float
    needs: Needs = field(default_factory=Needs)  # by its protocol


@dataclass(eq=False)
class Transfer:
    """What one association has stored."""

    began_ns: int  # also its name
    frames: set[str] = field(default_factory=set)
    sets: set[str] = field(default_factory=set)
    patients: set[str] = field(default_factory=set)  # of its plans and doses
    corrected: set[str] = field(default_factory=set)  # series in which it replaced a slice


@dataclass(frozen=True)
class Candidate:
    """A structure set, with the CT that it had at one moment."""

    structure_set: Path
    received_ns: int  # tells this structure set from the same one sent again
    revision: int  # of the inbox, when it was examined
    patient: str = ""  # a hash, as are the next three
    frame: str = ""
    series: str = ""
    content: str = ""
    slices: tuple[Path, ...] = ()
    earlier: tuple[Path, ...] = ()  # plans and doses
    certain: bool = True  # that nothing further will come
    fault: str = ""  # what it waits for, if anything
    patient_id: str = ""
    label: str = ""


class Inbox:
    def __init__(self, folder: Path, most_bytes: int) -> None:
        self.folder, self._most_bytes = folder, most_bytes
        parts = [folder / name for name in ("sets", "unreleased", "planned", "ct", "history")]
        self._sets, self._unreleased, self._planned, self._frames, self._records = parts
        self._earlier = folder / "earlier"
        for one in (folder.parent, folder, *parts, self._earlier):
            one.mkdir(0o700, exist_ok=True)
            make_private(one)
        self.lock = threading.RLock()  # hold it to keep the files as they are
        self._touched_s, self._revision, self._began_ns = time.monotonic(), 0, 0
        self._changes: dict[str, int] = {}  # by frame or patient: the revision that last changed it
        self._open: set[Transfer] = set()
        self._examined: dict[Path, Candidate] = {}
        self._histories: dict[str, History] = {}
        self._sizes: dict[Path, dict[str, int]] = {}

    def begin(self) -> Transfer:
        with self.lock:
            self._began_ns = max(time.time_ns(), self._began_ns + 1)
            self._open.add(transfer := Transfer(self._began_ns))
            return transfer

    def end(self, transfer: Transfer, *, released: bool, lost_image: bool) -> None:
        """With `lost_image`, one was refused or came only in part."""
        with self.lock:
            self._open.discard(transfer)
            if transfer.frames or transfer.sets or lost_image:
                self._touch()
            if not transfer.sets:  # one that came just ahead of it was meant for this CT
                for series in transfer.corrected:
                    self._plan_again(series, transfer.began_ns - _RECENT_S * 10**9)
            if released and not lost_image:
                for frame in transfer.frames:
                    self._history(frame).end(transfer.began_ns)
                for name in transfer.sets - {name for one in self._open for name in one.sets}:
                    (self._unreleased / name).unlink(missing_ok=True)
            elif lost_image and not transfer.frames:  # some hosts send each slice on its own
                for frame, history in self._histories.items():
                    if transfer.began_ns - history.last_ns < _RECENT_S * 1e9:
                        self._changes[frame] = self._revision
                        history.lose_image()

    def add_set(self, finished: Path, uid: str, transfer: Transfer) -> None:
        name = hashed(uid)
        with self.lock:
            self._sizes.pop(self._sets, None)
            transfer.sets.add(name)
            (self._unreleased / name).touch(0o600)
            self._keep(finished, self._sets / name, _MOST_SETS)
            self.forget(name)

    def add_slice(self, finished: Path, uid: str, transfer: Transfer) -> None:
        frame, one = describe(finished, hashed(uid))
        with self.lock:
            history = self._history(frame)
            if not history.has_place(one):
                self._plan_again(one.series)
            elif history.held.get(one.name) != one:
                transfer.corrected.add(one.series)
            transfer.frames.add(frame)
            self._keep(finished, self._frames / frame / one.name, MOST_FILES)
            self._changes[frame] = self._revision
            history.add(one, transfer.began_ns, time.time_ns())

    def add_earlier(self, finished: Path, uid: str, transfer: Transfer) -> None:
        patient = stored(finished).patient
        with self.lock:
            transfer.patients.add(patient)
            self._keep(finished, self._earlier / patient / hashed(uid), _MOST_SETS)
            self._changes[patient] = self._revision

    def is_waiting(self, name: str) -> bool:
        return (self._sets / name).exists()

    def ready(self, patience: Patience) -> Iterator[Candidate]:
        """The structure sets that are complete, or that have waited in vain and are to fail."""
        with self.lock:
            waiting = sorted((path.stat().st_mtime_ns, path) for path in self._sets.glob(_OURS))
        for received_ns, path in waiting:
            waited_s = time.time() - received_ns / 1e9
            if time.monotonic() - self._touched_s < patience.quiet_s and waited_s < patience.wait_s:
                return
            with self.lock:
                if not path.exists():  # its patient was erased
                    continue
                found = self._as_it_stands(path, patience.needs)
                due = self.is_current(found) and self._if_due(found, patience)
            if due:
                yield due

    def waiting(self, needs: Needs) -> list[Candidate]:
        """The structure sets that have no job yet, and the CTs that have no structure set."""
        with self.lock:
            found = [self._as_it_stands(path, needs) for path in self._sets.glob(_OURS)]
            for folder in self._frames.glob(_OURS):
                history, first = self._history(folder.name), next(folder.glob(_OURS), None)
                is_wanted = any(one.frame == folder.name for one in found)
                if first and not is_wanted and history.is_unused:
                    fault = f"A structure set. The CT has {len(history.held)} slice(s) so far."
                    bare = Candidate(folder, history.last_ns, self._revision, fault=fault)
                    found.append(replace(bare, patient_id=_patient_id(first)))
            return found

    def erase(self, patient_id: str) -> int:
        """Delete a patient's files, and say how many there were."""
        with self.lock:
            places = self._sets, *self._planned.glob(_OURS), *self._frames.glob(_OURS)
            paths = [
                path for one in (*places, *self._earlier.glob(_OURS)) for path in one.glob(_OURS)
            ]
            own = [path for path in paths if _patient_id(path) == patient_id]
            for path in own:
                path.unlink()
                (self._unreleased / path.name).unlink(missing_ok=True)
            for folder in {path.parent for path in own} - {self._sets}:
                if not any(folder.glob(_OURS)):
                    shutil.rmtree(folder)
                    self._forget_frame(folder.name)
            self._sizes.clear()
            self._examined.clear()
            self._revision += 1
            self._changes[hashed(patient_id)] = self._revision
            return len(own)

    def _as_it_stands(self, path: Path, needs: Needs) -> Candidate:
        with self.lock:
            found = self._examined.get(path)
            if not found or found.revision != self._revision:
                found = self._examined[path] = self._examine(path)
            if not found.slices:
                return found
            every = readable((self._earlier / found.patient).glob(_OURS))
            used_ns = self._history(found.frame).used_ns(found.received_ns)
            own = belonging(every, path.name, found.frame, used_ns)
        return replace(
            found,
            earlier=tuple(one.path for one in own),
            certain=found.certain and needs == Needs(),
            fault=needs.lacking(own),
        )

    def is_current(self, found: Candidate) -> bool:
        """Whether nothing of its case has come since it was examined."""
        with self.lock:
            return (
                found.structure_set.exists()
                and found.structure_set.stat().st_mtime_ns == found.received_ns
                and self._changes.get(found.frame, 0) <= found.revision
                and self._changes.get(found.patient, 0) <= found.revision
            )

    def done(self, found: Candidate) -> None:
        """It has its job. The lock must be held from `is_current` until this."""
        path = found.structure_set
        with self.lock:
            self._examined.pop(path, None)
            if (self._frames / found.frame).is_dir() and found.frame:
                self._history(found.frame).use()
            if found.slices:
                (self._planned / found.series).mkdir(0o700, exist_ok=True)
                move_in(path, self._planned / found.series / path.name)
            else:
                path.unlink()
            (self._unreleased / path.name).unlink(missing_ok=True)

    def frames_with(self, name: str) -> set[str]:
        """Those that hold a slice."""
        return {folder.name for folder in self._frames.glob(_OURS) if (folder / name).exists()}

    def forget(self, name: str) -> None:
        """Delete a structure set that has been planned."""
        with self.lock:
            for path in list(self._planned.glob(f"*/{name}")):
                path.unlink()

    def drop_ct(self, frame: str, used_ns: int) -> None:
        """Delete a CT whose last job is gone. `used_ns` is when one was made of it."""
        with self.lock:
            self._drop_ct(frame, max(used_ns, self._history(frame).used_ns()))

    def expire(self, keep_s: float) -> None:
        before_ns = max(time.time_ns() - int(keep_s * 1e9), 0)
        with self.lock:
            for folder in list(self._frames.glob(_OURS)):
                self._drop_ct(folder.name, before_ns)
            for path in list(self._earlier.glob(f"*/{_OURS}")):
                if path.stat().st_mtime_ns < before_ns:
                    self._drop_earlier(path)

    def _drop_earlier(self, path: Path) -> None:
        path.unlink()
        self._sizes.pop(path.parent, None)
        if not any(path.parent.iterdir()):
            path.parent.rmdir()

    def _drop_ct(self, frame: str, before_ns: int) -> None:
        """Delete a CT, unless some of it has come since then or a structure set waits for it."""
        paths = list((self._frames / frame).glob(_OURS))
        if any(path.stat().st_mtime_ns > before_ns for path in paths):
            return
        if any(frame in one.frames for one in self._open):
            return
        if any(frame in _frames_of(_read_set(path)) for path in self._sets.glob(_OURS)):
            return
        for one in readable(self._earlier.glob(f"*/{_OURS}")):
            if one.frame == frame and one.received_ns <= before_ns:
                self._drop_earlier(one.path)
        for series in {one.series for one in self._history(frame).held.values()}:
            shutil.rmtree(self._planned / series, ignore_errors=True)
        shutil.rmtree(self._frames / frame, ignore_errors=True)
        self._forget_frame(frame)

    def _forget_frame(self, frame: str) -> None:
        (self._records / frame).unlink(missing_ok=True)
        self._histories.pop(frame, None)
        self._sizes.pop(self._frames / frame, None)
        self._revision += 1
        self._changes[frame] = self._revision

    def _plan_again(self, series: str, received_since_ns: int = 0) -> None:
        for path in list((self._planned / series).glob(_OURS)):
            if path.stat().st_mtime_ns >= received_since_ns:
                move_in(path, self._sets / path.name)

    def _touch(self) -> None:
        self._touched_s = time.monotonic()
        self._revision += 1

    def _history(self, frame: str) -> History:
        if frame not in self._histories:
            self._histories[frame] = History(self._records / frame, self._frames / frame)
        return self._histories[frame]

    def _keep(self, finished: Path, place: Path, most_files: int) -> None:
        folder = place.parent
        folder.mkdir(0o700, exist_ok=True)
        if folder not in self._sizes:
            self._sizes[folder] = {path.name: path.stat().st_size for path in folder.iterdir()}
        sizes = self._sizes[folder] | {place.name: finished.stat().st_size}
        if len(sizes) > most_files or sum(sizes.values()) > self._most_bytes:
            raise TooLargeError("More was stored for one case than the server's limits allow.")
        make_private(finished)
        move_in(finished, place)
        self._sizes[folder] = sizes
        self._touch()

    def _examine(self, path: Path) -> Candidate:
        """Under the lock, so that no file is replaced while it is read."""
        with self.lock:
            found = Candidate(path, path.stat().st_mtime_ns, self._revision)
            if not (structures := _read_set(path)):
                return found  # its job will say what is wrong with it
            frames = _frames_of(structures) or [""]
            frame = next((one for one in frames if (self._frames / one).exists()), frames[0])
            try:
                with reading("The case"):
                    patient_id = text(structures.instance.header, "PatientID")
                    found = replace(found, patient=hashed(patient_id), patient_id=patient_id)
                    found = replace(found, frame=frame, label=structures.label)
                    return self._with_ct(found, structures)
            except InputError as error:
                return replace(found, certain=False, fault=str(error))

    def _with_ct(self, found: Candidate, structures: StructureSet) -> Candidate:
        frames = _frames_of(structures)
        paths = {one.name: one for name in frames for one in (self._frames / name).glob(_OURS)}
        contents = scan(Listing([on_disk(one, name) for name, one in sorted(paths.items())], 0))
        (pairing,) = candidate_pairings(contents, [structures], Selection())
        history = self._history(frame := hashed(frame_of(pairing.series)))
        broke_off = (self._unreleased / found.structure_set.name).exists()
        ct = whole_ct(pairing, history, [found.received_ns] if broke_off else [])
        return replace(
            found,
            frame=frame,
            series=ct.series,
            content=hashed(*(name + history.held[name].content for name in sorted(ct.names))),
            slices=tuple(paths[name] for name in ct.names),
            certain=ct.certain,
        )

    def _if_due(self, found: Candidate, patience: Patience) -> Candidate | None:
        now_ns, name = time.time_ns(), found.structure_set.name
        times_ns = [path.stat().st_mtime_ns for path in found.earlier]
        still_s = (now_ns - max(found.received_ns, self._last_ns(found.frame), *times_ns)) / 1e9
        is_open = any(
            found.frame in one.frames or name in one.sets or found.patient in one.patients
            for one in self._open
        )
        if found.fault:
            if still_s < patience.wait_s:
                return None
            if is_open:
                return replace(found, fault="The planning system has not ended its association.")
            return found
        if found.certain:
            return None if is_open and still_s < patience.settle_s else found
        may_bring_more = any(
            not (one.frames or one.sets) and now_ns - one.began_ns < _RECENT_S * 1e9
            for one in self._open
        )
        return None if is_open or may_bring_more or still_s < patience.settle_s else found

    def _last_ns(self, frame: str) -> int:
        return self._histories[frame].last_ns if frame in self._histories else 0


def _patient_id(path: Path) -> str:
    return patient_id_of(on_disk(path, path.name))


def _read_set(path: Path) -> StructureSet | None:
    try:
        (structures,) = read_sets(scan(Listing([on_disk(path, path.name)], 0)), None)
    except (InputError, ValueError):
        return None
    return structures


def _frames_of(structures: StructureSet | None) -> list[str]:
    return sorted(map(hashed, structures.frame_uids)) if structures else []
