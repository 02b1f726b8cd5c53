"""Where in an inbox a job came from. Its request ID holds that."""

import zipfile
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path

from tpsbridge.server.node.history import hashed
from tpsbridge.server.node.inbox import Inbox
from tpsbridge.server.store import Case, Job, Store


@dataclass(frozen=True)
class Origin:
    """All but the title are hashes. Jobs of release 0.1 have only the first two."""

    called: str
    sending: str  # differs whenever the structure set is sent again, or its CT changes
    patient: str = ""
    frame: str = ""
    structure_set: str = ""

    @property
    def request_id(self) -> str:
        return "\\".join(astuple(self))


def origin_of(job: Job) -> Origin:
    return Origin(*job.request_id.split("\\"))


def inbox_folder(store: Store, host: str, called: str) -> Path:
    return store.root / "inbox" / hashed(host, called)


def drop_inputs(store: Store, inbox: Inbox, deleted: Job) -> None:
    """Delete what the node kept for a deleted job, unless another job is of the same CT."""
    origin, frames = origin_of(deleted), _frames(store, inbox, deleted)
    others = store.select(Job, "host = ?", deleted.host)
    others = [job for job in others if origin_of(job).called == origin.called]
    if origin.structure_set not in {"", *(origin_of(job).structure_set for job in others)}:
        inbox.forget(origin.structure_set)
    for frame in frames.difference(*(_frames(store, inbox, job) for job in others)):
        inbox.drop_ct(frame, deleted.created_ns)


def drop_unattended(store: Store, deleted: Job) -> None:
    """As `drop_inputs`, for an inbox that no running node looks after."""
    if (folder := inbox_folder(store, deleted.host, deleted.called)).is_dir():
        drop_inputs(store, Inbox(folder, most_bytes=0), deleted)


def _frames(store: Store, inbox: Inbox, job: Job) -> set[str]:
    if frame := origin_of(job).frame:
        return {frame}
    # A case's slices have the names that they have in the inbox.
    with (
        suppress(OSError, zipfile.BadZipFile),
        zipfile.ZipFile(store.path(Case, job.case_id)) as case,
    ):
        return inbox.frames_with(case.namelist()[-1])
    return set()
