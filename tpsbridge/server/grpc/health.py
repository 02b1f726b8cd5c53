"""What gRPC's health service answers."""

from collections.abc import Callable

from grpc_health.v1 import health
from grpc_health.v1.health_pb2 import HealthCheckResponse

from tpsbridge.server.failures import log

SERVICE = "tpsbridge.v1.PlanningService"


class Health:
    def __init__(self, probe: Callable[[], list[str]]) -> None:
        self.servicer = health.HealthServicer()
        self._probe = probe
        self._faults: list[str] = []
        self._publish()

    def update(self) -> None:
        if (faults := self._probe()) != self._faults:
            self._faults = faults
            self._publish()
            if faults:
                log.error("The server is not serving: %s.", ", and ".join(faults))
            else:
                log.warning("The server is serving again.")

    def _publish(self) -> None:
        status = HealthCheckResponse.NOT_SERVING if self._faults else HealthCheckResponse.SERVING
        for name in (health.OVERALL_HEALTH, SERVICE):
            self.servicer.set(name, status)
