"""The node as a storage SCP."""

import ipaddress
import ssl
from collections.abc import Mapping

from pynetdicom import AE, AllStoragePresentationContexts, evt
from pynetdicom import _config as network_config
from pynetdicom.sop_class import Verification  # type: ignore[attr-defined]

from tpsbridge.dicom.contents import CT_CLASSES, STRUCTURE_CLASSES
from tpsbridge.dicom.pixels import LOSSLESS_SYNTAXES
from tpsbridge.dicom.values import reading, text
from tpsbridge.node.config import Config
from tpsbridge.node.inbox import Inbox
from tpsbridge.service.addresses import split_address
from tpsbridge.service.audit import Audit
from tpsbridge.service.failures import log, status_of
from tpsbridge.service.store import Store
from tpsengine.errors import InputError, TooLargeError

_SUCCESS, _OUT_OF_RESOURCES, _CANNOT_UNDERSTAND = 0x0000, 0xA700, 0xC000
_UNKNOWN_CALLER, _UNKNOWN_CALLED = 3, 7  # reasons for rejecting an association


class Receiver:
    def __init__(
        self,
        config: Config,
        inboxes: Mapping[tuple[str, str], Inbox],
        store: Store,
        audit: Audit,
        tls: ssl.SSLContext | None,
    ) -> None:
        self._hosts = {host.ae_title: host for host in config.hosts}
        self._inboxes, self._store, self._audit = inboxes, store, audit
        network_config.LOG_HANDLER_LEVEL = "none"  # its own handlers would log what is stored
        self._entity = AE()
        self._entity.maximum_associations = 32
        self._entity.add_supported_context(Verification)
        # Hosts export a whole study at once, and give up if part of it is refused.
        known = (context.abstract_syntax for context in AllStoragePresentationContexts)
        for sop_class in {*known, *STRUCTURE_CLASSES}:
            assert sop_class
            self._entity.add_supported_context(sop_class, LOSSLESS_SYNTAXES)
        host, port = split_address(config.listen)
        handlers: list[evt.EventHandlerType] = [
            (evt.EVT_REQUESTED, self._admit),
            (evt.EVT_C_STORE, self._on_store),
        ]
        try:
            server = self._entity.start_server((host.strip("[]"), port), False, tls, handlers)
        except OSError as error:
            raise OSError(f"Cannot listen on {config.listen}: {error.strerror}.") from None
        assert server
        self.address = f"{host}:{server.server_address[1]}"

    def close(self) -> None:
        self._entity.shutdown()

    def _admit(self, event: evt.Event) -> None:
        (calling, called), peer = _titles(event), event.assoc.requestor.address
        host, reason = self._hosts.get(calling), 0
        if host is None or host.ip not in (None, ipaddress.ip_address(peer)):
            reason = _UNKNOWN_CALLER
        elif (calling, called) not in self._inboxes:
            reason = _UNKNOWN_CALLED
        self._audit(
            f"dicom:{calling}",
            "Associate",
            "REJECTED" if reason else "OK",
            called=called,
            peer=peer,
        )
        if reason:
            event.assoc.acse.send_reject(1, 1, reason)
            event.assoc.kill()

    def _on_store(self, event: evt.Event) -> int:
        """Success means that it is on the disk, or that it is of no use for planning."""
        sop_class, titles = event.request.AffectedSOPClassUID, _titles(event)
        if sop_class not in (*CT_CLASSES, *STRUCTURE_CLASSES):
            return _SUCCESS
        try:
            with reading("A stored object"):
                is_ct = sop_class in CT_CLASSES
                frame = text(event.dataset, "FrameOfReferenceUID") if is_ct else None
            with self._store.scratch() as path:
                path.write_bytes(event.encoded_dataset())
                self._inboxes[titles].add(path, event.file_meta.MediaStorageSOPInstanceUID, frame)
        except Exception as error:
            status = status_of(error)
            log.error("An object from %s was refused: %s", titles[0], status.message)
            self._audit(f"dicom:{titles[0]}", "Store", status.code.name, called=titles[1])
            damaged = isinstance(error, InputError) and not isinstance(error, TooLargeError)
            return _CANNOT_UNDERSTAND if damaged else _OUT_OF_RESOURCES
        return _SUCCESS


def _titles(event: evt.Event) -> tuple[str, str]:
    request = event.assoc.requestor.primitive
    assert request
    return request.calling_ae_title.strip(), request.called_ae_title.strip()
