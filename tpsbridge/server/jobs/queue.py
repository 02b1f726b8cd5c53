"""The queue: each job's way from its request to its end."""

import hashlib
import shutil
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from grpc import StatusCode

from tpsbridge.rpc.messages import BUSY
from tpsbridge.server import work
from tpsbridge.server.audit import Audit
from tpsbridge.server.failures import RefusalError, Status, for_log, log, status_of
from tpsbridge.server.jobs import requests, results, tries
from tpsbridge.server.jobs.results import REQUEST, RESULT
from tpsbridge.server.jobs.runners import Runners
from tpsbridge.server.jobs.turns import Party, in_turn, party_of
from tpsbridge.server.store import UNFINISHED, Case, Job, Store
from tpsbridge.storage import link_or_copy, move_in, sync
from tpsbridge.v1 import planning_pb2 as api
from tpsbridge.workers import Worker, WorkerError
from tpsengine.errors import InputError
from tpsengine.progress import COMPILING

_CANCELLED = Status(StatusCode.CANCELLED, "The job was cancelled.", "CANCELLED")


@dataclass(frozen=True)
class Limits:
    workers: int
    queued: int
    minutes: float | None  # for which a job may run


@dataclass(frozen=True)
class Export:
    """What the DICOM node knows of a job. With a `fault`, the job is only a record of that."""

    host: str = ""
    protocol_file: str = ""
    structure_set: str = ""
    fault: str = ""


@dataclass(frozen=True)
class Snapshot:
    job: Job
    stage: str
    done: float
    place: int = 0  # in the queue, from 1


@dataclass
class _Running:
    job: Job
    worker: Worker
    alone: bool
    stage: str = "Starting"
    done: float = 0.0


class Jobs:
    """An `owner` of None stands for an administrator, who may name any job."""

    def __init__(self, store: Store, audit: Audit, limits: Limits) -> None:
        self._store, self._audit, self.limits = store, audit, limits
        self._changed = threading.Condition(store.lock)
        self._running: dict[str, _Running] = {}
        self._unsaved: dict[str, Job] = {}  # ended while the database could not be written
        self._started_ns: dict[Party, int] = {}
        self.on_end: Callable[[Job], None] = lambda job: None
        results.describe_older(store)
        self._adopt_results()
        self._runners = Runners(limits.workers, self._take_turn)
        self._runners.start()

    def close(self) -> None:
        """Unfinished jobs stay in the store, and run at the next start."""
        with self._changed:
            self._runners.closing.set()
            self._changed.notify_all()
        self._runners.close()

    @property
    def fault(self) -> str:
        return self._runners.fault

    def unfinished(self) -> list[Job]:
        with self._changed:
            return [j for j in self._store.select(Job, UNFINISHED) if j.id not in self._unsaved]

    def is_full(self, party: Party) -> bool:
        """Never for one who has no job, so that nobody can shut the others out."""
        jobs = self.unfinished()
        return len(jobs) >= self.limits.queued and party in map(party_of, jobs)

    def submit(
        self, owner: str, request: api.SubmitJobRequest, export: Export | None = None
    ) -> Job:
        """The job is on the disk when this returns."""
        export = export or Export()
        digest = hashlib.sha256(request.SerializeToString(deterministic=True)).hexdigest()
        if earlier := self._admit((owner, export.host), request, digest):
            return earlier
        requests.resolve(request, self._store.root)
        words = ": ".join(filter(None, [export.protocol_file, requests.described(request)]))
        with self._store.scratch() as folder:
            folder.mkdir()
            (folder / REQUEST).write_bytes(request.SerializeToString())
            sync(folder / REQUEST)
            with self._changed:
                if earlier := self._admit((owner, export.host), request, digest):
                    return earlier
                job_id, now_ns = self._store.new_identity()
                for case_id in filter(None, (request.case_id, request.register_case_id)):
                    self._store.save(replace(self._store.get(Case, owner, case_id), used_ns=now_ns))
                if planning_id := request.register_case_id:
                    link_or_copy(self._store.path(Case, planning_id), folder / work.PLANNING_CASE)
                job = replace(
                    Job(job_id, owner, now_ns, request.case_id, request.request_id, digest),
                    host=export.host,
                    label=request.label,
                    protocol=words,
                    structure_set=(export.structure_set or request.structure_set)[:200],
                )
                if export.fault:
                    job = _ended(job, "FAILED", status_of(InputError(export.fault)))
                self._store.add(job, folder)
                log.info("Job %s of %s was accepted.", job.id, job.host or owner)
                if export.fault:
                    self._finish(job)
                self._changed.notify_all()
        return job

    def _admit(self, party: Party, request: api.SubmitJobRequest, digest: str) -> Job | None:
        """Refuse quickly, or give the job that this request already has."""
        requests.require_names(request)
        where = "owner = ? AND request_id = ? AND request_id != ''"
        for job in self._store.select(Job, where, party[0], request.request_id):
            if job.request_hash != digest:
                message = (
                    f'This request_id belongs to job "{job.id}", which asked for something else.'
                )
                raise RefusalError(StatusCode.ALREADY_EXISTS, message)
            return job
        self._store.get(Case, party[0], request.case_id)
        if self.is_full(party):
            message = f"The server has {self.limits.queued} unfinished job(s). Try again later."
            raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, message, BUSY)
        return None

    def snapshots(self, jobs: Iterable[Job]) -> list[Snapshot]:
        with self._changed:
            jobs = [self._unsaved.get(job.id, job) for job in jobs]
            waits = any(not (job.ended or job.id in self._running) for job in jobs)
            places = {job.id: n for n, job in enumerate(self._in_turn() if waits else (), 1)}
            return [self._snapshot(job, places.get(job.id, 0)) for job in jobs]

    def _snapshot(self, job: Job, place: int) -> Snapshot:
        if job.ended:
            return Snapshot(job, job.state.capitalize(), float(job.state == "SUCCEEDED"))
        if running := self._running.get(job.id):
            return Snapshot(replace(running.job, state="RUNNING"), running.stage, running.done)
        return Snapshot(job, f"Queued, but {self.fault}" if self.fault else "Queued", 0.0, place)

    def get(self, owner: str | None, job_id: str) -> Snapshot:
        with self._changed:
            return self.snapshots([self._store.get(Job, owner, job_id)])[0]

    def watch(
        self, owner: str | None, job_id: str, wanted: Callable[[], bool]
    ) -> Iterator[Snapshot]:
        """The job now and after each change, until it ends or is no longer `wanted`."""
        seen = None
        while wanted() and not (seen and seen.job.ended):
            if seen and seen.place > 1:  # it need not wake at each step of the running jobs
                time.sleep(0.2)
            with self._changed:
                if (now := self.get(owner, job_id)) == seen:
                    self._changed.wait(0.5)
                    continue
            yield (seen := now)

    def cancel(self, owner: str | None, job_id: str) -> Snapshot:
        with self._changed:
            self._stop(self.get(owner, job_id).job, "CANCELLED", _CANCELLED)
            return self.get(owner, job_id)

    def _stop(self, job: Job, state: str, status: Status) -> None:
        if not job.ended:
            self._finish(_ended(job, state, status))
            if running := self._running.pop(job.id, None):
                running.worker.kill()
            self._changed.notify_all()

    def stop_search(self, owner: str | None, job_id: str) -> Snapshot:
        with self._changed:
            if not (job := (found := self.get(owner, job_id)).job).ended:
                if not results.request_of(self._store, job).plan.protocol.method.pareto_points:
                    message = "The job searches no Pareto front. Cancel it, or let it end."
                    raise RefusalError(StatusCode.FAILED_PRECONDITION, message)
                (self._store.path(Job, job_id) / work.STOP).touch()
            return found

    def remove(self, owner: str | None, job_id: str) -> Job:
        with self._changed:
            self._store.delete(job := self.cancel(owner, job_id).job)
            self._unsaved.pop(job_id, None)
            return job

    def _in_turn(self) -> Iterator[Job]:
        waiting = (job for job in self.unfinished() if job.id not in self._running)
        running = (one.job for one in self._running.values())
        return in_turn(waiting, running, self._started_ns, self.limits.workers)

    def _next(self) -> Job | None:
        """A job's last try is made alone, so that it does not fail for another's fault."""
        job = next(self._in_turn(), None)
        if any(running.alone for running in self._running.values()):
            return None
        return None if job and self._running and self._is_last_try(job) else job

    def _is_last_try(self, job: Job) -> bool:
        return tries.is_last_try(self._store.path(Job, job.id))

    def _take_turn(self, worker: Worker) -> None:
        closing = self._runners.closing
        with self._changed:
            if closing.is_set() or not (job := self._next()):
                self._changed.wait_for(lambda: closing.is_set() or self._next())
                return
            job = replace(job, started_ns=time.time_ns())
            self._started_ns[party_of(job)] = job.started_ns
            self._running[job.id] = running = _Running(job, worker, self._is_last_try(job))
            self._changed.notify_all()
        log.info("Job %s has started.", job.id)
        try:
            self._run(running)
        except Exception as error:
            self._fail(running, error)
        finally:
            with self._changed:
                self._running.pop(job.id, None)
                self._changed.notify_all()

    def _run(self, running: _Running) -> None:
        job = running.job
        folder, case = self._store.path(Job, job.id), self._store.path(Case, job.case_id)

        def report(stage: str, done: float) -> None:
            with self._changed:
                if job.id not in self._running:
                    raise WorkerError("The job was cancelled before its worker started.")
                if stage.startswith(work.STRUCTURE_SET):
                    label = stage.removeprefix(work.STRUCTURE_SET)
                    running.job = replace(running.job, structure_set=label)
                elif stage == COMPILING:
                    log.warning("Job %s compiles kernels. `tpsbridge compile` saves that.", job.id)
                    running.stage = stage
                else:
                    running.stage, running.done = stage, done
                self._changed.notify_all()

        with (
            tries.counted(folder, running.worker),
            self._store.scratch() as out,
            self._timed(running),
        ):
            running.worker.call(work.run_job, folder / REQUEST, case, out, progress=report)
            with self._changed:
                if job.id in self._running:
                    shutil.rmtree(folder / RESULT, ignore_errors=True)  # a damaged one
                    move_in(out, folder / RESULT)
                    self._succeed(running.job)
                    del self._running[job.id]

    @contextmanager
    def _timed(self, running: _Running) -> Iterator[None]:
        def stop() -> None:
            message = f"The job ran for longer than the server's limit of {minutes:g} minute(s)."
            with self._changed:
                if running.job.id in self._running:
                    error = RefusalError(StatusCode.RESOURCE_EXHAUSTED, message, "TIME_LIMIT")
                    self._fail(running, error)
                    running.worker.kill()

        timer = threading.Timer(60 * (minutes := self.limits.minutes or 0), stop)
        if minutes:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _fail(self, running: _Running, error: Exception) -> None:
        job = running.job
        with self._changed:
            if job.id in self._running and not self._runners.closing.is_set():
                del self._running[job.id]
                shutil.rmtree(self._store.path(Job, job.id) / RESULT, ignore_errors=True)
                failed = _ended(job, "FAILED", status_of(error))
                try:
                    self._finish(failed)
                except sqlite3.Error:
                    self._unsaved[job.id] = failed
                self._changed.notify_all()

    def _succeed(self, job: Job) -> None:
        job = results.with_verdict(job, results.summary_of(self._store, job))
        self._finish(replace(_ended(job, "SUCCEEDED"), delivery="PENDING" if job.host else ""))

    def _adopt_results(self) -> None:
        """A result gets its name only when whole, so a job that has one is not run again."""
        for job in self.unfinished():
            with suppress(OSError, ValueError, KeyError, sqlite3.Error):
                self._succeed(job)

    def _finish(self, job: Job) -> None:
        self._store.save(job)
        self._audit(job.owner, "RunJob", job.error_code or "OK", job=job.id, case=job.case_id)
        if job.state == "FAILED":
            log.error("Job %s of %s failed: %s", job.id, job.host or job.owner, for_log(job.error))
        else:
            log.info("Job %s has ended: %s.", job.id, job.state.lower())
        self.on_end(job)


def _ended(job: Job, state: str, status: Status | None = None) -> Job:
    job = replace(job, state=state, ended_ns=time.time_ns())
    if status is None:
        return job
    return replace(
        job, error_code=status.code.name, error=status.message, error_reason=status.reason
    )
