"""What every request goes through: its login, the audit log, and the answer's headers."""

import base64
from collections.abc import Callable
from contextlib import suppress

from grpc import StatusCode
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response

from tpsbridge.rpc.addresses import is_loopback
from tpsbridge.server.audit import loggable
from tpsbridge.server.failures import RefusalError, status_of
from tpsbridge.server.logins import Caller, bearer_token
from tpsbridge.server.service import Service

COMMON_NAME = "common_name"  # in a connection's state
View = Callable[[Request, Caller], Response]
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",  # each page holds the rest of its policy
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_STATUSES = {
    StatusCode.UNAUTHENTICATED: 401,
    StatusCode.PERMISSION_DENIED: 403,
    StatusCode.NOT_FOUND: 404,
    StatusCode.INTERNAL: 500,
}


def guarded(
    service: Service, view: View, action: str, *, only_loopback: bool
) -> Callable[[Request], Response]:
    """With no `action`, only a refusal is audited."""

    def endpoint(request: Request) -> Response:
        who, outcome = "unknown", "OK"
        try:
            if only_loopback:
                _require_loopback_name(request)
            name = request.scope["state"].get(COMMON_NAME, "")
            who = (caller := service.logins.identify(_token(request), name)).name
            response = view(request, caller)
        except Exception as error:
            outcome = (status := status_of(error)).code.name
            response = PlainTextResponse(status.message, _STATUSES.get(status.code, 409))
            if status.code == StatusCode.UNAUTHENTICATED:
                response.headers["WWW-Authenticate"] = 'Basic realm="Your token as the password"'
        is_asked_to_log_in = outcome == "UNAUTHENTICATED" and "authorization" not in request.headers
        if (action or outcome != "OK") and not is_asked_to_log_in:  # as each browser is at first
            ids = {"job": loggable(job)} if (job := request.path_params.get("job")) else {}
            peer = request.client.host if request.client else ""
            service.audit(who, action or "ViewMetrics", outcome, peer=peer, **ids)
        response.headers.update(_HEADERS)
        return response

    return endpoint


def _require_loopback_name(request: Request) -> None:
    """Or a web site could point a name of its own at this port, and read it through a browser."""
    host = request.headers.get("host", "")
    if not (is_loopback(host) or is_loopback(host.rpartition(":")[0])):
        message = "With no logins, the page answers only to localhost or a loopback address."
        raise RefusalError(StatusCode.PERMISSION_DENIED, message)


def _token(request: Request) -> str:
    """A browser sends it as the password, under any name."""
    authorization = request.headers.get("authorization", "")
    scheme, _, encoded = authorization.partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(encoded).decode().partition(":")[2].strip()
    return bearer_token(authorization)
