"""Figures for Prometheus. None names a job, a client or a patient."""

import shutil
import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from tpsbridge.server.service import Service
from tpsbridge.server.store import Job
from tpsbridge.version import __version__

_ENDS, _DELIVERIES = ("SUCCEEDED", "FAILED", "CANCELLED"), ("PENDING", "SENT", "FAILED")
_BUCKETS_S = 1, 3, 10, 30, 60, 120, 300, 600, 1800, 3600


class Metrics(Collector):
    def __init__(self, service: Service) -> None:
        self._service, self.registry = service, CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self._ended = Counter(
            "tpsbridge_ended_jobs", "Jobs that ended", ["state"], registry=self.registry
        )
        for state in _ENDS:
            self._ended.labels(state.lower())
        self._seconds = Histogram(
            "tpsbridge_job_seconds", "How long jobs ran", buckets=_BUCKETS_S, registry=self.registry
        )

    def note_end(self, job: Job) -> None:
        self._ended.labels(job.state.lower()).inc()
        if job.started_ns:
            self._seconds.observe((job.ended_ns - job.started_ns) / 1e9)

    def collect(self) -> Iterator[Metric]:
        service, store = self._service, self._service.store
        with store.lock:
            states, deliveries = store.tally("state"), store.tally("delivery")
            unfinished = service.jobs.snapshots(service.jobs.unfinished())
        queued = [one.job for one in unfinished if one.place]
        states |= {"QUEUED": len(queued), "RUNNING": len(unfinished) - len(queued)}
        yield _by_state("tpsbridge_jobs", "Jobs held", states, ("QUEUED", "RUNNING", *_ENDS))
        yield _by_state(
            "tpsbridge_deliveries", "Results for planning systems", deliveries, _DELIVERIES
        )
        waited_s = time.time() - queued[0].created_ns / 1e9 if queued else 0
        for name, meaning, value in (
            ("queue_wait_seconds", "How long the oldest queued job has waited", waited_s),
            ("waiting_cases", "Cases in the DICOM node's inbox", len(service.waiting(None))),
            ("workers", "Jobs that can run at once", service.jobs.limits.workers),
            ("disk_free_bytes", "Room for the data folder", shutil.disk_usage(store.root).free),
            ("healthy", "1 while the server can do its work", int(not service.faults())),
        ):
            yield GaugeMetricFamily(f"tpsbridge_{name}", meaning, value)
        yield InfoMetricFamily("tpsbridge_build", "The release", {"version": __version__})


def _by_state(name: str, meaning: str, counts: dict[str, int], states: tuple[str, ...]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=["state"])
    for state in states:
        family.add_metric([state.lower()], counts.get(state, 0))
    return family
