"""From complete cases to jobs, and from finished jobs back to their hosts."""

import ssl
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from tpsbridge.rpc.addresses import split_address
from tpsbridge.rpc.messages import LONGEST_LABEL
from tpsbridge.server.access import Access
from tpsbridge.server.audit import Audit
from tpsbridge.server.cases import add_case
from tpsbridge.server.failures import for_log, log, status_of
from tpsbridge.server.jobs.queue import Export, Jobs
from tpsbridge.server.logins import ANONYMOUS, client_identity
from tpsbridge.server.node.config import Host
from tpsbridge.server.node.delivery import Courier
from tpsbridge.server.node.history import hashed
from tpsbridge.server.node.inbox import Candidate, Inbox, Patience
from tpsbridge.server.node.origin import Origin, drop_inputs, drop_unattended, inbox_folder
from tpsbridge.server.node.receiver import Receiver
from tpsbridge.server.node.sender import Sender
from tpsbridge.server.node.titles import Title, Titles
from tpsbridge.server.store import Job, Store
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.errors import InputError

_LOOK_S, _RETRY_S = 0.2, 10.0


@dataclass(frozen=True)
class Waiting:
    """What a host has stored, and is no job yet."""

    received_ns: int
    host: str
    called: str
    patient_id: str
    structure_set: str
    lacks: str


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
        self._titles = Titles(file, store.root)
        self._config = config = self._titles.config
        self._access, self._store, self._jobs, self._audit = access, store, jobs, audit
        self._most_bytes, self._keep_s = most_bytes, keep_s
        needs = f'"tls: true" in {file.name} with --tls-cert, --tls-key and --client-ca'
        for address in (config.listen, *(host.send_to for host in config.hosts)):
            access.require_safe(split_address(address)[0], protected=config.tls, needs=needs)
        if config.tls and not access.client_ca:
            raise InputError(f"DICOM over TLS needs {needs}.")
        tls = access.ssl_context(ssl.PROTOCOL_TLS_CLIENT) if config.tls else None

        self._inboxes: dict[tuple[str, str], Inbox] = {}  # by host and title, even a former one
        self._open_inboxes()
        self._failing: dict[Inbox, float] = {}  # and when to try again
        self._senders = [Sender(host, tls) for host in config.hosts]
        self.couriers = {
            sender.host.ae_title: Courier(
                sender, self._inboxes, store, jobs, audit, 3600 * config.retry_hours
            )
            for sender in self._senders
        }
        self._receiver = Receiver(
            config, self._inbox_for, store, audit, access.ssl_context() if config.tls else None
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
        if inbox := self._inboxes.get((deleted.host, deleted.called)):
            drop_inputs(self._store, inbox, deleted)
        else:
            drop_unattended(self._store, deleted)

    @property
    def inboxes(self) -> list[Inbox]:
        return list(self._inboxes.values())

    @property
    def chores(self) -> list[tuple[float, Callable[[], None]]]:
        """To be repeated, each on a thread of its own, so that a silent host delays no other."""
        sending = [(_LOOK_S, courier.deliver) for courier in self.couriers.values()]
        return [(_LOOK_S, self._collect), (min(self._keep_s / 2, 60), self._expire), *sending]

    @property
    def in_use(self) -> set[str]:
        """Its hosts' AE titles and its inboxes' names."""
        return {*self.couriers, *(one.folder.name for one in self.inboxes)}

    def waiting(self, owner: str | None) -> list[Waiting]:
        """Oldest first, of the hosts whose jobs are this client's. None is anybody."""
        found = []
        for host, called, title, inbox in self._served():
            if owner in (None, self._owner(host)):
                is_full = self._jobs.is_full((self._owner(host), host.ae_title))
                otherwise = "Room in the queue." if is_full else "A pause in the transfer."
                for one in inbox.waiting(title.needs):
                    lacks = title.fault or one.fault or otherwise
                    names = host.ae_title, called, one.patient_id, one.label
                    found.append(Waiting(one.received_ns, *names, lacks))
        return sorted(found, key=lambda one: one.received_ns)

    def _open_inboxes(self) -> None:
        for host in self._config.hosts:
            for called in self._titles.current:
                if (host.ae_title, called) not in self._inboxes:
                    folder = inbox_folder(self._store, host.ae_title, called)
                    self._inboxes[host.ae_title, called] = Inbox(folder, self._most_bytes)

    def _inbox_for(self, calling: str, called: str) -> Inbox | None:
        return self._inboxes.get((calling, called)) if called in self._titles.current else None

    def _served(self) -> Iterator[tuple[Host, str, Title, Inbox]]:
        for host in self._config.hosts:
            for called, title in self._titles.current.items():
                if inbox := self._inboxes.get((host.ae_title, called)):
                    yield host, called, title, inbox

    def _owner(self, host: Host) -> str:
        if not self._access.has_logins:
            return ANONYMOUS
        return client_identity(host.client) if host.client else f"dicom:{host.ae_title}"

    def _expire(self) -> None:
        for inbox in self.inboxes:
            inbox.expire(self._keep_s)

    def _collect(self) -> None:
        if not self._titles.refresh():
            return
        self._open_inboxes()
        for host, called, title, inbox in self._served():
            if title.fault or time.monotonic() < self._failing.get(inbox, 0):
                continue
            try:
                self._collect_from(host, called, title, inbox)
                self._failing.pop(inbox, None)
            except Exception as error:  # which must not hold up the other inboxes
                cause = for_log(status_of(error).message)
                log.error("A case from %s has to wait: %s", host.ae_title, cause)
                self._failing[inbox] = time.monotonic() + _RETRY_S

    def _collect_from(self, host: Host, called: str, title: Title, inbox: Inbox) -> None:
        config = self._config
        patience = Patience(config.quiet_s, config.settle_s, 60 * config.wait_minutes, title.needs)
        for ready in inbox.ready(patience):
            if self._jobs.is_full((self._owner(host), host.ae_title)):  # it waits in the inbox
                return
            with inbox.lock:
                if inbox.is_current(ready):
                    self._submit(host, called, title, ready)
                    inbox.done(ready)

    def _submit(self, host: Host, called: str, title: Title, ready: Candidate) -> None:
        who, owner = f"dicom:{host.ae_title}", self._owner(host)
        # After a crash between the job and `done`, this finds the job again.
        name = ready.structure_set.name
        sending = hashed(host.ae_title, name, str(ready.received_ns), ready.content)
        request_id = Origin(called, sending, ready.patient, ready.frame, name).request_id
        if self._store.select(Job, "owner = ? AND request_id = ?", owner, request_id):
            return
        try:
            case = add_case(self._store, owner, _pieces(ready), self._most_bytes)
        except InputError as error:
            log.error("A case from %s was refused: %s", host.ae_title, for_log(str(error)))
            self._audit(who, "SubmitJob", "INVALID_ARGUMENT", called=called)
            return
        label = "".join(filter(str.isprintable, ready.patient_id))[:LONGEST_LABEL]
        request = api.SubmitJobRequest(
            case_id=case.id, plan=title.task, request_id=request_id, label=label
        )
        try:
            export = Export(host.ae_title, title.file_name, ready.label, ready.fault)
            job = self._jobs.submit(owner, request, export)
        except BaseException:
            self._store.delete(case)
            raise
        self._audit(who, "SubmitJob", job=job.id, case=case.id, called=called)


def _pieces(ready: Candidate) -> Iterator[api.UploadCaseRequest]:
    yield api.UploadCaseRequest(name="structure set", data=ready.structure_set.read_bytes())
    for path in (*ready.earlier, *ready.slices):
        yield api.UploadCaseRequest(name=path.name, data=path.read_bytes())
