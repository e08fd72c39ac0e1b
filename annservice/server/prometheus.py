"""What `/metrics` shows. Requests are counted as they end; all else is read when Prometheus asks."""

from collections.abc import Iterator

import prometheus_client
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from annservice.core.errors import Error, NotFound, Unavailable
from annservice.server.request_counts import RequestCounts
from annservice.server.service import Service
from annservice.store import LocalCollection

_DESCRIPTIONS = {
    "ready": "1 once the data is open and the kernels are compiled, and while a cluster can search.",
    "queue_depth": "Requests that wait or run.",
    "queue_capacity": "The depth at which requests are refused with 429.",
    "corrupt": "1 if the collection is damaged or cannot be opened.",
    "points": "Points stored.",
    "segments": "Sealed segments.",
    "bytes": "Size of the collection.",
    "searches_total": "Queries answered.",
    "points_screened_total": "Points whose bit codes were compared with a query's.",
    "points_verified_total": "Points whose exact distance to a query was computed.",
    "audited_queries": "Answers that were scored against exact ones.",
    "audited_recall": "Mean recall of the audited answers.",
    "audited_broken_share": "Share of the audited answers that broke the promise.",
    "promise_alarm": "1 if the audit shows, beyond chance, that a promise is not kept.",
    "cluster_scheduler_up": "1 while the scheduler is connected.",
    "cluster_workers": "Workers that are ready.",
    "cluster_unheld_segments": "Segments that no worker could search now.",
    "cluster_held_segments": "Segments that a worker holds.",
    "cluster_held_bytes": "Size of the segments that a worker holds.",
}

Sample = tuple[str, dict[str, str], float]
"""A name from `_DESCRIPTIONS`, labels, and a value."""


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
    for name in service.database.collections() if service.ready else []:
        try:
            yield from list(_collection_samples(service.database.collection(name)))
        except (NotFound, Unavailable):
            continue  # It was dropped or closed just now.
        except Error:
            yield "corrupt", {"collection": name}, 1


def _collection_samples(collection: LocalCollection) -> Iterator[Sample]:
    info, work = collection.info(), collection.work()
    named = {"collection": collection.name}
    yield "corrupt", named, 0
    yield "points", named, info["count"]
    yield "segments", named, info["index"]["segments"]
    yield "bytes", named, info["bytes"]
    placement = info["cluster"]["placement"] if info["cluster"] else []
    for worker in sorted({worker for segment in placement for worker in segment["workers"]}):
        sizes = [segment["bytes"] for segment in placement if worker in segment["workers"]]
        yield "cluster_held_segments", {**named, "worker": worker}, len(sizes)
        yield "cluster_held_bytes", {**named, "worker": worker}, sum(sizes)
    for (method, guarantee), searches in work["searches"].items():
        yield "searches_total", {**named, "method": method, "guarantee": guarantee}, searches
    yield "points_screened_total", named, work["screened"]
    yield "points_verified_total", named, work["verified"]
    yield "promise_alarm", named, info["audit"]["alarm"]
    for promise in info["audit"]["promises"]:
        labels = named | {key: str(promise[key]) for key in ("guarantee", "k", "eps", "delta")}
        labels["target_recall"] = "" if promise["target_recall"] is None else str(promise["target_recall"])
        # Prometheus takes an empty label for an absent one, so unfiltered series keep their identity.
        labels["filtered"] = "true" if promise["filtered"] else ""
        yield "audited_queries", labels, promise["queries"]
        yield "audited_recall", labels, promise["recall"]
        yield "audited_broken_share", labels, promise["broken"]
