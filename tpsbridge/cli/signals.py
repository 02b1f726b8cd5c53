"""A cluster ends a job with SIGTERM, and a Pareto search should keep what it has found."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from tpsengine.progress import SEARCHING_FRONT, Progress


@contextmanager
def keeping_the_front(progress: Progress) -> Iterator[Progress]:
    """The signal acts as Ctrl-C until the search is over, and then lets the front be written."""
    searched = False

    def watched(stage: str, done: float) -> None:
        nonlocal searched
        if searched and stage != SEARCHING_FRONT:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        searched |= stage == SEARCHING_FRONT
        progress(stage, done)

    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield watched
    finally:
        signal.signal(signal.SIGTERM, before)
