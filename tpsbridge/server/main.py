"""Starting and stopping the service."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from tpsbridge.rpc.addresses import split_address
from tpsbridge.server.access import Access
from tpsbridge.server.audit import Audit
from tpsbridge.server.expiry import expire
from tpsbridge.server.failures import log, status_of
from tpsbridge.server.grpc.health import Health
from tpsbridge.server.grpc.listener import listening
from tpsbridge.server.jobs.queue import Jobs, Limits
from tpsbridge.server.logins import Logins
from tpsbridge.server.service import Service
from tpsbridge.server.store import AUDIT_LOG, Store
from tpsbridge.version import __version__

_GRACE_S, _HEALTH_S = 1.0, 0.2
Chore = tuple[float, Callable[[], None]]  # with the pause between its runs


@dataclass(frozen=True)
class Settings:
    data: Path | None = None  # None: a temporary folder
    access: Access = field(default_factory=Access)
    workers: int = 1
    max_queue: int = 100
    max_job_minutes: float | None = None
    max_upload_mb: float = 4000
    keep_days: float = 30
    dicom: Path | None = None
    http: str | None = None


@contextmanager
def serving(
    listen: str,
    settings: Settings,
    on_node: Callable[[str], None] = lambda address: None,
    on_page: Callable[[str], None] = lambda url: None,
) -> Iterator[str]:
    """Serve, and give the address. Those of any DICOM node and page go to the two functions."""
    access, keep_s = settings.access, settings.keep_days * 86400
    protected = bool(access.credentials() and access.has_logins)
    for address in filter(None, (listen, settings.http)):
        needs = "--tls-cert and --tls-key with --client-ca or --tokens"
        access.require_safe(split_address(address)[0], protected=protected, needs=needs)
    with ExitStack() as stack:
        service = _service(settings, stack)
        store, audit, checks = service.store, service.audit, Health(service.faults)

        def expiry() -> None:
            expire(store, audit, keep_s, service.node.in_use if service.node else ())

        chores = [(min(keep_s / 2, 60.0), expiry), (_HEALTH_S, checks.update)]
        if settings.dicom:
            from tpsbridge.server.node.node import Node

            service.node = node = Node(
                settings.dicom, access, store, service.jobs, audit, service.most_bytes, keep_s
            )
            stack.callback(node.close)
            chores += node.chores
            on_node(node.address)
        if settings.http:
            from tpsbridge.server.web.listener import showing

            on_page(stack.enter_context(showing(settings.http, access, service)))
        address = stack.enter_context(listening(listen, access, service, checks))
        stack.enter_context(_repeating(chores))
        audit("server", "Start")
        log.info("tpsbridge %s has started on %s.", __version__, address)
        stack.callback(audit, "server", "Stop")
        stack.callback(log.info, "The server is stopping.")
        yield address


def _service(settings: Settings, stack: ExitStack) -> Service:
    logins = Logins(settings.access)
    data = settings.data or stack.enter_context(
        tempfile.TemporaryDirectory(prefix="tpsbridge-", ignore_cleanup_errors=True)
    )
    audit, store = Audit(Path(data, AUDIT_LOG)), Store(Path(data).absolute())
    stack.callback(store.close)
    jobs = Jobs(
        store, audit, Limits(settings.workers, settings.max_queue, settings.max_job_minutes)
    )
    stack.callback(jobs.close)
    return Service(store, jobs, logins, audit, int(settings.max_upload_mb * 1e6))


@contextmanager
def _repeating(chores: list[Chore]) -> Iterator[None]:
    stop = threading.Event()
    threads = [
        threading.Thread(target=_repeat, args=(chore, period_s, stop), daemon=True)
        for period_s, chore in chores
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        deadline_s = time.monotonic() + _GRACE_S  # any number may wait for hosts that are silent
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
