"""A client's channel: its credentials, its deadlines, and trying again when the server restarts."""

import os
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import grpc
from google.rpc import error_details_pb2
from grpc import StatusCode
from grpc_status import rpc_status

from tpsbridge.rpc.addresses import is_loopback, split_address
from tpsbridge.rpc.messages import BAD_INPUT, BUSY, INPUT_CODES
from tpsbridge.text.sources import read_source
from tpsbridge.v1.planning_pb2_grpc import PlanningServiceStub
from tpsengine.errors import InputError

Answer = TypeVar("Answer")
File = str | os.PathLike[str] | None
_OPTIONS = (
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.keepalive_time_ms", 30_000),  # ends a watch on a server that vanished
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.use_local_subchannel_pool", 1),
)


class ServiceError(OSError):
    """The server cannot be reached, failed, or refused a call for a reason other than its input."""

    def __init__(self, message: str, code: str = "UNKNOWN") -> None:
        super().__init__(message)
        self.code = code
        """The name of the gRPC status, such as "NOT_FOUND"."""


class Waits(NamedTuple):
    timeout_s: float
    reconnect_s: float


class Connection:
    def __init__(
        self,
        address: str,
        tls: bool,
        ca_cert: File,
        cert: File,
        key: File,
        token: str | None,
        waits: Waits,
    ) -> None:
        host, port = split_address(address)
        self._address, self._waits = f"{host}:{port}", waits
        self._heard = False  # whether the server has ever answered
        self._tls, token = bool(tls or ca_cert or cert or key), (token or "").strip()
        if token and not (self._tls or is_loopback(host)):
            raise InputError(
                "A token would cross the network in the clear. Use TLS: --ca-cert or --tls."
            )
        if not (token.isascii() and token.isprintable()):
            raise InputError("The token must be one line of ASCII.")
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()
        target = f"dns:///{self._address}"
        options = [*_OPTIONS, ("grpc.enable_http_proxy", int(not is_loopback(host)))]
        if self._tls:
            self._channel = grpc.secure_channel(target, _credentials(ca_cert, cert, key), options)
        else:
            self._channel = grpc.insecure_channel(target, options)
        self._stub = PlanningServiceStub(self._channel)

    def close(self) -> None:
        self._channel.close()

    def start(self, method: str, request: object, *, endless: bool = False) -> Any:
        timeout_s = None if endless else self._waits.timeout_s
        return getattr(self._stub, method)(request, timeout_s, self._metadata)

    def ask(self, method: str, request: object, *, endless: bool = False) -> Any:
        return self.retrying(lambda: self.start(method, request, endless=endless))

    def files(self, method: str, request: object) -> dict[str, bytes]:
        files: dict[str, list[bytes]] = {}
        for piece in self.retrying(lambda: list(self.start(method, request)), wait_turn=True):
            files.setdefault(piece.name, []).append(piece.data)
        return {name: b"".join(pieces) for name, pieces in files.items()}

    def pages(self, method: str, request: Any) -> Iterator[Any]:
        while True:
            yield (page := self.ask(method, request))
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def retrying(self, attempt: Callable[[], Answer], *, wait_turn: bool = False) -> Answer:
        """`attempt` must be safe to repeat. A server that never answered is not waited for.

        `wait_turn` is for a job that is already accepted, and waits for a busy server.
        """
        deadline = None
        while True:
            try:
                answer = attempt()
            except grpc.RpcError as error:
                if wait_turn and _reason(error) == BUSY:
                    time.sleep(1)
                    continue
                deadline = deadline or time.monotonic() + self._waits.reconnect_s
                # A server that shuts down cancels its calls, with no details of ours.
                gone = error.code() in (
                    StatusCode.UNAVAILABLE,
                    StatusCode.CANCELLED,
                ) and not _reason(error)
                if not (gone and self._heard and time.monotonic() < deadline):
                    raise self._translated(error, gone) from None
                time.sleep(0.2)
            else:
                self._heard = True
                return answer

    def _translated(self, error: grpc.RpcError, gone: bool) -> Exception:
        code, message = error.code(), error.details() or error.code().name
        for kind, fitting in INPUT_CODES.items():
            if code == fitting and _reason(error) == BAD_INPUT:
                return kind(message)
        if gone:
            hint = (
                "its certificate, and yours if it wants one"
                if self._tls
                else "whether it wants TLS"
            )
            message = (
                f"The server at {self._address} cannot be reached. Check that `tpsbridge serve` "
                f"runs there, and {hint}."
            )
            return ServiceError(message, "UNAVAILABLE")
        if code == StatusCode.UNIMPLEMENTED:
            message = "The server is of an earlier release, which lacks that call. Upgrade it."
        if code == StatusCode.UNAUTHENTICATED and not self._metadata:
            message += " Give yours with --token-file or TPSBRIDGE_TOKEN."
        return ServiceError(message, code.name)


def _reason(error: Any) -> str:
    status, info = rpc_status.from_call(error), error_details_pb2.ErrorInfo()
    return str(info.reason) if status and any(one.Unpack(info) for one in status.details) else ""


def _credentials(ca_cert: File, cert: File, key: File) -> grpc.ChannelCredentials:
    if bool(cert) != bool(key):
        raise InputError("A client certificate needs both --cert and --key.")
    files = [path and read_source(path, "certificate or key").data for path in (ca_cert, key, cert)]
    try:  # gRPC would only say that the server cannot be reached
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if ca_cert:
            context.load_verify_locations(ca_cert)
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError:
        raise InputError(
            "A certificate or key is not in PEM form, has a password, or is not of its pair."
        ) from None
    return grpc.ssl_channel_credentials(
        *(data if isinstance(data, bytes) else None for data in files)
    )


def may_pass(error: ServiceError) -> bool:
    """Whether the job may still be fetched. A busy server is waited for by the connection."""
    return error.code in ("UNAVAILABLE", "DEADLINE_EXCEEDED")


@contextmanager
def tidying(delete: Callable[[str], None], what: str) -> Iterator[None]:
    """Delete afterwards, unless trying again may help. Failing to must not hide the outcome."""
    done_with = True
    try:
        yield
    except ServiceError as error:
        done_with = not may_pass(error)
        raise
    finally:
        if done_with:
            with suppress(ServiceError):
                delete(what)
