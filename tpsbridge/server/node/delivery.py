"""Sending one host its results: in the order of its exports, and never an outdated one last."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from tpsbridge.server.audit import Audit
from tpsbridge.server.failures import log
from tpsbridge.server.jobs.queue import Jobs
from tpsbridge.server.node.inbox import Inbox
from tpsbridge.server.node.origin import origin_of
from tpsbridge.server.node.sender import Sender, forget_sending, has_stored_any
from tpsbridge.server.store import Job, Store

_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 300.0
_ASKED_FOR = "resend"  # a mark in the folder of a job whose result is wanted again


@dataclass(frozen=True)
class _Retry:
    due_s: float = 0.0
    wait_s: float = 0.0


class Courier:
    def __init__(
        self,
        sender: Sender,
        inboxes: Mapping[tuple[str, str], Inbox],
        store: Store,
        jobs: Jobs,
        audit: Audit,
        retry_s: float,
    ) -> None:
        self._sender, self._inboxes, self._retry_s = sender, inboxes, retry_s
        self._store, self._jobs, self._audit = store, jobs, audit
        self._retries: dict[str, _Retry] = {}  # by job

    def resend(self, job_id: str) -> None:
        """Whole, and even if a later result replaces it. One on its way is tried at once."""
        with self._store.lock:
            job, folder = self._store.get(Job, None, job_id), self._store.path(Job, job_id)
            if job.delivery != "PENDING":
                forget_sending(folder)
            (folder / _ASKED_FOR).touch(0o600)
            self._retries.pop(job_id, None)
            self._store.save(replace(job, delivery="PENDING"))

    def deliver(self) -> None:
        """Try the results that are due. A patient's earlier ones get their chance first."""
        where = "delivery = 'PENDING' AND host = ?"
        for job in self._store.select(Job, where, self._sender.host.ae_title):
            is_asked_for = bool(self._asked_ns(job))
            if not is_asked_for and self._is_replaced(job):
                self._withhold(job)
                continue
            if time.monotonic() < self._retries.get(job.id, _Retry()).due_s:
                continue
            if is_asked_for:
                self._send(job)
                continue
            earlier = [one for one in self._related(job, "<") if not self._is_replaced(one)]
            if self._is_sent_again(job) or any(self._is_unfinished(one) for one in earlier):
                continue
            pending = [one for one in earlier if one.delivery == "PENDING"]
            if all(self._send(one) for one in pending if not self._is_sent_again(one)):
                self._send(job)
            else:
                self._put_off(job)

    def _asked_ns(self, job: Job) -> int:
        with suppress(OSError):
            return (self._store.path(Job, job.id) / _ASKED_FOR).stat().st_mtime_ns
        return 0

    def _related(self, job: Job, order: str) -> list[Job]:
        """The jobs of the same patient and protocol, before or after this one."""
        origin = origin_of(job)
        where = f"host = ? AND created_ns {order} ? AND instr(request_id, ?)"
        found = self._store.select(Job, where, job.host, job.created_ns, origin.patient)
        return [one for one in found if origin.patient and origin_of(one).called == origin.called]

    def _is_replaced(self, job: Job) -> bool:
        """By a later job for its structure set, or by a later plan that the host already has."""
        return any(
            origin_of(one).structure_set == origin_of(job).structure_set
            or has_stored_any(self._store.path(Job, one.id))
            for one in self._related(job, ">")
        )

    def _is_sent_again(self, job: Job) -> bool:
        origin = origin_of(job)
        inbox = self._inboxes.get((job.host, origin.called))
        return bool(inbox and origin.structure_set and inbox.is_waiting(origin.structure_set))

    def _is_unfinished(self, job: Job) -> bool:
        return not self._jobs.snapshots([job])[0].job.ended

    def _send(self, job: Job) -> bool:
        """Says whether the host could be reached."""
        fault = self._sender.send(self._store.path(Job, job.id), job.called)
        outcome = "UNAVAILABLE" if fault else "OK"
        self._audit("server", "SendResult", outcome, job=job.id, host=job.host)
        if not fault:
            log.info("Job %s was sent to %s.", job.id, job.host)
            self._end(job, "SENT")
            return True
        if self._sender.is_closed:  # it was cut off by the server's stop, which is no try
            return False
        last_try = time.time() - max(job.ended_ns, self._asked_ns(job)) / 1e9 > self._retry_s
        onward = "Giving up" if last_try else "It will be tried again"
        log.warning("Job %s was not sent to %s: %s. %s.", job.id, job.host, fault.cause, onward)
        if last_try:
            self._end(job, "FAILED")
        else:
            self._put_off(job)
        return fault.reached

    def _put_off(self, job: Job) -> None:
        waited_s = self._retries.get(job.id, _Retry()).wait_s
        wait_s = min(max(2 * waited_s, _FIRST_RETRY_S), _LONGEST_RETRY_S)
        self._retries[job.id] = _Retry(time.monotonic() + wait_s, wait_s)

    def _withhold(self, job: Job) -> None:
        log.warning("Job %s is not sent to %s, since a later one replaces it.", job.id, job.host)
        self._audit("server", "SendResult", "ABORTED", job=job.id, host=job.host)
        self._end(job, "FAILED")

    def _end(self, job: Job, delivery: str) -> None:
        self._retries.pop(job.id, None)
        with self._store.lock:
            for kept in self._store.select(Job, "id = ?", job.id):
                self._store.save(replace(kept, delivery=delivery))
