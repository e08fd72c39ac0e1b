"""`query`: several searches on one snapshot, joined into one order."""

from typing import Any

import numpy as np
import orjson

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.core.errors import TooLarge
from annservice.core.results import Promise
from annservice.model.filters import needs_of, with_key
from annservice.model.records import Answer
from annservice.model.requests import MAX_HITS
from annservice.store.open_collection import OpenCollection
from annservice.store.payload.selection import Selection
from annservice.store.query.diversity import dense_field, diverse_page
from annservice.store.query.grouping import Groups
from annservice.store.query.hits import make_hits
from annservice.store.query.ranked import Ranked, explained, rank
from annservice.store.query.requests import Query, Search
from annservice.store.snapshot import Decode, Snapshot

_WORK_OF_A_SEARCH, _WORK_OF_A_CANDIDATE = 1 << 20, 512


def query(collection: OpenCollection, request: Query, decode: Decode = orjson.loads) -> Answer:
    options, leaves = request.options, request.leaves()
    compared = options.diversity is not None and dense_field([each.field for each in leaves])
    filters = [with_key(None, options.group_by)] if options.group_by else []
    filtered, asked, explain = set(), 0, options.explain
    for field, _, own, filter in leaves:
        if filter:
            filters.append(filter)
            filtered.add(field.name)
        # `explain` and `with_vector` shape the whole answer, wherever they are asked for.
        asked, explain = asked + own.k, explain or own.explain
        options = options._replace(with_vector=True) if own.with_vector else options
    if asked > MAX_HITS:
        raise TooLarge(f"The searches ask for {asked:,} hits, but the limit is {MAX_HITS:,}. Lower their k.")
    if options.group_by or compared:
        afford()
    afford(_WORK_OF_A_SEARCH * len(leaves) + _WORK_OF_A_CANDIDATE * asked)
    snapshot = collection.snapshot_for(needs_of(filters) if filters else None, filtered)
    candidates, promises, account = _candidates(snapshot, request, explain, counted=leaves[0])
    if options.group_by:
        groups = Groups(snapshot.payload, options.group_by, options)
        groups.add(candidates)
        page = groups.page()
    elif compared:
        page = diverse_page(snapshot, compared, candidates, options)
    else:
        page = candidates.page(options.offset, options.k)
    hits = make_hits(collection, snapshot, options, page.serials, page.distances, True, decode)
    page.label(hits)
    return Answer(hits, None, account if explain else None, None, promises)


def _candidates(
    snapshot: Snapshot, request: Query, explain: bool, counted: Search
) -> tuple[Ranked, list[Promise | None], dict[str, Any]]:
    """All that the searches found, best first, with each one's promise and an account of the work.

    The whole query counts as one search, which is `counted`.
    """
    serials, shares, accounts = [], [], []
    promises: list[Promise | None] = []
    for each, share in zip(request.searches, request.shares, strict=True):
        if isinstance(each, Query):
            found, _, account = _candidates(snapshot, each, explain, counted)
            found = found.page(0, each.options.k)
            promises.append(None)
            accounts.append(account)
        else:
            found = Ranked.of(ranking := rank(snapshot, each, each is counted))
            promises.append(ranking.promise)
            accounts += explained(snapshot, each, ranking) if explain else []
        serials.append(found.serials)
        shares.append(share(found.distances) if len(found.serials) else found.distances)
    fused = _summed(np.concatenate(serials), np.concatenate(shares))
    account = {"candidates": len(fused.serials), "searches": accounts}
    return _reranked(snapshot, request.rerank, fused) if request.rerank else fused, promises, account


def _summed(serials: Array, shares: Array) -> Ranked:
    """Each point once, by its total. Equal ones are in the order of their writes."""
    # `np.unique` would take longer than all of this.
    ascending = np.sort(serials)
    places = ascending.searchsorted(serials)
    used = np.bincount(places).nonzero()
    return Ranked(ascending[used], 0.0 - np.bincount(places, shares)[used]).in_order()


def _reranked(snapshot: Snapshot, search: Search, fused: Ranked) -> Ranked:
    """An exact search among the candidates. Those that tie keep their fused order."""
    afford()
    field, state = search.field, snapshot.of(search.field)
    serials = fused.serials[state.holds(fused.serials)]
    # A field plans anew for each k, so this keeps to powers of two.
    options = search.options._replace(k=1 << len(serials).bit_length())
    among = Selection.of_serials(snapshot.indexes[field.name], serials)
    found = Ranked.of(field.search(state, search.queries, options, among, is_counted=False))
    # A text or a sparse vector that shares nothing with the query is no hit, but its distance is 0.
    distances, by_serial = np.zeros(len(serials)), serials.argsort()
    distances[by_serial[serials.searchsorted(found.serials, sorter=by_serial)]] = found.distances
    return Ranked(serials, distances).in_order()
