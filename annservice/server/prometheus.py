"""What `/metrics` shows. Requests are counted as they end; all else is read when Prometheus asks."""

import os
from collections.abc import Collection, Iterable, Iterator

import prometheus_client
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from annservice.kernels import readiness
from annservice.server.collection_samples import DESCRIPTIONS, Sample, collection_samples
from annservice.server.request_counts import RequestCounts
from annservice.server.service import Service

_DESCRIPTIONS = {
    "ready": "1 once the data is open, and while a cluster can search.",
    "kernels_ready": "1 once the kernels are compiled. Until then, searches run on NumPy and are slower.",
    "queue_depth": "Requests that wait or run.",
    "queue_capacity": "The depth at which requests are refused with 429.",
    "cluster_scheduler_up": "1 while the scheduler is connected.",
    "cluster_workers": "Workers that are ready.",
    "cluster_unheld_segments": "Segments that no worker could search now.",
    **DESCRIPTIONS,
}

Queues = dict[str, tuple[int, int]]
"""The depth and the capacity of each."""


class Exporter:
    def __init__(self, service: Service) -> None:
        self._service = service
        self.requests = RequestCounts()
        self._registry = CollectorRegistry()
        self.readers: dict[int, Queues] = {}
        """The other workers, by their process ids."""
        self._registry.register(self)

    def text(self) -> bytes:
        return prometheus_client.generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """prometheus-client's collector protocol."""
        readers = self.readers.copy()
        yield from (
            _workers_families([os.getpid(), *readers])
            if self._service.settings.workers > 1
            else _process_families()
        )
        yield from self.requests.families()
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for name, labels, value in _service_samples(self._service, readers.values()):
            if name not in families:
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                families[name] = kind(f"annservice_{name}", _DESCRIPTIONS[name], labels=list(labels))
            families[name].add_metric(list(labels.values()), value)
        yield from families.values()


def _process_families(process: int | str = "self") -> Iterable[Metric]:
    return ProcessCollector("annservice", lambda: process, registry=None).collect()


def _workers_families(processes: list[int]) -> Iterable[Metric]:
    """Sums would count shared memory many times, and fall when a worker is replaced."""
    families: dict[str, Metric] = {}
    for process in processes:
        for family in _process_families(process):
            samples = [sample._replace(labels={"pid": str(process)}) for sample in family.samples]
            family.samples = []
            families.setdefault(family.name, family).samples += samples
    return families.values()


def _service_samples(service: Service, readers: Collection[Queues]) -> Iterator[Sample]:
    cluster = service.cluster.status() if service.cluster else None
    yield "ready", {}, service.ready and (cluster is None or cluster["can_search"])
    if cluster:
        yield "cluster_scheduler_up", {}, cluster["scheduler"]
        yield "cluster_workers", {}, cluster["workers"]
        yield "cluster_unheld_segments", {}, cluster["unheld_segments"]
    for pool in service.pools:
        shares = [(pool.depth, pool.capacity), *(queues.get(pool.name, (0, 0)) for queues in readers)]
        yield "queue_depth", {"queue": pool.name}, sum(depth for depth, _ in shares)
        yield "queue_capacity", {"queue": pool.name}, sum(capacity for _, capacity in shares)
    if service.ready:
        yield "kernels_ready", {}, readiness.is_ready()
        yield from collection_samples(service.database)
