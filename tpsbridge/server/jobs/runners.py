"""The threads that keep worker processes alive, and give each its next job."""

import threading
from collections.abc import Callable

from tpsbridge.server import work
from tpsbridge.server.failures import log, status_of
from tpsbridge.workers import Worker

_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _LONGEST_START_S = 0.5, 10.0, 300.0  # in starting a worker


class Runners:
    """`take_turn` runs a job or waits for one. It only gets a process that has just answered."""

    def __init__(self, count: int, take_turn: Callable[[Worker], None]) -> None:
        self.closing, self._take_turn = threading.Event(), take_turn
        self._failing: set[Worker] = set()  # those that cannot start, or cannot read the queue
        self._workers = [Worker(count) for _ in range(count)]
        self._threads = [threading.Thread(target=self._work, args=(w,)) for w in self._workers]

    @property
    def fault(self) -> str:
        """Why no job can run, if that is so."""
        return "no worker process can start" if len(self._failing) == len(self._workers) else ""

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self.closing.set()
        for worker in self._workers:
            worker.close()
        for thread in self._threads:
            thread.join()

    def _work(self, worker: Worker) -> None:
        """No fault ends this. Jobs wait while their worker is tried again."""
        pause_s = _FIRST_PAUSE_S
        while not self.closing.is_set():
            try:
                _warm_up(worker)
                self._failing.discard(worker)
                self._take_turn(worker)
                pause_s = _FIRST_PAUSE_S
            except Exception as error:
                if self.closing.is_set():
                    return
                cause = getattr(error, "strerror", None) or status_of(error).message
                log.error("A worker cannot start, and will be tried again: %s", cause)
                self._failing.add(worker)
                self.closing.wait(pause_s)
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)


def _warm_up(worker: Worker) -> None:
    watchdog = threading.Timer(_LONGEST_START_S, worker.kill)
    watchdog.start()
    try:
        worker.call(work.warm_up)
    finally:
        watchdog.cancel()
