"""Who is calling: by a token or a client certificate, over gRPC or HTTP."""

import hashlib
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from grpc import StatusCode
from pydantic import Field

from tpsbridge.protocol.sections import Name, Version
from tpsbridge.server.access import Access
from tpsbridge.server.failures import RefusalError, log
from tpsbridge.storage import stamp
from tpsbridge.text.documents import Section, load_yaml, validated
from tpsbridge.text.sources import read_source
from tpsengine.errors import InputError

ANONYMOUS = "anonymous"
_SHORTEST_TOKEN = 20


class _TokenFile(Section):
    version: Version = 1
    clients: Annotated[dict[Name, str], Field(min_length=1)]


@dataclass(frozen=True)
class Caller:
    name: str  # as the audit log has it
    is_admin: bool = False

    @property
    def reach(self) -> str | None:
        """The owner of the jobs that it may name, or None for anybody."""
        return None if self.is_admin else self.name

    def require_admin(self) -> None:
        if not self.is_admin:
            message = "Only an administrator may do that. `tpsbridge serve --admin` names them."
            raise RefusalError(StatusCode.PERMISSION_DENIED, message)


def client_identity(name: str) -> str:
    return f"client:{name}"


class Logins:
    """With no logins, everybody is one client, and an administrator."""

    def __init__(self, access: Access) -> None:
        self._access, self._lock = access, threading.Lock()
        self._stamp = access.tokens and stamp(access.tokens)
        self._names = _read_tokens(access.tokens) if access.tokens else {}
        if access.admins and not access.has_logins:
            raise InputError("--admin needs logins: give --tokens or --client-ca.")
        for name in set(access.admins) - set(self._names.values()) if access.tokens else ():
            raise InputError(f'--admin names "{name}", who has no token.')

    def identify(self, token: str, common_name: str) -> Caller:
        """`common_name` is that of a certificate which TLS has checked."""
        if not self._access.has_logins:
            return Caller(ANONYMOUS, is_admin=True)
        name = self._current().get(_digest(token)) if self._access.tokens else common_name
        if not name:
            lack = "valid token" if self._access.tokens else "certificate with a common name"
            raise RefusalError(StatusCode.UNAUTHENTICATED, f"The server needs a {lack}.")
        return Caller(client_identity(name), name in self._access.admins)

    def _current(self) -> dict[bytes, str]:
        """A file that is broken, or caught half saved, changes nothing."""
        assert self._access.tokens
        with self._lock:
            if (now := stamp(self._access.tokens)) != self._stamp:
                self._stamp = now
                try:
                    self._names = _read_tokens(self._access.tokens)
                    log.info("The token file was read again: %d client(s).", len(self._names))
                except InputError:  # whose message may quote a token
                    log.error(
                        "The token file is broken or gone, so the earlier tokens still hold. Each "
                        "needs a name, and %d or more ASCII characters of its own.",
                        _SHORTEST_TOKEN,
                    )
            return self._names


def bearer_token(authorization: str) -> str:
    scheme, _, token = authorization.partition(" ")
    return token if scheme.lower() == "bearer" else ""


def _digest(token: str) -> bytes:
    """Tokens are looked up by this, so that the time taken tells nothing of them."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _read_tokens(path: Path) -> dict[bytes, str]:
    source = read_source(path, "token file")
    keys, lines = load_yaml(source)
    names: dict[bytes, str] = {}
    for name, token in validated(_TokenFile, keys, source.name, lines).clients.items():
        if len(token) < _SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
            raise InputError(
                f'{source.name}: the token of "{name}" needs at least {_SHORTEST_TOKEN} ASCII '
                "characters."
            )
        if (other := names.setdefault(_digest(token), name)) != name:
            raise InputError(f'{source.name}: "{other}" and "{name}" have the same token.')
    return names
