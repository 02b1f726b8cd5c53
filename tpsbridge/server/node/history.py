"""How the CT slices of one frame of reference came: in which association, and how that ended.

DICOM does not say when a series is whole, or that one sent again replaces the first. This record
tells both as far as they can be told. It is a file of JSON lines beside the slices.
"""

import hashlib
import json
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tpsbridge.dicom.values import items, numbers, read_dataset, reading, text
from tpsbridge.storage import open_private
from tpsengine.errors import InputError

FORMAT_VERSION = 1
_UNRECORDED = 0  # the association of slices in a folder that has no record
_CONTENT = (
    "PatientID",
    "PatientPosition",
    "ImageOrientationPatient",
    "PixelSpacing",
    "RescaleIntercept",
    "RescaleSlope",
)


def hashed(*names: str) -> str:
    return hashlib.sha256("\\".join(names).encode(errors="replace")).hexdigest()[:32]


@dataclass(frozen=True)
class Slice:
    """Each field is a hash."""

    name: str  # of its file, from its UID
    series: str
    place: str
    content: str


@dataclass(frozen=True)
class Arrival:
    slice: Slice
    association: int  # when that began, in ns
    time_ns: int


Version = dict[str, Arrival]  # a series as it was sent once, by the slices' names


def describe(path: Path, name: str) -> tuple[str, Slice]:
    """A CT file's frame of reference, as a hash, and what tells the file from others."""
    with reading("A stored CT slice"), path.open("rb") as file:
        dataset = read_dataset(file, pixels=True)
        groups = items(dataset, "PerFrameFunctionalGroupsSequence")[:1]
        planes = [plane for group in groups for plane in items(group, "PlanePositionSequence")]
        place = name
        with suppress(InputError):  # then reading the case will say so
            corner_mm = numbers(planes[0] if planes else dataset, "ImagePositionPatient", "", 3)
            place = hashed(*(str(round(100 * value)) for value in corner_mm))
        pixels = hashlib.sha256(dataset.get("PixelData") or b"").hexdigest()
        content = hashed(place, pixels, *(text(dataset, keyword) for keyword in _CONTENT))
        series = hashed(text(dataset, "SeriesInstanceUID"))
        return hashed(text(dataset, "FrameOfReferenceUID")), Slice(name, series, place, content)


class History:
    def __init__(self, file: Path, slices: Path) -> None:
        self._file = file
        self.arrivals: list[Arrival] = []
        self.held: dict[str, Slice] = {}  # what each file is now
        self._whole = {_UNRECORDED}  # the associations that ended in good order
        self._losses: list[int] = []  # when an image was lost that may belong here
        self._uses_ns: list[int] = []  # when jobs were made of them
        recorded = file.exists()
        for line in file.read_bytes().splitlines() if recorded else ():
            with suppress(ValueError):  # cut short by a crash
                self._apply(json.loads(line))
        for path in sorted(slices.glob("[!.]*"), key=lambda path: path.stat().st_mtime_ns):
            with suppress(InputError):
                _, found = describe(path, path.name)
                if self.held.get(path.name) != found:  # a crash came between the file and its line
                    time_ns = path.stat().st_mtime_ns
                    self.add(found, time_ns if recorded else _UNRECORDED, time_ns)

    @property
    def last_ns(self) -> int:
        return self.arrivals[-1].time_ns if self.arrivals else 0

    @property
    def is_unused(self) -> bool:
        """Whether a slice has come since its last job. Release 0.1 kept no record of either."""
        last = self.arrivals[-1:]
        return any(one.association != _UNRECORDED and one.time_ns > self.used_ns() for one in last)

    def used_ns(self, before_ns: float = math.inf) -> int:
        """When a job was last made of them."""
        return max((one for one in self._uses_ns if one < before_ns), default=0)

    def has_place(self, one: Slice) -> bool:
        return any((one.series, one.place) == (own.series, own.place) for own in self.held.values())

    def add(self, one: Slice, association: int, time_ns: int) -> None:
        self._record({"slice": asdict(one), "association": association, "time_ns": time_ns})

    def end(self, association: int) -> None:
        """It was released, and all that it sent was stored."""
        self._record({"released": association})

    def use(self) -> None:
        self._record({"used_ns": time.time_ns()})

    def lose_image(self) -> None:
        self._record({"lost_ns": time.time_ns()})

    def versions(self, series: str) -> list[Version]:
        """Each sending of a series that differs from the one before, oldest first.

        One begins with a slice that takes another's UID or place. Of the slices before it, it keeps
        those that came in the same association, or have just been sent again unchanged.
        """
        earlier: list[Version] = []
        current: Version = {}
        places: dict[str, Arrival] = {}
        unchanged: set[str] = set()
        for new in self._of(series):
            name, old = new.slice.name, current.get(new.slice.name)
            beside = places.get(new.slice.place)
            # Within one association, two slices at one place are the series' own repeats.
            if not old and beside and beside.association != new.association:
                old = beside
            if old and old.slice == new.slice:
                unchanged.add(name)
                if len(unchanged) == len(current):
                    unchanged.clear()
            elif old:
                earlier.append(current)
                unchanged.discard(old.slice.name)
                current = {
                    key: one
                    for key, one in current.items()
                    if key in unchanged or one.association == new.association != old.association
                }
                places, unchanged = {one.slice.place: one for one in current.values()}, set()
            current[name] = places[new.slice.place] = new
        return [*earlier, current]

    def is_cut_short(self, series: str, version: Version, other_cuts_ns: Sequence[int]) -> bool:
        """Whether a transfer broke off, and no later one has gone further or sent it all again."""
        arrivals = self._of(series)
        cuts_ns = [one.time_ns for one in arrivals if one.association not in self._whole]
        if not (cuts_ns := [*cuts_ns, *self._losses, *other_cuts_ns]):
            return False
        cut_ns = max(cuts_ns)
        before = {one.slice.place for one in arrivals if one.time_ns <= cut_ns}
        after = {one.slice.place for one in arrivals if one.association > cut_ns}
        fresh = {one.slice.place for one in version.values()} - before
        return not (after & fresh or after >= {one.slice.place for one in version.values()})

    def _of(self, series: str) -> list[Arrival]:
        return [one for one in self.arrivals if one.slice.series == series]

    def _record(self, entry: dict[str, Any]) -> None:
        """Not flushed to the disk: a lost line only makes its association count as cut short."""
        self._apply(entry)
        with open(self._file, "a", encoding="ascii", opener=open_private) as file:
            file.write("\n" + json.dumps({"version": FORMAT_VERSION} | entry))

    def _apply(self, entry: dict[str, Any]) -> None:
        if "released" in entry:
            self._whole.add(entry["released"])
        elif "used_ns" in entry:
            self._uses_ns.append(entry["used_ns"])
        elif "lost_ns" in entry:
            self._losses.append(entry["lost_ns"])
        else:
            one = Slice(**entry["slice"])
            self.arrivals.append(Arrival(one, entry["association"], entry["time_ns"]))
            self.held[one.name] = one
