"""What gRPC's health service answers."""

from collections.abc import Callable

from grpc_health.v1 import health
from grpc_health.v1.health_pb2 import HealthCheckResponse

from tpsbridge.server.failures import log

SERVICE = "tpsbridge.v1.PlanningService"


class Health:
    """Each probe says what is wrong with a part of the server, or gives an empty string."""

    def __init__(self, *probes: Callable[[], str]) -> None:
        self.servicer = health.HealthServicer()
        self.probes = list(probes)
        self._faults: list[str] = []
        self._publish()

    def update(self) -> None:
        faults = [fault for probe in self.probes if (fault := probe())]
        if faults != self._faults:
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
