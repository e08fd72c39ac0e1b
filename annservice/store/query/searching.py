"""From a search's request to a field, and from its ranking to answers.

A search of one vector takes tens of microseconds, so its path does as little as it can in Python.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, zip_longest
from typing import Any

from annservice.core.arrays import Array, concatenated
from annservice.core.options import SearchOptions
from annservice.core.results import AuditReport, Promise
from annservice.model.conditions import Junction, Terms
from annservice.model.filters import ParsedFilter, exists, parse_filter, with_key
from annservice.model.ids import check_id
from annservice.model.records import Answer, Vector
from annservice.model.requests import Search
from annservice.store.fields.field import Ranking
from annservice.store.limits import check_hits
from annservice.store.open_collection import OpenCollection
from annservice.store.query.diversity import diverse_page
from annservice.store.query.fetching import stored_row
from annservice.store.query.grouping import Groups, fill
from annservice.store.query.hits import make_hits
from annservice.store.query.ranked import Ranked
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
    is_arranged = options.offset or options.group_by or options.diversity is not None
    if is_arranged or (options.radius is not None and not options.near):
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
    check_hits(len(request.queries), options.candidates)
    if options.group_by:
        return _grouped(collection, request, options.group_by)
    if options.diversity is not None:
        return _diverse(collection, request)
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


def answers(
    collection: OpenCollection,
    snapshot: Snapshot,
    options: SearchOptions,
    pages: Sequence[Ranked],
    promise: Promise | None,
    explained: Sequence[dict[str, Any]],
) -> list[Answer]:
    """Their hits are made together, since the limits of one answer hold for all of a batch."""
    serials, distances = concatenated(p.serials for p in pages), concatenated(p.distances for p in pages)
    hits = iter(make_hits(collection, snapshot, options, serials, distances))
    made = []
    for page, explain in zip_longest(pages, explained):
        more = None if options.radius is None else page.more
        made.append(Answer(list(islice(hits, len(page.serials))), promise, explain, more))
        for hit, group in zip(made[-1].hits, page.groups or (), strict=False):
            hit.group = group
    return made


def _diverse(collection: OpenCollection, request: Search) -> list[Answer]:
    options, field = request.options, collection.vector
    pool = options._replace(k=options.candidates, offset=0, diversity=None)
    snapshot, ranking = _rank(collection, request._replace(options=pool))
    pages = [
        diverse_page(field, snapshot.fields[request.field], Ranked.of(ranking, at), options)
        for at in range(len(request.queries))
    ]
    explained = _explained(snapshot, request, ranking) if options.explain else []
    return answers(collection, snapshot, options, pages, None, explained)


def _grouped(collection: OpenCollection, request: Search, key: str) -> list[Answer]:
    options, filter = request.options, with_key(request.filter, key)
    snapshot, field = collection.snapshot_for(filter), collection.fields[request.field]

    def search(query: Array, options: SearchOptions, lacking: Terms) -> Ranking:
        narrowed = replace(filter, condition=Junction(True, [lacking, filter.condition]))
        return field.search(
            snapshot.fields[request.field], query, options, snapshot.select(narrowed, lazy=True)
        )

    pages, explained, promise = [], [], None
    for at in range(len(request.queries)):
        groups, query = Groups(snapshot.payload, key, options), request.queries[at : at + 1]
        rounds = fill(groups, options, partial(search, query))
        pages.append(groups.page())
        promise = replace(rounds[0].promise, eps=options.eps if options.delta else 0.0, delta=options.delta)
        if options.explain:
            explained.append(first := _explained(snapshot, request._replace(queries=query), rounds[0])[0])
            first["further_rounds"] = [each.explain(0) for each in rounds[1:]]
    return answers(collection, snapshot, options, pages, promise, explained)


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
