"""The HTTP port, with the server's own TLS."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from tpsbridge.rpc.addresses import is_loopback, split_address
from tpsbridge.server.access import Access, log_tls_fault
from tpsbridge.server.service import Service
from tpsbridge.server.web.guard import COMMON_NAME
from tpsbridge.server.web.site import Site

_MOST_CONNECTIONS, _GREETING_S, _GRACE_S = 200, 10, 1


class _Handshake(ssl.SSLObject):
    """asyncio drops a failed one in silence."""

    def do_handshake(self) -> None:
        try:
            super().do_handshake()
        except ssl.SSLError as error:
            log_tls_fault("on the page", error)
            raise


class _Connection(H11Protocol):
    """Uvicorn passes on no client certificate, and lets a caller stay silent for ever."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        subject = (transport.get_extra_info("peercert") or {}).get("subject", ())
        names = [value for part in subject for key, value in part if key == "commonName"]
        self.app_state = self.app_state | {COMMON_NAME: names[0] if names else ""}
        self.loop.call_later(_GREETING_S, self._end_if_silent, None)

    def on_response_complete(self) -> None:
        self.loop.call_later(_GREETING_S, self._end_if_silent, self.cycle)
        super().on_response_complete()

    def _end_if_silent(self, last_request: object) -> None:
        if self.cycle is last_request:
            self.transport.close()


@contextmanager
def showing(listen: str, access: Access, service: Service) -> Iterator[str]:
    """Gives the page's URL."""
    host, port = split_address(listen)
    site = Site(service, only_loopback=is_loopback(host) and not access.has_logins)
    config = uvicorn.Config(
        site.application,
        http=_Connection,
        loop="asyncio",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="critical",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        limit_concurrency=_MOST_CONNECTIONS,
        timeout_graceful_shutdown=_GRACE_S,
    )
    config.load()
    if access.tls_cert:
        config.ssl = access.ssl_context()
        config.ssl.sslobject_class = _Handshake
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        opened = socket.create_server((host.strip("[]"), port), family=family)
    except OSError:
        raise OSError(f"Cannot listen on {listen}. Is another server using it?") from None
    with opened:
        server, port = uvicorn.Server(config), opened.getsockname()[1]
        thread = threading.Thread(target=server.run, args=([opened],), daemon=True)
        thread.start()
        try:
            yield f"{'https' if config.ssl else 'http'}://{host}:{port}/"
        finally:
            server.should_exit = True
            thread.join(3 * _GRACE_S)
