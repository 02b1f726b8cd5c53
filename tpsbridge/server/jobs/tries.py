"""Marks in a job's folder that count how often the server died while the job ran."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tpsbridge.storage import sync
from tpsbridge.workers import WorkerError

MARKS = "started-*"
_MOST_CRASHES = 10  # enough that a run of unrelated crashes or power cuts fails no job


def is_last_try(job_folder: Path) -> bool:
    return _crashes(job_folder) >= _MOST_CRASHES - 1


@contextmanager
def counted(job_folder: Path) -> Iterator[None]:
    """Leave a mark if the server dies within this."""
    if (crashes := _crashes(job_folder)) >= _MOST_CRASHES:
        raise WorkerError(
            f"The server died {crashes} times while it ran this job, so the job is not run "
            "again. It may need more memory than the server has."
        )
    mark = job_folder / MARKS.replace("*", str(crashes + 1))
    mark.touch(0o600)
    sync(job_folder)
    try:
        yield
    finally:
        with suppress(OSError):
            mark.unlink()


def _crashes(job_folder: Path) -> int:
    return len(list(job_folder.glob(MARKS)))
