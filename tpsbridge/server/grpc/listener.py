"""The gRPC port."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from tpsbridge.rpc.addresses import split_address
from tpsbridge.rpc.messages import MOST_DOSE_BYTES
from tpsbridge.server.access import Access
from tpsbridge.server.grpc.calls import MOST_OPEN, TokenCheck
from tpsbridge.server.grpc.health import SERVICE, Health
from tpsbridge.server.grpc.servicer import Servicer
from tpsbridge.server.service import Service
from tpsbridge.v1.planning_pb2_grpc import add_PlanningServiceServicer_to_server

_MOST_CALLS = sum(MOST_OPEN.values()) + 64
_GRACE_S = 1.0
_OPTIONS = (
    ("grpc.max_receive_message_length", MOST_DOSE_BYTES + 2**20),
    ("grpc.so_reuseport", 0),  # or a second server would silently take half of the calls
    ("grpc.keepalive_time_ms", 60_000),  # ends the calls of a client that vanished
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
)


@contextmanager
def listening(listen: str, access: Access, service: Service, checks: Health) -> Iterator[str]:
    """Gives the address."""
    (host, port), credentials = split_address(listen), access.credentials()
    with ThreadPoolExecutor(_MOST_CALLS) as threads:
        guards: list[grpc.ServerInterceptor] = [TokenCheck(service)] if access.tokens else []
        server = grpc.server(threads, None, guards, _OPTIONS, _MOST_CALLS)
        add_PlanningServiceServicer_to_server(Servicer(service), server)
        health_pb2_grpc.add_HealthServicer_to_server(checks.servicer, server)
        reflection.enable_server_reflection(
            [SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server
        )
        try:
            if credentials:
                port = server.add_secure_port(f"{host}:{port}", credentials)
            else:
                port = server.add_insecure_port(f"{host}:{port}")
        except RuntimeError:
            raise OSError(f"Cannot listen on {listen}. Is another server using it?") from None
        server.start()
        try:
            yield f"{host}:{port}"
        finally:
            checks.servicer.enter_graceful_shutdown()
            server.stop(_GRACE_S).wait()
            service.helper.close()  # which calls may be waiting for
