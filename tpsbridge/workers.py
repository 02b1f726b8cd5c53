"""Running functions in a process of their own, which can be stopped at any moment or die alone.

The process lives from call to call, so its kernels stay loaded. It exits when its parent does.
`multiprocessing` is not used, since it would run a calling script's top level again.
"""

import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from tpsengine.errors import InputError
from tpsengine.progress import Progress, silent

Outcome = TypeVar("Outcome")
_LEAST_STEP = 0.01  # of a stage, for the parent to hear of it
_WINDOWS_FAULTS = 0xC0000000  # and above


class WorkerError(RuntimeError):
    """The process died, or hit a fault of ours. The message quotes no path or patient's data."""


class Worker:
    """One call at a time. `kill` and `close` may come from other threads."""

    def __init__(self, sharing: int = 1) -> None:
        """`sharing` workers divide the cores among them."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        cores = int(os.environ.get("NUMBA_NUM_THREADS") or cores or 1)
        self._environment = os.environ | {"NUMBA_NUM_THREADS": str(max(cores // sharing, 1))}
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._closed = threading.Lock(), False

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def call(
        self, function: Callable[..., Outcome], *arguments: object, progress: Progress = silent
    ) -> Outcome:
        """`function(*arguments, progress)`. If `progress` raises, the process is stopped."""
        process = self._started()
        assert process.stdin
        assert process.stdout
        try:
            try:
                _send(process.stdin, (function, arguments))
            except OSError:  # a broken pipe, which Windows calls an invalid argument
                raise EOFError from None
            while (message := pickle.load(process.stdout))[0] == "progress":
                progress(*message[1])
        except BaseException as error:
            self.kill()
            if isinstance(error, EOFError | pickle.UnpicklingError):
                raise WorkerError(_cause_of_death(process.wait())) from None
            raise
        if message[0] == "raised":
            raise message[1]
        outcome: Outcome = message[1]
        return outcome

    def kill(self) -> None:
        """Stop any call. The next one gets a new process."""
        with self._lock:
            if self._process:
                self._process.kill()
                self._process.wait()

    def close(self) -> None:
        self._closed = True
        self.kill()

    def _started(self) -> "subprocess.Popen[bytes]":
        with self._lock:
            if self._closed:
                raise WorkerError("The worker was shut down.")
            if self._process is None or self._process.poll() is not None:
                if self._process:
                    with suppress(OSError), self._process:  # closes its pipes
                        pass
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", "import tpsbridge.workers as w; w.serve()"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=self._environment,
                    # A program with windows, as a planning system is, may have none to hand on.
                    stderr=subprocess.DEVNULL if sys.__stderr__ is None else None,
                    # Ctrl-C is the parent's business. Each system ignores the other's way.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
            return self._process


def trace_of(error: BaseException) -> str:
    """Its traceback without its message, which may quote a patient's data."""
    return "".join(traceback.format_tb(error.__traceback__)) + type(error).__name__


def _cause_of_death(status: int) -> str:
    if status >= _WINDOWS_FAULTS:
        return f"The worker process crashed with the Windows status 0x{status:08X}."
    if status >= 0:
        return f"The worker process exited with status {status}."
    name = next((one.name for one in signal.Signals if one == -status), f"signal {-status}")
    hint = ", as happens when memory runs out" if name == "SIGKILL" else ""
    return f"The worker process was killed by {name}{hint}."


def _send(stream: IO[bytes], message: tuple[Any, Any]) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _private_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Take the calls and the answers off standard input and output.

    No stray print then gets among the answers. And no thread waits on standard input: on Windows,
    the Fortran library of NumPy and SciPy examines it as it loads, and would wait behind that
    thread for ever (numpy/numpy#24290).
    """
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    return pipes


def serve() -> None:
    """The worker's side."""
    # systemd sends this to every process of a service, and stopping is the parent's business.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with suppress(OSError):  # when memory runs out, Linux is to end this and not its parent
        Path("/proc/self/oom_score_adj").write_text("500")
    gc.set_threshold(100_000)  # Numba and pydicom make objects by the million
    requests, answers = _private_pipes()
    calls: queue.SimpleQueue[tuple[Callable[..., object], tuple[object, ...]]] = queue.SimpleQueue()
    sending, last = threading.Lock(), ("", 0.0)

    def listen() -> None:
        try:
            while True:
                calls.put(pickle.load(requests))
        finally:
            os._exit(0 if isinstance(sys.exception(), EOFError) else 1)

    def progress(stage: str, done: float) -> None:
        nonlocal last
        with sending:
            if stage != last[0] or abs(done - last[1]) >= _LEAST_STEP:
                last = stage, float(done)
                _send(answers, ("progress", last))

    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, arguments = calls.get()
        try:
            answer = "returned", function(*arguments, progress)
        except (InputError, OSError) as error:
            answer = "raised", error
        except MemoryError:
            answer = "raised", MemoryError()
        except Exception as error:
            print(trace_of(error), file=sys.stderr, flush=True)
            answer = (
                "raised",
                WorkerError(f"tpsbridge failed ({type(error).__name__}). See its log."),
            )
        last = "", 0.0
        _send(answers, answer)
