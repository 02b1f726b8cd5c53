"""The parts of a running server, as its gRPC calls and its page reach them."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from grpc import StatusCode

from tpsbridge.server import work
from tpsbridge.server.audit import Audit
from tpsbridge.server.failures import RefusalError
from tpsbridge.server.jobs.queue import Jobs
from tpsbridge.server.jobs.results import raise_failure
from tpsbridge.server.logins import Caller, Logins
from tpsbridge.server.store import Job, Store
from tpsbridge.workers import Outcome, Worker

if TYPE_CHECKING:  # they load NumPy, which a server with no node does without
    from tpsbridge.server.node.inbox import Inbox
    from tpsbridge.server.node.node import Node, Waiting


@dataclass
class Service:
    store: Store
    jobs: Jobs
    logins: Logins
    audit: Audit
    most_bytes: int  # of an upload
    node: "Node | None" = None
    helper: Worker = field(default_factory=Worker)
    _helping: threading.Lock = field(default_factory=threading.Lock)

    def faults(self) -> list[str]:
        """Why it cannot do its work, if that is so."""
        return list(filter(None, [self.jobs.fault, self.node.fault() if self.node else ""]))

    def waiting(self, owner: str | None) -> "list[Waiting]":
        return self.node.waiting(owner) if self.node else []

    def inboxes(self) -> "list[Inbox]":
        """Also those that no node looks after now."""
        found = {one.folder: one for one in self.node.inboxes} if self.node else {}
        for folder in sorted(set((self.store.root / "inbox").glob("[!.]*")) - found.keys()):
            from tpsbridge.server.node.inbox import Inbox

            found[folder] = Inbox(folder, most_bytes=0)
        return [found[folder] for folder in sorted(found)]

    def drop_inputs(self, deleted: Job) -> None:
        """What a DICOM host stored for a job."""
        from tpsbridge.server.node.origin import drop_unattended

        if self.node:
            self.node.drop_inputs(deleted)
        else:
            drop_unattended(self.store, deleted)

    def resend(self, caller: Caller, job_id: str) -> None:
        raise_failure(job := self.jobs.get(caller.reach, job_id).job)
        if not (job.ended and job.host):
            cause = (
                "has not ended"
                if job.host
                else "did not come from a planning system's DICOM export"
            )
            raise RefusalError(StatusCode.FAILED_PRECONDITION, f"The job {cause}.")
        if not (self.node and job.host in self.node.couriers):
            message = f'The server runs no DICOM node with the host "{job.host}".'
            raise RefusalError(StatusCode.FAILED_PRECONDITION, message)
        self.node.couriers[job.host].resend(job.id)

    def aside(
        self,
        is_wanted: Callable[[], bool],
        on_leaving: Callable[[Callable[[], None]], object],
        function: Callable[..., Outcome],
        *arguments: object,
    ) -> Outcome:
        """Run short work beside the queue, and stop it if its caller leaves or runs out of time."""
        finished = threading.Event()

        def check(stage: str = "", done: float = 0) -> None:
            if not is_wanted():
                raise RefusalError(StatusCode.CANCELLED, "The call was cancelled.")

        while not self._helping.acquire(timeout=0.2):
            check()
        try:
            on_leaving(lambda: None if finished.is_set() else self.helper.kill())
            self.helper.call(work.quieten, progress=check)
            return self.helper.call(function, *arguments, progress=check)
        finally:
            finished.set()
            self._helping.release()
