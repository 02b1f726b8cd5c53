"""Marks in a job's folder that count how often the job may have killed the server.

A job runs in a process of its own, so it can do that only by using up the memory. Other deaths of
the server are not held against it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tpsbridge.storage import sync
from tpsbridge.workers import Worker, WorkerError
from tpsengine.memory import available_bytes

MARKS = "started-*"
_MOST_CRASHES = 10
_WATCH_S = 0.1


def is_last_try(job_folder: Path) -> bool:
    return _crashes(job_folder) >= _MOST_CRASHES - 1


@contextmanager
def counted(job_folder: Path, worker: Worker) -> Iterator[None]:
    """Leave a mark if the server dies within this, once the worker has more memory than is free."""
    if (crashes := _crashes(job_folder)) >= _MOST_CRASHES:
        raise WorkerError(
            f"The server died {crashes} times while it ran this job, so the job is not run "
            "again. It may need more memory than the server has."
        )
    mark, ended = job_folder / MARKS.replace("*", str(crashes + 1)), threading.Event()

    def watch() -> None:
        while not ended.wait(_WATCH_S):
            with suppress(OSError, psutil.Error):
                if (pid := worker.pid) and psutil.Process(
                    pid
                ).memory_info().rss > available_bytes():
                    mark.touch(0o600)
                    sync(job_folder)
                    return

    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
        with suppress(OSError):
            mark.unlink()


def _crashes(job_folder: Path) -> int:
    return len(list(job_folder.glob(MARKS)))
