"""Starting and stopping the service."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from tpsbridge.rpc.addresses import split_address
from tpsbridge.rpc.messages import MOST_DOSE_BYTES
from tpsbridge.server.access import Access, Logins
from tpsbridge.server.audit import Audit
from tpsbridge.server.expiry import expire
from tpsbridge.server.failures import log, status_of
from tpsbridge.server.grpc.health import SERVICE, Health
from tpsbridge.server.grpc.servicer import MOST_OPEN, Servicer
from tpsbridge.server.jobs import Jobs
from tpsbridge.server.store import AUDIT_LOG, Job, Store
from tpsbridge.v1.planning_pb2_grpc import add_PlanningServiceServicer_to_server
from tpsbridge.workers import Worker

_MOST_CALLS = sum(MOST_OPEN.values()) + 64
_GRACE_S, _HEALTH_S = 1.0, 0.2
_OPTIONS = (
    ("grpc.max_receive_message_length", MOST_DOSE_BYTES + 2**20),
    ("grpc.so_reuseport", 0),  # or a second server would silently take half of the calls
    ("grpc.keepalive_time_ms", 60_000),  # ends the calls of a client that vanished
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
)


@dataclass(frozen=True)
class Settings:
    data: Path | None = None  # None: a temporary folder
    access: Access = field(default_factory=Access)
    workers: int = 1
    max_queue: int = 100
    max_upload_mb: float = 4000
    keep_days: float = 30
    dicom: Path | None = None


@contextmanager
def serving(
    listen: str, settings: Settings, on_node: Callable[[str], None] = lambda address: None
) -> Iterator[str]:
    """Serve, and give the address. `on_node` gets that of the DICOM node, if there is one."""
    (host, port), access = split_address(listen), settings.access
    credentials = access.credentials()
    needs = "--tls-cert and --tls-key with --client-ca or --tokens"
    access.require_safe(host, protected=bool(credentials and access.has_logins), needs=needs)
    most_bytes, keep_s = int(settings.max_upload_mb * 1e6), settings.keep_days * 86400
    with ExitStack() as stack:
        data = settings.data or stack.enter_context(
            tempfile.TemporaryDirectory(prefix="tpsbridge-", ignore_cleanup_errors=True)
        )
        audit = Audit(Path(data, AUDIT_LOG))
        logins = Logins(access, audit)
        store = Store(Path(data).absolute())
        stack.callback(store.close)
        jobs = Jobs(store, audit, settings.workers, settings.max_queue)
        stack.callback(jobs.close)
        jobs.on_delete = partial(_drop_inputs, store)
        in_use: set[str] = set()
        chores = [(min(keep_s / 2, 60.0), lambda: expire(store, audit, keep_s, in_use))]

        threads = stack.enter_context(ThreadPoolExecutor(_MOST_CALLS))
        helper = Worker()
        stack.callback(helper.close)
        server = grpc.server(threads, None, [logins], _OPTIONS, _MOST_CALLS)
        servicer = Servicer(store, jobs, helper, logins, audit, most_bytes)
        add_PlanningServiceServicer_to_server(servicer, server)
        checks = Health(lambda: jobs.fault)
        chores.append((_HEALTH_S, checks.update))
        health_pb2_grpc.add_HealthServicer_to_server(checks.servicer, server)
        reflection.enable_server_reflection(
            [SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server
        )
        try:
            address = f"{host}:{port}"
            port = (
                server.add_secure_port(address, credentials)
                if credentials
                else server.add_insecure_port(address)
            )
        except RuntimeError:
            raise OSError(f"Cannot listen on {listen}. Is another server using it?") from None
        server.start()
        stack.callback(lambda: server.stop(_GRACE_S).wait())
        stack.callback(checks.servicer.enter_graceful_shutdown)

        if settings.dicom:
            from tpsbridge.server.node.node import Node

            node = Node(settings.dicom, access, store, jobs, audit, most_bytes, keep_s)
            stack.callback(node.close)
            jobs.on_delete = node.drop_inputs
            checks.probes.append(node.fault)
            chores += node.chores
            in_use |= node.in_use
            on_node(node.address)
        stop = threading.Event()
        repeating = [
            threading.Thread(target=_repeat, args=(chore, period_s, stop), daemon=True)
            for period_s, chore in chores
        ]
        for thread in repeating:
            thread.start()
        stack.callback(_join, repeating)
        stack.callback(stop.set)
        audit("server", "Start")
        stack.callback(audit, "server", "Stop")
        yield f"{host}:{port}"


def _drop_inputs(store: Store, deleted: Job) -> None:
    from tpsbridge.server.node.origin import drop_unattended  # which loads NumPy

    drop_unattended(store, deleted)


def _join(threads: list[threading.Thread]) -> None:
    """Not for long: any number may be waiting for hosts that do not answer."""
    deadline_s = time.monotonic() + _GRACE_S
    for thread in threads:
        thread.join(max(deadline_s - time.monotonic(), 0))


def _repeat(chore: Callable[[], None], period_s: float, stop: threading.Event) -> None:
    while not stop.is_set():
        try:
            chore()
        except Exception as error:
            if not stop.is_set():
                log.error("%s", status_of(error).message)
                stop.wait(10)
        stop.wait(period_s)
