"""From complete cases to jobs, and from finished jobs back to their hosts."""

import ssl
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tpsbridge.equipment.catalogue import load_equipment
from tpsbridge.protocol.schema import Protocol
from tpsbridge.rpc.addresses import split_address
from tpsbridge.rpc.messages import plan_task
from tpsbridge.server import registry, work
from tpsbridge.server.access import ANONYMOUS, Access, client_identity
from tpsbridge.server.audit import Audit
from tpsbridge.server.cases import add_case
from tpsbridge.server.failures import log, status_of
from tpsbridge.server.jobs import Jobs
from tpsbridge.server.node.config import Host, read_config
from tpsbridge.server.node.delivery import Courier
from tpsbridge.server.node.earlier import Needs
from tpsbridge.server.node.history import hashed
from tpsbridge.server.node.inbox import Candidate, Inbox, Patience
from tpsbridge.server.node.origin import (
    Origin,
    drop_inputs,
    drop_unattended,
    inbox_folder,
    origin_of,
)
from tpsbridge.server.node.receiver import Receiver
from tpsbridge.server.node.sender import Sender
from tpsbridge.server.store import Job, Store
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.errors import InputError

_LOOK_S, _RETRY_S = 0.2, 10.0


class Node:
    def __init__(
        self,
        file: Path,
        access: Access,
        store: Store,
        jobs: Jobs,
        audit: Audit,
        most_bytes: int,
        keep_s: float,
    ) -> None:
        self._config = config = read_config(file)
        self._access, self._store, self._jobs, self._audit = access, store, jobs, audit
        self._most_bytes, self._keep_s = most_bytes, keep_s
        needs = f'"tls: true" in {file.name} with --tls-cert, --tls-key and --client-ca'
        for address in (config.listen, *(host.send_to for host in config.hosts)):
            access.require_safe(split_address(address)[0], protected=config.tls, needs=needs)
        if config.tls and not access.client_ca:
            raise InputError(f"DICOM over TLS needs {needs}.")
        tls = access.ssl_context(ssl.PROTOCOL_TLS_CLIENT) if config.tls else None

        self._tasks, self._patience = {}, {}
        for service in config.protocols:
            protocol = Protocol.read(file.parent / service.protocol)
            self._tasks[service.ae_title] = task = plan_task(protocol)
            registry.resolve(task, store.root)
            load_equipment(protocol.particle, *work.choices(task))
            keys = protocol.previous
            takes = Needs(keys.needs_plan or bool(keys.plan), bool(keys.dose)) if keys else Needs()
            self._patience[service.ae_title] = Patience(
                config.quiet_s, config.settle_s, 60 * config.wait_minutes, takes
            )
        self._inboxes = {
            (host.ae_title, called): Inbox(inbox_folder(store, host.ae_title, called), most_bytes)
            for host in config.hosts
            for called in self._tasks
        }
        self._failing: dict[Inbox, float] = {}  # and when to try again
        self._senders = [Sender(host, tls) for host in config.hosts]
        self._couriers = [
            Courier(sender, self._inboxes, store, jobs, audit, 3600 * config.retry_hours)
            for sender in self._senders
        ]
        self._receiver = Receiver(
            config, self._inboxes, store, audit, access.ssl_context() if config.tls else None
        )
        self.address = self._receiver.address

    def close(self) -> None:
        for sender in self._senders:
            sender.close()
        self._receiver.close()

    def fault(self) -> str:
        """Why it cannot do its work, if that is so."""
        if not self._receiver.is_listening():
            return "the DICOM node has stopped listening"
        return "the DICOM node cannot make jobs of what it has" if self._failing else ""

    def drop_inputs(self, deleted: Job) -> None:
        if inbox := self._inboxes.get((deleted.host, origin_of(deleted).called)):
            drop_inputs(self._store, inbox, deleted)
        else:
            drop_unattended(self._store, deleted)

    @property
    def chores(self) -> list[tuple[float, Callable[[], None]]]:
        """To be repeated, each on a thread of its own, so that a silent host delays no other."""
        sending = [(_LOOK_S, courier.deliver) for courier in self._couriers]
        return [(_LOOK_S, self._collect), (min(self._keep_s / 2, 60), self._expire), *sending]

    @property
    def in_use(self) -> set[str]:
        """Its hosts' AE titles and its inboxes' names."""
        return {
            name for (host, _), one in self._inboxes.items() for name in (host, one.folder.name)
        }

    def _expire(self) -> None:
        for inbox in self._inboxes.values():
            inbox.expire(self._keep_s)

    def _collect(self) -> None:
        for host in self._config.hosts:
            for called in self._tasks:
                inbox = self._inboxes[host.ae_title, called]
                if time.monotonic() < self._failing.get(inbox, 0):
                    continue
                try:
                    self._collect_from(host, called, inbox)
                    self._failing.pop(inbox, None)
                except Exception as error:  # which must not hold up the other inboxes
                    log.error(
                        "A case from %s has to wait: %s", host.ae_title, status_of(error).message
                    )
                    self._failing[inbox] = time.monotonic() + _RETRY_S

    def _collect_from(self, host: Host, called: str, inbox: Inbox) -> None:
        for ready in inbox.ready(self._patience[called]):
            if self._jobs.full:  # it waits in the inbox
                return
            with inbox.lock:
                if inbox.is_current(ready):
                    self._submit(host, called, ready)
                    inbox.done(ready)

    def _submit(self, host: Host, called: str, ready: Candidate) -> None:
        who = f"dicom:{host.ae_title}"
        owner = who if self._access.has_logins else ANONYMOUS
        owner = client_identity(host.client) if host.client and self._access.has_logins else owner
        # After a crash between the job and `done`, this finds the job again.
        name = ready.structure_set.name
        sending = hashed(host.ae_title, name, str(ready.received_ns), ready.content)
        request_id = Origin(called, sending, ready.patient, ready.frame, name).request_id
        if self._store.select(Job, "owner = ? AND request_id = ?", owner, request_id):
            return
        try:
            case = add_case(self._store, owner, _pieces(ready), self._most_bytes)
        except InputError as error:
            log.error("A case from %s was refused: %s", host.ae_title, error)
            self._audit(who, "SubmitJob", "INVALID_ARGUMENT", called=called)
            return
        request = api.SubmitJobRequest(
            case_id=case.id, plan=self._tasks[called], request_id=request_id
        )
        try:
            job = self._jobs.submit(owner, request, host.ae_title, ready.fault)
        except BaseException:
            self._store.delete(case)
            raise
        self._audit(who, "SubmitJob", job=job.id, case=case.id, called=called)


def _pieces(ready: Candidate) -> Iterator[api.UploadCaseRequest]:
    yield api.UploadCaseRequest(name="structure set", data=ready.structure_set.read_bytes())
    for path in (*ready.earlier, *ready.slices):
        yield api.UploadCaseRequest(name=path.name, data=path.read_bytes())
