"""The node as a storage SCP."""

import ipaddress
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field

from pynetdicom import AE, AllStoragePresentationContexts, evt
from pynetdicom import _config as network_config
from pynetdicom.association import Association
from pynetdicom.sop_class import Verification  # type: ignore[attr-defined]

from tpsbridge.dicom.read.contents import CT_CLASSES, RECORD_CLASSES, STRUCTURE_CLASSES
from tpsbridge.dicom.read.pixels import LOSSLESS_SYNTAXES
from tpsbridge.rpc.addresses import split_address
from tpsbridge.server.audit import Audit
from tpsbridge.server.failures import for_log, log, status_of
from tpsbridge.server.node.config import Config
from tpsbridge.server.node.inbox import Inbox, Transfer
from tpsbridge.server.node.listener import Listener
from tpsbridge.server.store import Store
from tpsengine.errors import InputError, TooLargeError

_SUCCESS, _OUT_OF_RESOURCES, _CANNOT_UNDERSTAND = 0x0000, 0xA700, 0xC000
_UNKNOWN_CALLER, _UNKNOWN_CALLED = 3, 7  # reasons for rejecting an association


@dataclass
class _Visit:
    calling: str
    inbox: Inbox
    transfer: Transfer
    refused: set[str] = field(default_factory=set)  # the UIDs of CT images


class Receiver:
    def __init__(
        self,
        config: Config,
        inbox_for: Callable[[str, str], Inbox | None],
        store: Store,
        audit: Audit,
        tls: ssl.SSLContext | None,
    ) -> None:
        self._hosts = {host.ae_title: host for host in config.hosts}
        self._inbox_for, self._store, self._audit = inbox_for, store, audit
        self._visits: dict[Association, _Visit] = {}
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
            listener = self._entity.make_server(
                (host.strip("[]"), port),
                ssl_context=tls,
                evt_handlers=handlers,
                server_class=Listener,
                on_end=self._on_end,
            )
        except OSError as error:
            raise OSError(f"Cannot listen on {config.listen}: {error.strerror}.") from None
        assert isinstance(listener, Listener)
        listener.thread.start()
        self.address = f"{host}:{listener.server_address[1]}"
        self.close, self.is_listening = listener.close, listener.thread.is_alive

    def _admit(self, event: evt.Event) -> None:
        (calling, called), peer = _titles(event), event.assoc.requestor.address
        host, inbox, reason = self._hosts.get(calling), self._inbox_for(calling, called), 0
        if host is None or host.ip not in (None, ipaddress.ip_address(peer)):
            reason = _UNKNOWN_CALLER
        elif not inbox:
            reason = _UNKNOWN_CALLED
        self._audit(
            f"dicom:{calling}",
            "Associate",
            "REJECTED" if reason else "OK",
            called=called,
            peer=peer,
        )
        if reason or not inbox:
            cause = "the node lacks that title"
            if reason == _UNKNOWN_CALLER:
                cause = "its address is another" if host else "it is not among the node's hosts"
            log.warning("%r at %s called %r, and was rejected: %s.", calling, peer, called, cause)
            event.assoc.acse.send_reject(1, 1, reason)
            event.assoc.kill()
        else:
            log.debug("%s at %s called %s.", calling, peer, called)
            self._visits[event.assoc] = _Visit(calling, inbox, inbox.begin())

    def _on_end(self, association: Association) -> None:
        if visit := self._visits.pop(association, None):
            unfinished = association.dimse.message
            in_an_image = bool(
                unfinished and unfinished.command_set.get("AffectedSOPClassUID") in CT_CLASSES
            )
            lost = in_an_image or bool(visit.refused)
            if lost or not association.is_released:
                how = "lost an image" if lost else "was not released"
                log.warning("An association from %s %s.", visit.calling, how)
            visit.inbox.end(visit.transfer, released=association.is_released, lost_image=lost)

    def _on_store(self, event: evt.Event) -> int:
        """Success means that it is on the disk, or that it is of no use for planning."""
        sop_class, titles = event.request.AffectedSOPClassUID, _titles(event)
        if sop_class not in (*CT_CLASSES, *STRUCTURE_CLASSES, *RECORD_CLASSES):
            return _SUCCESS
        visit, uid = self._visits[event.assoc], str(event.file_meta.MediaStorageSOPInstanceUID)
        is_ct = sop_class in CT_CLASSES
        add = visit.inbox.add_earlier if sop_class in RECORD_CLASSES else visit.inbox.add_set
        try:
            with self._store.scratch() as path:
                path.write_bytes(event.encoded_dataset())
                (visit.inbox.add_slice if is_ct else add)(path, uid, visit.transfer)
            visit.refused.discard(uid)
        except Exception as error:
            if is_ct:
                visit.refused.add(uid)
            status = status_of(error)
            log.error("An object from %s was refused: %s", titles[0], for_log(status.message))
            self._audit(f"dicom:{titles[0]}", "Store", status.code.name, called=titles[1])
            damaged = isinstance(error, InputError) and not isinstance(error, TooLargeError)
            return _CANNOT_UNDERSTAND if damaged else _OUT_OF_RESOURCES
        return _SUCCESS


def _titles(event: evt.Event) -> tuple[str, str]:
    request = event.assoc.requestor.primitive
    assert request
    return request.calling_ae_title.strip(), request.called_ae_title.strip()
