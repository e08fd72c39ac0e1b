"""Runs the stages of a query as searches of the collection, and shapes their hits.

A fusion is one `query` of ours. Any other stage gets its prefetches first, and then ranks those points by a filter.
"""

from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
import orjson

from annservice.core.concurrency.hurry import afford
from annservice.core.errors import TooLarge
from annservice.core.metrics import L2
from annservice.core.options import MAX_K, exact_search
from annservice.core.scalars import shown
from annservice.model.ids import MAX_ID_BYTES, key_of
from annservice.model.names import check_name
from annservice.model.ranking import by_marginal_relevance
from annservice.model.records import Hit, Id
from annservice.server.qdrant.documents import Document, count_in, members, unsupported
from annservice.server.qdrant.filters import Clause, all_of, fits_path, is_among, negated, parsed
from annservice.server.qdrant.ids import found, stored_ids
from annservice.server.qdrant.paths import key_of_path, parse_path
from annservice.server.qdrant.reading import OrderBy, bounded, listed, page
from annservice.server.qdrant.records import SELECTORS, Selectors, value_in
from annservice.server.qdrant.stages import STAGE, Fusion, Mmr, Nearest, Stage, StageReader
from annservice.server.qdrant.vectors import SCORE, distance_of, metric_of, radius_of, read_value
from annservice.store import LocalDatabase
from annservice.store.open_collection import OpenCollection
from annservice.store.query import fusing, searching
from annservice.store.query.requests import Query, Search
from annservice.store.snapshot import Decode

_QUERY = frozenset((*STAGE, *SELECTORS, "offset"))
_GROUPS = (*STAGE, *SELECTORS, "group_size", "with_lookup")
_GROUP_SIZE = 3
_MOST_COMPARED = 1 << 30
"""Numbers that one MMR may read, which takes a few seconds."""


def _read(
    database: LocalDatabase, collection: OpenCollection, body: object
) -> tuple[Stage, Clause, int, Selectors]:
    """A query's last stage, the points that it may return, its offset, and what it tells of each point."""
    given = members(body, "the query", _QUERY)
    reader, selectors = StageReader(database, collection), Selectors(collection, given, with_payload=False)
    stage, offset = reader.stage(given), count_in(given, "offset", 0, least=0)
    return stage._replace(limit=offset + stage.limit), _without(reader.examples), offset, selectors


def query(database: LocalDatabase, collection: OpenCollection, body: object) -> list[Document]:
    stage, clause, offset, selectors = _read(database, collection, body)
    if stage.query is None or isinstance(stage.query, OrderBy):
        afford()
        clause = _candidates(collection, stage, clause)
        records = listed(collection, clause, stage.limit, selectors, stage.query)
        return [record | {"version": 0, "score": 1.0} for record in records[offset:]]
    hits = _hits(collection, stage, clause, selectors.fetched, selectors.decode)
    return _scored(stage, hits[offset:], selectors)


def query_each(
    database: LocalDatabase, collection: OpenCollection, rest: Document, vectors: list[Any]
) -> list[list[Document]]:
    """The answers to queries that differ only in their vectors, from one batch. Other queries get none."""
    if any(type(vector) is not list for vector in vectors):
        return []
    stage, clause, offset, selectors = _read(database, collection, rest | {"query": vectors[0]})
    search = _search(collection, stage, clause, selectors.fetched)
    rows = search.field.check_queries([read_value(search.field, each, "query") for each in vectors], "query")
    answers = searching.search_many(collection, search._replace(queries=rows), selectors.decode)
    return [_scored(stage, answer.hits[offset:], selectors) for answer in answers]


def groups(database: LocalDatabase, collection: OpenCollection, body: object) -> Document:
    given = members(body, "the query", _GROUPS, "group_by")
    path, size = parse_path(given["group_by"], "group_by"), count_in(given, "group_size", _GROUP_SIZE)
    reader, selectors = StageReader(database, collection, size), Selectors(collection, given, False)
    stage = reader.stage(given)
    if not isinstance(stage.query, Nearest | Fusion) or getattr(stage.query, "mmr", None):
        raise unsupported("groups with mmr, with order_by or without a query", "Search by a vector, or fuse.")
    clause = all_of(_without(reader.examples), fits_path(path), negated(is_among(path, [True, False, None])))
    shape = selectors.fetched | {"group_by": key_of_path(path), "group_size": size}
    hits = _hits(collection, stage, clause, shape)
    made = [
        {"id": id, "hits": _scored(stage, list(some), selectors)}
        for id, some in groupby(hits, attrgetter("group"))
    ]
    for id in (group["id"] for group in made if isinstance(group["id"], float)):
        raise unsupported(f"groups by the number {shown(id)}", "Group by strings or integers.")
    if "with_lookup" in given:
        _look_up(database, given["with_lookup"], made)
    return {"groups": made}


def _look_up(database: LocalDatabase, value: object, made: list[Document]) -> None:
    given = members(
        {"collection": value} if isinstance(value, str) else value, "with_lookup", SELECTORS, "collection"
    )
    named = [group for group in made if _is_id(group["id"])]
    with database.hold(check_name(given["collection"])) as other:
        selectors = Selectors(other, given, with_payload=True)
        ids = stored_ids(other, [group["id"] for group in named], "the groups")
        records = {key_of(p.id): selectors.record(p) for p in found(other, ids, **selectors.fetched)}
    for group, id in zip(named, ids, strict=True):
        group["lookup"] = records.get(key_of(id))


def _is_id(value: Id) -> bool:
    return value >= 0 if isinstance(value, int) else 0 < len(value.encode()) <= MAX_ID_BYTES


def _without(ids: list[Id]) -> Clause:
    return negated({"$id": ids}) if ids else True


def _scored(stage: Stage, hits: list[Hit], selectors: Selectors) -> list[Document]:
    _, shift, sign = distance_of(stage.query.field) if isinstance(stage.query, Nearest) else SCORE
    records = list(map(selectors.record, hits))
    for record, hit in zip(records, hits, strict=True):
        record["version"], record["score"] = 0, shift + sign * hit.distance
    return records


def _candidates(collection: OpenCollection, stage: Stage, outer: Clause) -> Clause:
    """The points that a stage may rank, if it is no fusion. `outer` has the filters of the stages around it."""
    clause = stage.filter if outer is True else all_of(outer, stage.filter)
    if not stage.prefetches:
        return clause
    ids = {id: None for each in stage.prefetches for id in _ids(collection, each, clause)}
    return {"$id": list(ids)}


def _ids(collection: OpenCollection, stage: Stage, outer: Clause) -> list[Id]:
    if stage.query is None or isinstance(stage.query, OrderBy):
        clause = _candidates(collection, stage, outer)
        return [point.id for point in page(collection, clause, stage.limit, order_by=stage.query)]
    return [hit.id for hit in _hits(collection, stage, outer, {"with_payload": False})]


def _hits(
    collection: OpenCollection, stage: Stage, outer: Clause, shape: Document, decode: Decode = orjson.loads
) -> list[Hit]:
    """`shape` has the options of our own search that say what its hits hold, and how they are grouped."""
    if isinstance(stage.query, Fusion):
        hits = fusing.query(collection, _fused(collection, stage, outer, shape), decode).hits
        return [hit for hit in hits if stage.threshold is None or -hit.distance >= stage.threshold]
    assert isinstance(stage.query, Nearest)
    if (mmr := stage.query.mmr) is None:
        return searching.search_one(collection, _search(collection, stage, outer, shape), decode).hits
    afford()
    pool = stage._replace(limit=mmr.candidates)
    search = _search(collection, pool, outer, shape | {"with_vector": True})
    return _diverse(search, searching.search_one(collection, search).hits, mmr, stage.limit)


def _search(collection: OpenCollection, stage: Stage, outer: Clause, shape: Document) -> Search:
    assert isinstance(stage.query, Nearest)
    field, clause = stage.query.field, _candidates(collection, stage, outer)
    given = shape | {"k": _k(collection, clause, stage.limit, shape)}
    if stage.exact or stage.prefetches:
        given |= {"delta": 0, "guarantee": "proven"}
    if stage.threshold is not None:
        given["radius"] = radius_of(field, stage.threshold)
        clause = given["radius"] is not None and clause
    return Search(field, stage.query.query, field.options("search", given), parsed(clause))


def _fused(collection: OpenCollection, stage: Stage, outer: Clause, shape: Document) -> Query:
    assert isinstance(stage.query, Fusion)
    clause, searches = all_of(outer, stage.filter), list[Search | Query]()
    for each in stage.prefetches:
        if isinstance(each.query, Nearest) and each.query.mmr is None:
            searches.append(_search(collection, each, clause, {}))
        elif isinstance(each.query, Fusion) and each.threshold is None:
            searches.append(_fused(collection, each, clause, {}))
        else:
            raise unsupported(
                "a fusion of a prefetch with mmr, with order_by, with no query, or with a fusion's score_threshold",
                "Fuse searches by vectors.",
            )
    options = exact_search(k=_k(collection, clause, stage.limit, shape), **shape)
    return Query(searches, stage.query.shares, options)


def _k(collection: OpenCollection, clause: Clause, limit: int, shape: Document) -> int:
    return bounded(collection, clause, limit, max(1, MAX_K // shape.get("group_size", 1)))


def _diverse(search: Search, hits: list[Hit], mmr: Mmr, count: int) -> list[Hit]:
    """Unlike our own `diversity`, Qdrant measures both relevance and likeness by the vector's metric."""
    if not hits:
        return []
    vectors = np.array([value_in(hit, search.field) for hit in hits], np.float32)
    if vectors.size * min(count, len(hits)) > _MOST_COMPARED:
        raise TooLarge(f"mmr cannot pick {count:,} among {len(hits):,} in good time. Pass smaller limits.")
    metric = metric_of(search.field)
    relevance = -(np.array([hit.distance for hit in hits]) ** metric.power)
    rdists = L2.rdists if metric.is_binary else metric.rdists  # The hits have their bits unpacked.
    taken = by_marginal_relevance(
        relevance, lambda at: -rdists(vectors[at], vectors), 1 - mmr.diversity, count
    )
    return [hits[at] for at in taken]
