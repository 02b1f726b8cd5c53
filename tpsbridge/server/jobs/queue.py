"""The queue of jobs, and the workers that take them in the order of arrival."""

import hashlib
import shutil
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from grpc import StatusCode

from tpsbridge.equipment.catalogue import load_equipment
from tpsbridge.protocol.dose_options import settle
from tpsbridge.result.folder import SUMMARY
from tpsbridge.result.model import Result
from tpsbridge.rpc.messages import BUSY, dose_options_from, protocol_from
from tpsbridge.server import registry, work
from tpsbridge.server.audit import Audit
from tpsbridge.server.failures import RefusalError, Status, log, status_of
from tpsbridge.server.store import UNFINISHED, Case, Job, Store
from tpsbridge.storage import link_or_copy, move_in, sync
from tpsbridge.text.sources import MOST_BYTES
from tpsbridge.v1 import planning_pb2 as api
from tpsbridge.workers import Worker, WorkerError
from tpsengine.errors import InputError

REQUEST, RESULT = "request.pb", "result"  # in a job's folder
_LONGEST_REQUEST_ID = 200
_MOST_CRASHES = 3  # of the server, while one job runs
_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _LONGEST_START_S = 0.5, 10.0, 300.0  # in starting a worker


@dataclass(frozen=True)
class Snapshot:
    job: Job
    stage: str
    done: float


@dataclass
class _Running:
    worker: Worker
    stage: str = "Starting"
    done: float = 0.0
    alone: bool = False


class Jobs:
    def __init__(self, store: Store, audit: Audit, workers: int, most_queued: int) -> None:
        self._store, self._audit, self._most_queued = store, audit, most_queued
        self._changed = threading.Condition(store.lock)
        self._running: dict[str, _Running] = {}
        self._unsaved: dict[str, Job] = {}  # ended while the database could not be written
        self._closing = False
        self._failing: set[Worker] = set()  # those that cannot start, or cannot read the queue
        self.on_delete: Callable[[Job], None] = lambda job: None  # for a DICOM host's job
        self._adopt_results()
        self._workers = [Worker(workers) for _ in range(workers)]
        self._threads = [threading.Thread(target=self._work, args=(w,)) for w in self._workers]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        """Unfinished jobs stay in the store, and run at the next start."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        for worker in self._workers:
            worker.close()
        for thread in self._threads:
            thread.join()

    @property
    def fault(self) -> str:
        """Why no job can run, if that is so."""
        return "no worker process can start" if len(self._failing) == len(self._workers) else ""

    @property
    def full(self) -> bool:
        return len(self._store.select(Job, UNFINISHED)) - len(self._unsaved) >= self._most_queued

    def submit(
        self, owner: str, request: api.SubmitJobRequest, host: str = "", fault: str = ""
    ) -> Job:
        """The job is on the disk when this returns. With a `fault` it is only a record of that."""
        digest = hashlib.sha256(request.SerializeToString(deterministic=True)).hexdigest()
        if earlier := self._admit(owner, request, digest):
            return earlier
        self._resolve(request)
        with self._store.scratch() as folder:
            folder.mkdir()
            (folder / REQUEST).write_bytes(request.SerializeToString())
            sync(folder / REQUEST)
            with self._changed:
                if earlier := self._admit(owner, request, digest):
                    return earlier
                job_id, now_ns = self._store.new_identity()
                case = self._store.get(Case, owner, request.case_id)
                self._store.save(replace(case, used_ns=now_ns))
                if request.register_case_id:
                    planning = self._store.get(Case, owner, request.register_case_id)
                    self._store.save(replace(planning, used_ns=now_ns))
                    link_or_copy(self._store.path(Case, planning.id), folder / work.PLANNING_CASE)
                job = Job(job_id, owner, now_ns, case.id, request.request_id, digest, host)
                if fault:
                    job = _ended(job, "FAILED", status_of(InputError(fault)))
                self._store.add(job, folder)
                if fault:
                    self._finish(job)
                self._changed.notify_all()
        return job

    def _admit(self, owner: str, request: api.SubmitJobRequest, digest: str) -> Job | None:
        """Refuse quickly, or give the job that this request already has."""
        if len(request.request_id) > _LONGEST_REQUEST_ID:
            raise InputError(f"request_id is longer than {_LONGEST_REQUEST_ID} characters.")
        where = "owner = ? AND request_id = ? AND request_id != ''"
        for job in self._store.select(Job, where, owner, request.request_id):
            if job.request_hash != digest:
                message = (
                    f'This request_id belongs to job "{job.id}", which asked for something else.'
                )
                raise RefusalError(StatusCode.ALREADY_EXISTS, message)
            return job
        self._store.get(Case, owner, request.case_id)
        if self.full:
            message = f"The server has {self._most_queued} unfinished job(s). Try again later."
            raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, message, BUSY)
        return None

    def _resolve(self, request: api.SubmitJobRequest) -> None:
        if request.HasField("registration"):
            registry.tidy(request.registration, "registration", MOST_BYTES)
        if request.HasField("dose"):
            registry.tidy(request.dose.plan, "plan", MOST_BYTES)
            if not (request.dose.machine or request.dose.HasField("machine_file")):
                raise InputError('A dose task needs "machine" or "machine_file".')
            settle(*dose_options_from(request.dose))
            registry.resolve(request.dose, self._store.root)
        elif request.plan.HasField("protocol"):
            particle = protocol_from(request.plan.protocol).particle
            registry.resolve(request.plan, self._store.root)
            load_equipment(particle, *work.choices(request.plan))
        else:
            raise InputError('The request needs a task: "plan" with its "protocol", or "dose".')

    def snapshot(self, job: Job) -> Snapshot:
        with self._changed:
            job = self._unsaved.get(job.id, job)
            if (running := self._running.get(job.id)) and not job.ended:
                return Snapshot(replace(job, state="RUNNING"), running.stage, running.done)
            if self.fault and not job.ended:
                return Snapshot(job, f"Queued, but {self.fault}", 0.0)
            return Snapshot(job, job.state.capitalize(), float(job.state == "SUCCEEDED"))

    def get(self, owner: str, job_id: str) -> Snapshot:
        with self._changed:
            return self.snapshot(self._store.get(Job, owner, job_id))

    def watch(self, owner: str, job_id: str, wanted: Callable[[], bool]) -> Iterator[Snapshot]:
        """The job now and after each change, until it ends or is no longer `wanted`."""
        seen = None
        while wanted() and not (seen and seen.job.ended):
            with self._changed:
                if (now := self.get(owner, job_id)) == seen:
                    self._changed.wait(0.5)
                    continue
            yield (seen := now)

    def cancel(self, owner: str, job_id: str) -> Snapshot:
        with self._changed:
            if not (job := self.get(owner, job_id).job).ended:
                status = Status(StatusCode.CANCELLED, "The job was cancelled.", "CANCELLED")
                self._store.save(_ended(job, "CANCELLED", status))
                if running := self._running.pop(job_id, None):
                    running.worker.kill()
                self._changed.notify_all()
            return self.get(owner, job_id)

    def stop_search(self, owner: str, job_id: str) -> Snapshot:
        with self._changed:
            if not (found := self.get(owner, job_id)).job.ended:
                path = self._store.path(Job, job_id) / REQUEST
                if not api.SubmitJobRequest.FromString(
                    path.read_bytes()
                ).plan.protocol.method.pareto_points:
                    message = "The job searches no Pareto front. Cancel it, or let it end."
                    raise RefusalError(StatusCode.FAILED_PRECONDITION, message)
                path.with_name(work.STOP).touch()
            return found

    def delete(self, owner: str, job_id: str) -> None:
        with self._changed:
            self._store.delete(job := self.cancel(owner, job_id).job)
            self._unsaved.pop(job_id, None)
        if job.host:
            self.on_delete(job)

    def _work(self, worker: Worker) -> None:
        """No fault ends this. Jobs wait while their worker is tried again."""
        pause_s = _FIRST_PAUSE_S
        while not self._closing:
            try:
                self._take_turn(worker)
                pause_s = _FIRST_PAUSE_S
            except Exception as error:
                with self._changed:
                    if self._closing:
                        return
                    cause = getattr(error, "strerror", None) or status_of(error).message
                    log.error("A worker cannot start, and will be tried again: %s", cause)
                    self._failing.add(worker)
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: self._closing, pause_s)
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _take_turn(self, worker: Worker) -> None:
        """Run a job, or wait for one. It is only given to a process that has just answered."""
        watchdog = threading.Timer(_LONGEST_START_S, worker.kill)
        watchdog.start()
        try:
            worker.call(work.warm_up)
        finally:
            watchdog.cancel()
        with self._changed:
            job = self._next()
            self._failing.discard(worker)
            if self._closing or not job:
                self._changed.wait_for(lambda: self._closing or self._next())
                return
            self._running[job.id] = _Running(worker, alone=self._is_last_try(job))
            self._changed.notify_all()
        self._run(job, worker)

    def _next(self) -> Job | None:
        """A job's last try is made alone, so that it does not fail for another's fault."""
        taken = self._running.keys() | self._unsaved.keys()
        waiting = self._store.select(Job, UNFINISHED, limit=len(taken) + 1)
        job = next((job for job in waiting if job.id not in taken), None)
        if any(running.alone for running in self._running.values()):
            return None
        return None if job and self._running and self._is_last_try(job) else job

    def _crashes(self, job: Job) -> int:
        return len(list(self._store.path(Job, job.id).glob("started-*")))

    def _is_last_try(self, job: Job) -> bool:
        return self._crashes(job) >= _MOST_CRASHES - 1

    @contextmanager
    def _counted(self, job: Job) -> Iterator[None]:
        """Leave a mark in the job's folder if the server dies within this."""
        if (crashes := self._crashes(job)) >= _MOST_CRASHES:
            message = (
                f"The server died {crashes} times while it ran this job, so the job is not run "
                "again. It may need more memory than the server has."
            )
            log.error("Job %s: %s", job.id, message)
            raise WorkerError(message)
        mark = self._store.path(Job, job.id) / f"started-{crashes + 1}"
        mark.touch(0o600)
        sync(mark.parent)
        try:
            yield
        finally:
            with suppress(OSError):
                mark.unlink()

    def _succeed(self, job: Job, goals_met: bool) -> None:
        delivery = "PENDING" if job.host else ""
        self._finish(replace(_ended(job, "SUCCEEDED"), goals_met=goals_met, delivery=delivery))

    def _adopt_results(self) -> None:
        """A result gets its name only when whole, so a job that has one is not run again."""
        for job in self._store.select(Job, UNFINISHED):
            with suppress(OSError, ValueError, KeyError, sqlite3.Error):
                summary = (self._store.path(Job, job.id) / RESULT / SUMMARY).read_bytes()
                self._succeed(job, Result({SUMMARY: summary}).goals_met)

    def _run(self, job: Job, worker: Worker) -> None:
        def report(stage: str, done: float) -> None:
            with self._changed:
                if not (running := self._running.get(job.id)):
                    raise WorkerError("The job was cancelled before its worker started.")
                running.stage, running.done = stage, done
                self._changed.notify_all()

        folder, case = self._store.path(Job, job.id), self._store.path(Case, job.case_id)
        try:
            with self._counted(job), self._store.scratch() as out:
                met = worker.call(work.run_job, folder / REQUEST, case, out, progress=report)
                with self._changed:
                    if job.id in self._running:
                        shutil.rmtree(folder / RESULT, ignore_errors=True)  # a damaged one
                        move_in(out, folder / RESULT)
                        self._succeed(job, met)
        except Exception as error:
            with self._changed:
                if job.id in self._running and not self._closing:
                    shutil.rmtree(folder / RESULT, ignore_errors=True)
                    failed = _ended(job, "FAILED", status_of(error))
                    try:
                        self._finish(failed)
                    except sqlite3.Error:
                        self._unsaved[job.id] = failed
        finally:
            with self._changed:
                self._running.pop(job.id, None)
                self._changed.notify_all()

    def _finish(self, job: Job) -> None:
        self._store.save(job)
        self._audit(job.owner, "RunJob", job.error_code or "OK", job=job.id, case=job.case_id)
        if job.host and job.error:  # a DICOM host has no other way to hear of it
            log.error("Job %s from %s failed: %s", job.id, job.host, job.error)


def _ended(job: Job, state: str, status: Status | None = None) -> Job:
    job = replace(job, state=state, ended_ns=time.time_ns())
    if status is None:
        return job
    return replace(
        job, error_code=status.code.name, error=status.message, error_reason=status.reason
    )
