"""The queue of jobs, and the workers that take them in the order of arrival."""

import hashlib
import shutil
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from grpc import StatusCode

from tpsbridge.protocol.dose_options import settle
from tpsbridge.protocol.equipment import load_equipment
from tpsbridge.protocol.sources import MOST_BYTES
from tpsbridge.service import registry, work
from tpsbridge.service.audit import Audit
from tpsbridge.service.failures import RefusalError, Status, log, status_of
from tpsbridge.service.messages import BUSY, dose_options_from, protocol_from
from tpsbridge.service.store import UNFINISHED, Case, Job, Store
from tpsbridge.storage import move_in, sync
from tpsbridge.v1 import planning_pb2 as api
from tpsbridge.workers import Worker, WorkerError
from tpsengine.errors import InputError

REQUEST, RESULT = "request.pb", "result"  # in a job's folder
_LONGEST_REQUEST_ID = 200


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


class Jobs:
    def __init__(self, store: Store, audit: Audit, workers: int, most_queued: int) -> None:
        self._store, self._audit, self._most_queued = store, audit, most_queued
        self._changed = threading.Condition(store.lock)
        self._running: dict[str, _Running] = {}
        self._unsaved: dict[str, Job] = {}  # ended while the database could not be written
        self._closing = False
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
            self._store.delete(self.cancel(owner, job_id).job)
            self._unsaved.pop(job_id, None)

    def _work(self, worker: Worker) -> None:
        while True:
            with suppress(WorkerError):
                worker.call(work.warm_up)
            with self._changed:
                while not self._closing and not (job := self._next()):
                    self._changed.wait()
                if self._closing:
                    return
                assert job
                self._running[job.id] = _Running(worker)
                self._changed.notify_all()
            self._run(job, worker)

    def _next(self) -> Job | None:
        taken = self._running.keys() | self._unsaved.keys()
        waiting = self._store.select(Job, UNFINISHED, limit=len(taken) + 1)
        return next((job for job in waiting if job.id not in taken), None)

    def _run(self, job: Job, worker: Worker) -> None:
        def report(stage: str, done: float) -> None:
            with self._changed:
                if not (running := self._running.get(job.id)):
                    raise WorkerError("The job was cancelled before its worker started.")
                running.stage, running.done = stage, done
                self._changed.notify_all()

        folder, case = self._store.path(Job, job.id), self._store.path(Case, job.case_id)
        try:
            with self._store.scratch() as out:
                met = worker.call(work.run_job, folder / REQUEST, case, out, progress=report)
                with self._changed:
                    if job.id in self._running:
                        shutil.rmtree(folder / RESULT, ignore_errors=True)  # from before a crash
                        move_in(out, folder / RESULT)
                        delivery = "PENDING" if job.host else ""
                        self._finish(
                            replace(_ended(job, "SUCCEEDED"), goals_met=met, delivery=delivery)
                        )
        except Exception as error:
            with self._changed:
                if job.id in self._running and not self._closing:
                    shutil.rmtree(folder / RESULT, ignore_errors=True)
                    failed = _ended(job, "FAILED", status_of(error))
                    try:
                        self._finish(failed)
                    except sqlite3.Error:
                        self._unsaved[job.id] = failed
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
