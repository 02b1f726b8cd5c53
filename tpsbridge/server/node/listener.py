"""The node's port. No connection can hold up another, or the server's stop."""

import os
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pynetdicom.association import Association
from pynetdicom.transport import AssociationServer, RequestHandler

from tpsbridge.server.access import log_tls_fault

_GREETING_S, _SILENCE_S = 10, 60  # allowed before the first byte of DICOM, and later
_MOST_SILENT = 64  # connections that have not begun. The oldest gives way.


def hang_up(connection: socket.socket) -> None:
    """Wake every thread that waits on it. This goes beneath TLS, which is not for two threads."""
    with suppress(OSError):
        socket.socket.shutdown(connection, socket.SHUT_RDWR)


class _Handler(RequestHandler):
    def handle(self) -> None:
        self.association = self._create_association()
        self.association.start()
        self.association.join()


class Listener(AssociationServer):
    """pynetdicom's own server makes the TLS handshake in the thread that accepts, with no limit."""

    request_queue_size = 128

    def __init__(
        self, *arguments: Any, on_end: Callable[[Association], None], **options: Any
    ) -> None:
        self._on_end, self._guard = on_end, threading.Lock()
        self._connections: dict[socket.socket, threading.Thread] = {}
        self._silent: list[socket.socket] = []
        super().__init__(*arguments, **options)
        self.thread = threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True)

    def server_bind(self) -> None:
        assert self.socket
        # On Windows, SO_REUSEADDR would let a second server take the same port.
        option = "SO_EXCLUSIVEADDRUSE" if os.name == "nt" else "SO_REUSEADDR"
        self.socket.setsockopt(socket.SOL_SOCKET, getattr(socket, option), 1)
        self.socket.settimeout(1)
        self.socket.bind(self.server_address)
        self.server_address = self.socket.getsockname()

    def get_request(self) -> tuple[socket.socket, tuple[str, int]]:
        assert self.socket
        connection, address = self.socket.accept()
        connection.settimeout(_GREETING_S)
        if self.ssl_context:
            connection = self.ssl_context.wrap_socket(
                connection, server_side=True, do_handshake_on_connect=False
            )
        return connection, address

    def process_request(self, request: Any, client_address: Any) -> None:
        thread = threading.Thread(target=self._serve, args=(request, client_address), daemon=True)
        with self._guard:
            thread.start()
            self._connections[request] = thread
            self._silent.append(request)
            if len(self._silent) > _MOST_SILENT:
                hang_up(self._silent.pop(0))

    def close(self) -> None:
        super(AssociationServer, self).shutdown()
        self.server_close()
        with self._guard:
            connections = dict(self._connections)
        for connection in connections:
            hang_up(connection)
        deadline_s = time.monotonic() + 2
        for thread in connections.values():
            thread.join(max(deadline_s - time.monotonic(), 0))

    def _serve(self, connection: socket.socket, address: Any) -> None:
        try:
            if self._greets(connection, address[0]):
                connection.settimeout(_SILENCE_S)
                self._on_end(_Handler(connection, address, self).association)
        finally:
            with self._guard:
                del self._connections[connection]
            connection.close()

    def _greets(self, connection: socket.socket, peer: str) -> bool:
        """Until it sends something, a connection takes none of the places for associations."""
        try:
            if isinstance(connection, ssl.SSLSocket):
                connection.do_handshake()
            # The plain socket's method, since TLS has no way to look without taking.
            return bool(socket.socket.recv(connection, 1, socket.MSG_PEEK))
        except OSError as error:
            log_tls_fault(f"on the DICOM node, from {peer}", error)
            return False
        finally:
            with self._guard, suppress(ValueError):
                self._silent.remove(connection)
