"""How the server is secured: TLS, and the addresses that need it."""

import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import grpc

from tpsbridge.rpc.addresses import is_loopback
from tpsbridge.server.failures import log
from tpsengine.errors import InputError


@dataclass(frozen=True)
class Access:
    tls_cert: Path | None = None
    tls_key: Path | None = None
    client_ca: Path | None = None
    tokens: Path | None = None
    insecure: bool = False
    admins: Sequence[str] = ()

    @property
    def has_logins(self) -> bool:
        return bool(self.client_ca or self.tokens)

    def require_safe(self, host: str, *, protected: bool, needs: str) -> None:
        if not (protected or self.insecure or is_loopback(host)):
            raise InputError(
                f'"{host}" is not a loopback address, so anyone who can reach it could read or '
                f"send patients' data. Give {needs}, or accept that with --insecure."
            )

    def ssl_context(self, side: int = ssl.PROTOCOL_TLS_SERVER) -> ssl.SSLContext:
        """Also the check that the files are what they should be, which gRPC would not explain."""
        if not (self.tls_cert and self.tls_key):
            raise InputError("TLS needs both --tls-cert and --tls-key.")
        context = ssl.SSLContext(side)
        try:
            context.load_cert_chain(self.tls_cert, self.tls_key, password="")
        except OSError:
            raise InputError(
                f'"{self.tls_cert}" and "{self.tls_key}" are not a readable PEM certificate and '
                "its key, with no password."
            ) from None
        if self.client_ca:
            try:
                context.load_verify_locations(self.client_ca)
            except OSError:
                raise InputError(f'"{self.client_ca}" is not a readable PEM certificate.') from None
            context.verify_mode = ssl.CERT_REQUIRED
        return context

    def credentials(self) -> grpc.ServerCredentials | None:
        if not (self.tls_cert or self.tls_key or self.client_ca):
            return None
        self.ssl_context()
        assert self.tls_cert
        assert self.tls_key
        authority = self.client_ca.read_bytes() if self.client_ca else None
        pair = self.tls_key.read_bytes(), self.tls_cert.read_bytes()
        return grpc.ssl_server_credentials([pair], authority, require_client_auth=bool(authority))


def log_tls_fault(where: str, error: OSError) -> None:
    """A caller that hangs up before it says anything, as a port check does, is no fault."""
    waits = ssl.SSLWantReadError | ssl.SSLWantWriteError | ssl.SSLEOFError
    if isinstance(error, ssl.SSLError) and not isinstance(error, waits):
        cause = getattr(error, "verify_message", None) or error.reason
        log.warning("A TLS handshake failed %s: %s.", where, cause)
