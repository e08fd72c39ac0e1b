"""What `/metrics` shows of each collection. It keeps none of them open."""

from collections.abc import Iterator
from typing import Any

from annservice.core.errors import Error, NotFound, Unavailable
from annservice.model.records import Info
from annservice.store import LocalDatabase

DESCRIPTIONS = {
    "corrupt": "1 if the collection is damaged or cannot be opened.",
    "points": "Points stored.",
    "segments": "Sealed segments of the field `vector`.",
    "bytes": "Size of the collection.",
    "field_points": "Points that have a value in a further field.",
    "field_segments": "Sealed segments of a further field.",
    "field_bytes": "Size of a further field.",
    "searches_total": "Queries answered.",
    "points_screened_total": "Points whose bit codes were compared with a query's.",
    "points_verified_total": "Points whose exact distance to a query was computed.",
    "audited_queries": "Answers that were scored against exact ones.",
    "audited_recall": "Mean recall of the audited answers.",
    "audited_broken_share": "Share of the audited answers that broke the promise.",
    "promise_alarm": "1 if the audit shows, beyond chance, that a promise is not kept.",
    "cluster_held_segments": "Segments that a worker holds.",
    "cluster_held_bytes": "Size of the segments that a worker holds.",
}

Sample = tuple[str, dict[str, str], float]
"""A metric's name, labels, and a value."""


def collection_samples(database: LocalDatabase) -> Iterator[Sample]:
    for name in database.collections():
        try:
            yield from _samples(*database.summary(name))
        except (NotFound, Unavailable):
            continue  # It was dropped or closed just now.
        except Error:
            yield "corrupt", {"collection": name}, 1


def _samples(info: Info, work: dict[str, Any]) -> Iterator[Sample]:
    named = {"collection": info["name"]}
    yield "corrupt", named, 0
    yield "points", named, info["count"]
    yield "segments", named, info["index"]["segments"]
    yield "bytes", named, info["bytes"]
    for field, described in info["fields"].items():
        yield "field_points", {**named, "field": field}, described["count"]
        yield "field_segments", {**named, "field": field}, described["index"]["segments"]
        yield "field_bytes", {**named, "field": field}, described["bytes"]
    # Prometheus takes an empty label for an absent one, so the series of `vector` keep their identity.
    dense = {"": info} | {
        field: described for field, described in info["fields"].items() if "audit" in described
    }
    placement = [
        segment for each in dense.values() if each["cluster"] for segment in each["cluster"]["placement"]
    ]
    for worker in sorted({worker for segment in placement for worker in segment["workers"]}):
        sizes = [segment["bytes"] for segment in placement if worker in segment["workers"]]
        yield "cluster_held_segments", {**named, "worker": worker}, len(sizes)
        yield "cluster_held_bytes", {**named, "worker": worker}, sum(sizes)
    for (method, guarantee), searches in work["searches"].items():
        yield "searches_total", {**named, "method": method, "guarantee": guarantee}, searches
    yield "points_screened_total", named, work["screened"]
    yield "points_verified_total", named, work["verified"]
    yield "promise_alarm", named, any(each["audit"]["alarm"] for each in dense.values())
    for field, promise in ((field, p) for field, each in dense.items() for p in each["audit"]["promises"]):
        labels = (
            named | {"field": field} | {key: str(promise[key]) for key in ("guarantee", "k", "eps", "delta")}
        )
        labels["target_recall"] = "" if promise["target_recall"] is None else str(promise["target_recall"])
        labels["filtered"] = "true" if promise["filtered"] else ""
        yield "audited_queries", labels, promise["queries"]
        yield "audited_recall", labels, promise["recall"]
        yield "audited_broken_share", labels, promise["broken"]
