"""The node as a storage SCU.

Marks in a job's folder say how far each object has come, since many hosts refuse one that they
already have. So a retry, even after a restart, goes on where the last try ended.
"""

import ssl
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pydicom import Dataset, dcmread, uid
from pynetdicom import AE, evt
from pynetdicom.association import Association

from tpsbridge.dicom.values import reading
from tpsbridge.result.folder import DOSE, PLAN, STRUCTURES
from tpsbridge.rpc.addresses import split_address
from tpsbridge.server.failures import log
from tpsbridge.server.jobs.results import RESULT
from tpsbridge.server.node.config import Host
from tpsbridge.server.node.listener import hang_up
from tpsbridge.storage import sync
from tpsengine.errors import InputError

_PATIENCE_S = 60
_STORED, _UNANSWERED = "stored-", "unanswered-"  # each followed by a file's name
_DUPLICATE, _OUT_OF_RESOURCES, _WARNINGS = 0x0111, range(0xA700, 0xA800), range(0xB000, 0xC000)


class Fault(NamedTuple):
    cause: str
    reached: bool = True


def has_stored_any(job_folder: Path) -> bool:
    """Whether the host has, or may have, part of this job's result."""
    return any(job_folder.glob(f"{_STORED}*")) or any(job_folder.glob(f"{_UNANSWERED}*"))


def forget_sending(job_folder: Path) -> None:
    for mark in (*job_folder.glob(f"{_STORED}*"), *job_folder.glob(f"{_UNANSWERED}*")):
        mark.unlink(missing_ok=True)


class Sender:
    """One result at a time. `close` may come from another thread."""

    def __init__(self, host: Host, tls: ssl.SSLContext | None) -> None:
        self.host, self._tls, self.is_closed = host, tls, False
        self._association: Association | None = None

    def close(self) -> None:
        """A host that does not answer must not hold up the server's stop."""
        self.is_closed = True
        link = self._association.dul.socket if self._association else None
        if connection := link.socket if link else None:
            hang_up(connection)

    def send(self, job_folder: Path, calling: str) -> Fault | None:
        """Store each object after the one that it refers to, as hosts need."""
        folder = job_folder / RESULT
        names = [STRUCTURES, PLAN, DOSE] if (folder / STRUCTURES).exists() else [PLAN, DOSE]
        names = [name for name in names if not (job_folder / f"{_STORED}{name}").exists()]
        try:
            with reading("The result"):
                datasets = {name: dcmread(folder / name) for name in names}
                classes = [dataset.SOPClassUID for dataset in datasets.values()]
        except InputError:
            return Fault("its files are gone from the data folder, or damaged")
        if not datasets:
            return None
        if self.is_closed:
            return Fault("the server is stopping", reached=False)
        try:
            association = self._associate(calling, classes)
        except OSError as error:
            return Fault(f"it cannot be reached ({error.strerror})", reached=False)
        if association.is_rejected:
            return Fault("it rejected our AE title, or its own is another", reached=False)
        if not association.is_established:
            if association.rejected_contexts:
                return Fault(f"it does not take {classes[0].name}")
            cause = "it cannot be reached" + (", or the TLS handshake failed" if self._tls else "")
            return Fault(cause, reached=False)
        try:
            return _store_all(association, datasets, job_folder)
        finally:
            association.release()

    def _associate(self, calling: str, classes: list[uid.UID]) -> Association:
        entity = AE(calling)
        entity.connection_timeout = entity.acse_timeout = 10
        entity.dimse_timeout = entity.network_timeout = _PATIENCE_S
        for sop_class in classes:
            # A context for each syntax, so that a host that takes both gets the one that we wrote.
            for syntax in (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian):
                entity.add_requested_context(sop_class, syntax)
        address, port = split_address(self.host.send_to)
        address = address.strip("[]")
        return entity.associate(
            address,
            port,
            ae_title=self.host.send_to_ae_title or self.host.ae_title,
            tls_args=(self._tls, address) if self._tls else None,
            evt_handlers=[(evt.EVT_ACSE_SENT, self._note), (evt.EVT_CONN_OPEN, self._on_open)],
        )

    def _note(self, event: evt.Event) -> None:
        self._association = event.assoc

    def _on_open(self, event: evt.Event) -> None:
        """pynetdicom would wait for ever on a host that stops reading, or stops in mid-answer."""
        if (link := event.assoc.dul.socket) and link.socket:
            link.socket.settimeout(_PATIENCE_S)
        if self.is_closed:
            self.close()


def _store_all(
    association: Association, datasets: Mapping[str, Dataset], job_folder: Path
) -> Fault | None:
    fault = None
    for name, dataset in datasets.items():
        if not any(c.abstract_syntax == dataset.SOPClassUID for c in association.accepted_contexts):
            return Fault(f"it does not take {dataset.SOPClassUID.name}")
        if not association.is_established:
            return Fault(f"it ended the association before {name}")
        unanswered = job_folder / f"{_UNANSWERED}{name}"
        may_have_it = unanswered.exists()
        _mark(unanswered)
        if (status := association.send_c_store(dataset).get("Status")) is None:
            return Fault(f"it did not answer to {name}")
        if status in (0, _DUPLICATE) or status in _WARNINGS:
            _mark(job_folder / f"{_STORED}{name}")
            continue
        fault = Fault(f"it refused {name} with status {status:04X}")
        if not may_have_it:
            unanswered.unlink(missing_ok=True)
            return fault
        # Hosts have no common status for a duplicate, so what follows is sent in any case.
        if status not in _OUT_OF_RESOURCES and name != DOSE:
            message = "Job %s: the TPS refused %s (%04X), and may have it from an earlier try."
            log.warning(message, job_folder.name, name, status)
            fault = None
    return fault


def _mark(path: Path) -> None:
    with suppress(OSError):  # the job was deleted, or the disk is full
        path.touch(0o600)
        sync(path.parent)
