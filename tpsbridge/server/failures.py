"""From an exception on the server to what its client is told."""

import errno
import logging
import re
import sqlite3
from typing import NamedTuple, NoReturn

import grpc
from google.protobuf import any_pb2
from google.rpc import error_details_pb2, status_pb2
from grpc import StatusCode
from grpc_status import rpc_status

from tpsbridge.rpc.messages import BAD_INPUT, BUSY, DOMAIN, INPUT_CODES
from tpsbridge.workers import WorkerError, trace_of

log = logging.getLogger("tpsbridge")
_LONGEST = 1200  # bytes: a status travels twice, escaped, in headers that gRPC bounds at 8 kB
_RETRY_S = 10


class Status(NamedTuple):
    code: StatusCode
    message: str
    reason: str


class RefusalError(Exception):
    """A request that the server's state does not allow."""

    def __init__(self, code: StatusCode, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.status = Status(code, message, reason or code.name)


def status_of(error: Exception) -> Status:
    """Only our own messages are passed on, since others may quote a path or a patient's data."""
    if isinstance(error, RefusalError):
        return error.status
    for kind, code in INPUT_CODES.items():
        if isinstance(error, kind):
            return Status(code, _fitted(error), BAD_INPUT)
    if isinstance(error, WorkerError):
        return Status(StatusCode.INTERNAL, str(error), "WORKER_FAILED")
    if isinstance(error, MemoryError):
        return Status(StatusCode.RESOURCE_EXHAUSTED, "The server ran out of memory.", "NO_MEMORY")
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if full or getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return Status(StatusCode.RESOURCE_EXHAUSTED, "The server's disk is full.", "DISK_FULL")
    log.error("Unexpected failure:\n%s", trace_of(error))
    message = f"The server failed ({type(error).__name__}). See its log."
    return Status(StatusCode.INTERNAL, message, "INTERNAL")


def for_log(message: str) -> str:
    """Its start, up to any name or UID: files and ROIs may be called after a patient."""
    start = re.split(r'"|[.:] |\n|[0-9]+\.[0-9]+\.', message)[0]
    return start if start == message else f"{start.rstrip()} [...]"


def abort(context: grpc.ServicerContext, status: Status) -> NoReturn:
    """End a call with google.rpc's ErrorInfo, and RetryInfo if waiting would help."""
    details = [any_pb2.Any()]
    details[0].Pack(error_details_pb2.ErrorInfo(reason=status.reason, domain=DOMAIN))
    if status.reason == BUSY:
        details.append(any_pb2.Any())
        details[1].Pack(error_details_pb2.RetryInfo(retry_delay={"seconds": _RETRY_S}))
    whole = status_pb2.Status(code=status.code.value[0], message=status.message, details=details)
    context.abort_with_status(rpc_status.to_status(whole))


def _fitted(error: Exception) -> str:
    data = str(error).encode(errors="replace")
    return data[:_LONGEST].decode(errors="ignore") + (" [...]" if len(data) > _LONGEST else "")
