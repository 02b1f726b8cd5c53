"""The RT Plans and RT Doses that a host has stored, and which of them go with a structure set."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from pydicom.uid import RTDoseStorage

from tpsbridge.dicom.values import items, read_dataset, reading, text
from tpsbridge.server.node.history import hashed
from tpsengine.errors import InputError

_REFERENCES = "ReferencedStructureSetSequence", "ReferencedRTPlanSequence"


@dataclass(frozen=True)
class Stored:
    """Its names are hashes."""

    path: Path
    received_ns: int
    is_dose: bool
    name: str
    patient: str
    frame: str  # empty if it states none
    refers_to: frozenset[str]


@dataclass(frozen=True)
class Needs:
    """What a protocol takes of a previous plan."""

    plan: bool = False
    dose: bool = False

    def lacking(self, found: Sequence[Stored]) -> str:
        kinds = ["RT Plan"] * (self.plan and all(one.is_dose for one in found))
        kinds += ["RT Dose"] * (self.dose and not any(one.is_dose for one in found))
        what = " and ".join(kinds)
        return what and f"The protocol's \"previous\" needs the case's {what}, which did not come."


def stored(path: Path) -> Stored:
    return _stored(path, path.stat().st_mtime_ns)


def readable(paths: Iterable[Path]) -> list[Stored]:
    found = []
    for path in sorted(paths):
        with suppress(InputError):
            found.append(stored(path))
    return found


@lru_cache(4096)
def _stored(path: Path, received_ns: int) -> Stored:
    with reading("A stored plan or dose"), path.open("rb") as file:
        header = read_dataset(file, pixels=False)
        named = (one for keyword in _REFERENCES for one in items(header, keyword))
        frame = text(header, "FrameOfReferenceUID")
        return Stored(
            path,
            received_ns,
            is_dose=text(header, "SOPClassUID") == RTDoseStorage,
            name=hashed(text(header, "SOPInstanceUID")),
            patient=hashed(text(header, "PatientID")),
            frame=frame and hashed(frame),
            refers_to=frozenset(hashed(text(one, "ReferencedSOPInstanceUID")) for one in named),
        )


def belonging(
    every: Sequence[Stored], structure_set: str, frame: str, used_ns: int
) -> list[Stored]:
    """Of one patient's. `used_ns` is when a job was last made on the CT before the set came.

    What came before that counts only if it refers to this structure set or its plan, and nothing
    that does so too has come in its place. Any doubt is left to `previous`, which refuses it.
    """

    def fresh(some: Iterable[Stored]) -> list[Stored]:
        return [one for one in some if one.received_ns > used_ns]

    def chosen(some: list[Stored], owners: set[str], others: Iterable[Stored]) -> list[Stored]:
        own = [one for one in some if one.refers_to & owners]
        beside = fresh(one for one in others if one.frame == frame and one not in own)
        return fresh(own) or own + beside

    held = [one for one in every if not one.is_dose]
    doses, names = [one for one in every if one.is_dose], {one.name for one in held}
    plans = chosen(held, {structure_set}, held)
    unclaimed = [one for one in doses if not one.refers_to & names]
    owners = {one.name for one in plans} or {structure_set}
    return [*plans, *chosen(doses, owners, unclaimed)]
