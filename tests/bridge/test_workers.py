import os
from contextlib import closing

import pytest

from tpsbridge import workers
from tpsbridge.workers import Worker, WorkerError


class Running:
    """Arrives in the worker as a function that evaluates an expression."""

    def __init__(self, expression):
        self.expression = expression

    def __reduce__(self):
        return eval, (f"lambda progress, os=__import__('os'): {self.expression}", {})


def test_no_thread_waits_on_standard_input():
    """On Windows, such a thread would hang the first import of NumPy."""
    with closing(Worker()) as worker:
        assert worker.call(Running("os.path.samestat(os.fstat(0), os.stat(os.devnull))"))
        assert worker.call(Running("(os.write(1, b'stray'), os.read(0, 1))")) == (5, b"")


def test_a_broken_pipe_as_windows_reports_it_is_a_dead_worker(monkeypatch):
    def invalid(stream, message):
        raise OSError(22, "Invalid argument")

    monkeypatch.setattr(workers, "_send", invalid)
    with closing(Worker()) as worker, pytest.raises(WorkerError, match="The worker process"):
        worker.call(os.getpid)
