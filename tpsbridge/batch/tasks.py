"""One patient's work, and where it runs: in processes on this machine, or on a Dask cluster."""

import logging
import queue
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tpsbridge.dicom.selection import Selection
from tpsbridge.protocol.dose_options import DoseOptions
from tpsbridge.protocol.schema import Protocol
from tpsbridge.text.sources import Choice, Source
from tpsbridge.version import __version__
from tpsbridge.workers import Worker, WorkerError
from tpsengine.errors import InputError
from tpsengine.progress import Progress, silent

Files = dict[str, bytes]
_ONE_AT_A_TIME = threading.Lock()  # a plan takes all the cores of its process
_LOOK_EVERY_S, _REMIND_EVERY_S = 2.0, 60.0
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    """Only the cases are read where the task runs. The rest travels with it."""

    case: Path
    selection: Selection
    keys: dict[str, Any]  # of the protocol
    machine: Choice
    calibration: Choice
    register: Path | None = None
    registration: Source | None = None
    plan: Source | None = None
    version: str = __version__


def plan_patient(task: Task, progress: Progress = silent) -> Files:
    from tpsbridge.case.assembly import read_case_with
    from tpsbridge.planning.pipeline import plan_with
    from tpsbridge.planning.recalculation import recompute_with

    if task.version != __version__:
        raise InputError(f"A worker has tpsbridge {__version__}, and the batch {task.version}.")
    with _ONE_AT_A_TIME:
        case = read_case_with(task.case, task.selection, task.register, task.registration)
        protocol, equipment = Protocol(**task.keys), (task.machine, task.calibration)
        if not task.plan:
            return plan_with(case, protocol, *equipment, progress).files
        options = DoseOptions(grid_mm=protocol.grid_mm, rbe=protocol.rbe)
        return recompute_with(case, task.plan, *equipment, options, protocol, progress).files


def on_this_machine(tasks: Sequence[Task], count: int) -> Iterator[tuple[int, Files | Exception]]:
    """Each task's index and outcome, as it ends."""
    workers = [Worker(count) for _ in range(count)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(task: Task) -> Files:
        worker = idle.get()
        try:
            return worker.call(plan_patient, task)
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(count)
    try:
        waiting = {threads.submit(run, task): index for index, task in enumerate(tasks)}
        for future in as_completed(waiting):
            error = future.exception()
            yield waiting.pop(future), error if isinstance(error, Exception) else future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()


def connect(scheduler: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask. Install it with: pip install ".[dask]"') from None
    try:
        return distributed.Client(scheduler, timeout=15, set_as_default=False)
    except ValueError as error:
        raise InputError(
            f'"{scheduler}" is not the address of a Dask scheduler: {error}.'
        ) from None
    except OSError:
        raise OSError(f"The Dask scheduler at {scheduler} cannot be reached.") from None


def on_cluster(tasks: Sequence[Task], client: Any) -> Iterator[tuple[int, Files | Exception]]:
    """As `on_this_machine`. Dask itself runs a task again if its worker dies."""
    import distributed

    waiting = {client.submit(plan_patient, task, pure=False): n for n, task in enumerate(tasks)}
    if not waiting:
        return
    with _telling_of_no_worker(client):
        for future in distributed.as_completed(list(waiting), loop=client.loop):
            outcome = _outcome(future, client)
            future.release()
            yield waiting.pop(future), outcome


def _outcome(future: Any, client: Any) -> Files | Exception:
    import distributed

    try:
        return dict(future.result())
    except distributed.KilledWorker:
        return WorkerError("Every worker that tried it died, as happens when memory runs out.")
    except Exception as error:
        if client.status != "running" or future.cancelled():
            raise OSError("The Dask scheduler was lost. Run the batch again to go on.") from None
        return error


@contextmanager
def _telling_of_no_worker(client: Any) -> Iterator[None]:
    """The batch waits on, since workers may stand in a cluster's queue for hours."""
    done = threading.Event()
    threading.Thread(target=_watch_workers, args=(client, done), daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _watch_workers(client: Any, done: threading.Event) -> None:
    remind_at = None
    while not done.is_set():
        try:
            has_workers, address = bool(client.nthreads()), client.scheduler.address
        except Exception:  # the batch itself reports a lost scheduler
            return
        if has_workers and remind_at is not None:
            _log.warning("A worker has joined, and the batch goes on.")
            remind_at = None
        elif not has_workers and (remind_at is None or time.monotonic() >= remind_at):
            _log.warning(
                "The Dask scheduler has no worker, so the batch waits. Start one with: "
                "dask worker %s --nthreads 1",
                address,
            )
            remind_at = time.monotonic() + _REMIND_EVERY_S
        done.wait(_LOOK_EVERY_S)
