"""Answers the searches of one field.

A search of one vector takes tens of microseconds, so its path does as little as it can in Python.
"""

import orjson

from annservice.core.results import AuditReport
from annservice.model.records import Answer
from annservice.store.fields.dense import DenseField
from annservice.store.limits import check_hits
from annservice.store.open_collection import OpenCollection
from annservice.store.query.diversity import search_diverse
from annservice.store.query.grouping import search_groups
from annservice.store.query.hits import make_hits
from annservice.store.query.ranked import explained, found_by, rank
from annservice.store.query.requests import Search
from annservice.store.snapshot import Decode


def search_one(collection: OpenCollection, search: Search, decode: Decode = orjson.loads) -> Answer:
    field, _, options, filter = search
    is_arranged = options.offset or options.group_by or options.diversity is not None
    if is_arranged or (options.radius is not None and not options.near):
        return search_many(collection, search, decode)[0]
    snapshot = collection.snapshot_for(filter, (field.name,))
    ranking = rank(snapshot, search)
    serials, distances = found_by(ranking, 0)
    hits = make_hits(collection, snapshot, options, serials, distances, field.is_exact, decode)
    return Answer(hits, ranking.promise, explained(snapshot, search, ranking)[0] if options.explain else None)


def search_many(collection: OpenCollection, search: Search, decode: Decode = orjson.loads) -> list[Answer]:
    field, queries, options, filter = search
    check_hits(len(queries), options.candidates)
    if options.group_by:
        return search_groups(collection, search, options.group_by)
    if options.diversity is not None:
        return search_diverse(collection, search)
    # The field sees only a larger k: the hits to skip, and one past the end that tells whether there are more.
    end = options.offset + options.k
    whole = options._replace(k=end + (options.radius is not None), offset=0)
    snapshot = collection.snapshot_for(filter, (field.name,))
    ranking = rank(snapshot, search._replace(options=whole))
    serials, distances = ranking.ids[:, options.offset : end], ranking.distances[:, options.offset : end]
    found = serials >= 0
    more = [None] * len(found) if options.radius is None else (ranking.ids[:, end] >= 0).tolist()
    hits = make_hits(collection, snapshot, options, serials[found], distances[found], field.is_exact, decode)
    accounts = explained(snapshot, search, ranking) if options.explain else None
    bounds = [0, *found.sum(axis=1).cumsum().tolist()]
    return [
        Answer(
            hits[bounds[at] : bounds[at + 1]], ranking.promise, accounts[at] if accounts else None, more[at]
        )
        for at in range(len(found))
    ]


def audit(collection: OpenCollection, search: Search, recalibrate: bool) -> AuditReport:
    field, queries, options, filter = search
    assert isinstance(field, DenseField)
    check_hits(len(queries), options.k)
    snapshot = collection.snapshot_for(filter, (field.name,))
    state = snapshot.of(field)
    matches = None if filter is None else snapshot.select(filter, lazy=True, field=field.name)
    return field.audit(state, queries, options, matches, recalibrate)
