"""What every call does: tell who is calling, bound the open calls, and keep the audit log."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import grpc
from google.protobuf.message import Message
from grpc import StatusCode

from tpsbridge.rpc.messages import BUSY, require_known
from tpsbridge.server.audit import loggable
from tpsbridge.server.failures import RefusalError, abort, status_of
from tpsbridge.server.logins import Caller, bearer_token
from tpsbridge.server.service import Service
from tpsbridge.server.store import OWNED, Row
from tpsbridge.workers import Outcome
from tpsengine.errors import InputError

Context = grpc.ServicerContext
SHORT = "inspections and evaluations"
# Each open call holds a thread. Bounding the long ones keeps threads for health and cancelling.
MOST_OPEN = {"watchers": 100, "uploads": 32, "downloads": 32, SHORT: 16}
_PAGE, _LARGEST_PAGE = 100, 1000


@dataclass
class Call:
    caller: Caller
    ids: dict[str, str]


class Calls:
    """gRPC wants all calls on one object, so each group of them is a subclass of this."""

    def __init__(self, service: Service) -> None:
        self.service = service
        self._slots = {kind: threading.Semaphore(most) for kind, most in MOST_OPEN.items()}

    @contextmanager
    def _call(
        self, request: Message | None, context: Context, action: str, slot: str = "", **ids: str
    ) -> Iterator[Call]:
        """Check the caller and the request, turn an exception into a status, and audit it."""
        call = Call(Caller("unknown"), {key: loggable(value) for key, value in ids.items()})
        outcome, peer = "CANCELLED", context.peer()
        try:
            with ExitStack() as held:
                names: Any = context.auth_context().get("x509_common_name") or [b""]
                token = _token(context.invocation_metadata())
                call.caller = self.service.logins.identify(token, names[0].decode())
                if request is not None:
                    require_known(request)
                if slot:
                    if not self._slots[slot].acquire(blocking=False):
                        message = f"The server has {MOST_OPEN[slot]} {slot}. Try again later."
                        raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, message, BUSY)
                    held.callback(self._slots[slot].release)
                yield call
            outcome = "OK"
        except grpc.RpcError:  # the client went away
            raise
        except Exception as error:
            status = status_of(error)
            outcome = status.code.name
            abort(context, status)
        finally:
            self.service.audit(call.caller.name, action, outcome, peer=peer, **call.ids)

    def _page(
        self, kind: type[Row], owner: str | None, size: int, token: str
    ) -> tuple[list[Row], str]:
        if size < 0 or not re.fullmatch("[0-9]{0,19}", token) or int(token or 0) >= 2**63:
            raise InputError("page_size is negative, or page_token is not from this list.")
        size = min(size or _PAGE, _LARGEST_PAGE)
        rows = self.service.store.select(
            kind, f"{OWNED} AND created_ns > ?", owner, int(token or 0), limit=size + 1
        )
        return rows[:size], str(rows[size - 1].created_ns) if len(rows) > size else ""

    def _help(
        self, context: Context, function: Callable[..., Outcome], *arguments: object
    ) -> Outcome:
        return self.service.aside(context.is_active, context.add_callback, function, *arguments)


class TokenCheck(grpc.ServerInterceptor):
    """Stops every call but a health check that has no valid token, before its request is read."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def intercept_service(self, continuation: Callable[..., Any], handler_call_details: Any) -> Any:
        handler, method = continuation(handler_call_details), handler_call_details.method
        if handler is None or method.startswith("/grpc.health.v1.Health/Check"):
            return handler
        try:
            self._service.logins.identify(_token(handler_call_details.invocation_metadata), "")
        except RefusalError as error:
            status = error.status
        else:
            return handler

        def refuse(requests: object, context: Context) -> Any:
            action = method.rsplit("/")[-1]
            self._service.audit("unknown", action, status.code.name, peer=context.peer())
            abort(context, status)

        return grpc.stream_stream_rpc_method_handler(refuse)


def _token(metadata: Any) -> str:
    return bearer_token(str(dict(metadata).get("authorization", "")))
