"""What `/metrics` shows. Requests are counted as they end; all else is read when Prometheus asks."""

from collections.abc import Iterator

import prometheus_client
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from annservice.server.collection_samples import DESCRIPTIONS, Sample, collection_samples
from annservice.server.request_counts import RequestCounts
from annservice.server.service import Service

_DESCRIPTIONS = {
    "ready": "1 once the data is open and the kernels are compiled, and while a cluster can search.",
    "queue_depth": "Requests that wait or run.",
    "queue_capacity": "The depth at which requests are refused with 429.",
    "cluster_scheduler_up": "1 while the scheduler is connected.",
    "cluster_workers": "Workers that are ready.",
    "cluster_unheld_segments": "Segments that no worker could search now.",
    **DESCRIPTIONS,
}


class Exporter:
    def __init__(self, service: Service) -> None:
        self._service = service
        self.requests = RequestCounts()
        self._registry = CollectorRegistry()
        ProcessCollector(namespace="annservice", registry=self._registry)
        self._registry.register(self)

    def text(self) -> bytes:
        return prometheus_client.generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """prometheus-client's collector protocol."""
        yield from self.requests.families()
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for name, labels, value in _service_samples(self._service):
            if name not in families:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                families[name] = kind(f"annservice_{name}", _DESCRIPTIONS[name], labels=list(labels))
            families[name].add_metric(list(labels.values()), value)
        yield from families.values()


def _service_samples(service: Service) -> Iterator[Sample]:
    cluster = service.cluster.status() if service.cluster else None
    yield "ready", {}, service.ready and (cluster is None or cluster["can_search"])
    if cluster:
        yield "cluster_scheduler_up", {}, cluster["scheduler"]
        yield "cluster_workers", {}, cluster["workers"]
        yield "cluster_unheld_segments", {}, cluster["unheld_segments"]
    for pool in service.pools:
        yield "queue_depth", {"queue": pool.name}, pool.depth
        yield "queue_capacity", {"queue": pool.name}, pool.capacity
    if service.ready:
        yield from collection_samples(service.database)
