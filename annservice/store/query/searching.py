"""From a search's request to a field, and from its ranking to answers.

A search of one vector takes tens of microseconds, so its path does as little as it can in Python.
"""

from typing import Any

from annservice.core.arrays import Array
from annservice.core.results import AuditReport
from annservice.model.filters import ParsedFilter, exists, parse_filter
from annservice.model.ids import check_id
from annservice.model.records import Answer, Vector
from annservice.model.requests import Search
from annservice.store.fields.field import Ranking
from annservice.store.limits import check_hits
from annservice.store.open_collection import OpenCollection
from annservice.store.query.fetching import stored_row
from annservice.store.query.hits import make_hits
from annservice.store.snapshot import Snapshot


def check_search(collection: OpenCollection, call: str, queries: Array, given: dict[str, Any]) -> Search:
    filter = given.pop("filter", None)
    return Search(
        queries, collection.vector.options(call, given), None if filter is None else parse_filter(filter)
    )


def check_query(collection: OpenCollection, vector: Vector) -> Array:
    """`{"id": ...}` stands for a stored point, whose original vector a projected collection no longer has."""
    if type(vector) is dict and vector.keys() == {"id"}:
        return stored_row(collection, check_id(vector["id"], "vector.id"))
    return collection.vector.input.row(vector)


def search_one(collection: OpenCollection, request: Search) -> Answer:
    options = request.options
    if options.offset or (options.radius is not None and not options.near):
        return search_many(collection, request)[0]
    snapshot, ranking = _rank(collection, request)
    serials, distances = ranking.ids.ravel(), ranking.distances.ravel()
    if serials.item(-1) < 0:
        serials, distances = serials[serials >= 0], distances[serials >= 0]
    hits = make_hits(collection, snapshot, options, serials, distances)
    return Answer(
        hits, ranking.promise, _explained(snapshot, request, ranking)[0] if options.explain else None
    )


def search_many(collection: OpenCollection, request: Search) -> list[Answer]:
    options = request.options
    end = options.offset + options.k
    check_hits(len(request.queries), end)
    # The field sees only a larger k: the hits to skip, and one past the end that tells whether there are more.
    whole = options._replace(k=end + (options.radius is not None), offset=0)
    snapshot, ranking = _rank(collection, request._replace(options=whole))
    serials, distances = ranking.ids[:, options.offset : end], ranking.distances[:, options.offset : end]
    found = serials >= 0
    more = [None] * len(found) if options.radius is None else (ranking.ids[:, end] >= 0).tolist()
    hits = make_hits(collection, snapshot, options, serials[found], distances[found])
    explained = _explained(snapshot, request, ranking) if options.explain else None
    bounds = [0, *found.sum(axis=1).cumsum().tolist()]
    return [
        Answer(
            hits[bounds[at] : bounds[at + 1]],
            ranking.promise,
            explained[at] if explained else None,
            more[at],
        )
        for at in range(len(found))
    ]


def audit(collection: OpenCollection, request: Search, recalibrate: bool) -> AuditReport:
    queries, options, filter, field = request
    check_hits(len(queries), options.k)
    snapshot = collection.snapshot_for(filter)
    return collection.vector.audit(
        snapshot.fields[field],
        queries,
        options,
        None if filter is None else snapshot.select(filter, lazy=True),
        recalibrate,
    )


def _rank(collection: OpenCollection, request: Search) -> tuple[Snapshot, Ranking]:
    queries, options, filter, field = request
    snapshot = collection.snapshot_for(filter)
    return snapshot, collection.fields[field].search(
        snapshot.fields[field],
        queries,
        options,
        None if filter is None else snapshot.select(filter, lazy=True),
    )


def _explained(snapshot: Snapshot, request: Search, ranking: Ranking) -> list[dict[str, Any]]:
    keys = sorted(request.filter.keys) if request.filter else []
    absent = [key for key in keys if not any(snapshot.select(ParsedFilter(exists(key), {key})).counts)]
    explained = [ranking.explain(at) for at in range(len(request.queries))]
    for each in explained:
        each["notes"] += [f"No point has the key {key!r}, which the filter names." for key in absent]
    return explained
