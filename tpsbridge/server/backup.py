"""The data folder as it stands at one moment, while the server goes on."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tpsbridge.server import registry
from tpsbridge.server.jobs.tries import MARKS
from tpsbridge.server.service import Service
from tpsbridge.server.store import AUDIT_LOG, Case, Job
from tpsbridge.storage import link_or_copy


@contextmanager
def frozen_copy(service: Service) -> Iterator[Path]:
    """Files that never change in place are linked, so the server is held up only for a moment."""
    store = service.store
    with store.scratch() as copy:
        copy.mkdir()
        with ExitStack() as locks:
            inboxes = service.inboxes()
            for lock in (*(one.lock for one in inboxes), store.lock):  # in the node's order
                locks.enter_context(lock)
            store.copy_database(copy)
            places = [store.path(Case, case.id) for case in store.select(Case)]
            places += [store.path(Job, job.id) for job in store.select(Job)]
            for path in _files([*places, *(one.folder for one in inboxes)]):
                if not path.match(MARKS):  # a running job has not crashed
                    _take(path, copy / path.relative_to(store.root), path.parent.name != "history")
        for path in _files([store.root / name for name in (AUDIT_LOG, *registry.FOLDERS.values())]):
            _take(path, copy / path.relative_to(store.root), is_fixed=False)
        yield copy


def _files(places: list[Path]) -> Iterator[Path]:
    return (path for place in places for path in (place, *place.rglob("*")) if path.is_file())


def _take(path: Path, place: Path, is_fixed: bool) -> None:
    place.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileNotFoundError):  # a mark of a delivery that has just moved on
        (link_or_copy if is_fixed else shutil.copy2)(path, place)
