"""`query`: several searches on one snapshot, joined into one order."""

from typing import Any, NamedTuple

import numpy as np

from annservice.core.arrays import concatenated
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
from annservice.store.query.ranked import Ranked, answers, explained, rank
from annservice.store.query.requests import Query, Search
from annservice.store.snapshot import Snapshot


class _Outcome(NamedTuple):
    ranked: Ranked
    promises: list[Promise | None]
    account: dict[str, Any]


def query(collection: OpenCollection, request: Query) -> Answer:
    afford()
    options, leaves = request.options, list(request.leaves())
    if (asked := sum(each.options.k for each in leaves)) > MAX_HITS:
        raise TooLarge(f"The searches ask for {asked:,} hits, but the limit is {MAX_HITS:,}. Lower their k.")
    compared = options.diversity is not None and dense_field([each.field for each in leaves])
    filters = [
        *(each.filter for each in leaves),
        with_key(None, options.group_by) if options.group_by else None,
    ]
    snapshot = collection.snapshot_for(needs_of(filters), {each.field.name for each in leaves if each.filter})
    # These two shape the whole answer, wherever they are asked for.
    explain = options.explain or any(each.options.explain for each in leaves)
    if any(each.options.with_vector for each in leaves):
        options = options._replace(with_vector=True)
    candidates, promises, account = _candidates(snapshot, request, explain)
    if options.group_by:
        groups = Groups(snapshot.payload, options.group_by, options)
        groups.add(candidates)
        page = groups.page()
    elif compared:
        page = diverse_page(snapshot, compared, candidates, options)
    else:
        page = candidates.page(options.offset, options.k)
    [answer] = answers(collection, snapshot, options, [page], None, [account] * explain, has_scores=True)
    answer.promises = promises
    return answer


def _candidates(snapshot: Snapshot, request: Query, explain: bool) -> _Outcome:
    """All that the searches found, best first. Equal ones are in the order of their writes."""
    lists: list[Ranked] = []
    promises: list[Promise | None] = []
    accounts = []
    for each in request.searches:
        if isinstance(each, Query):
            inner = _candidates(snapshot, each, explain)
            lists.append(inner.ranked.page(0, each.options.k))
            promises.append(None)
            accounts.append(inner.account)
        else:
            lists.append(Ranked.of(ranking := rank(snapshot, each)))
            promises.append(ranking.promise)
            accounts += explained(snapshot, each, ranking) if explain else []
    pairs = zip(request.shares, lists, strict=True)
    shares = concatenated(share(each.distances) for share, each in pairs if len(each.serials))
    listed = concatenated(each.serials for each in lists)
    serials = np.unique(listed)
    fused = Ranked(serials, 0.0 - np.bincount(serials.searchsorted(listed), shares)).in_order()
    account = {"candidates": len(serials), "searches": accounts}
    return _Outcome(
        _reranked(snapshot, request.rerank, fused) if request.rerank else fused, promises, account
    )


def _reranked(snapshot: Snapshot, search: Search, fused: Ranked) -> Ranked:
    """An exact search among the candidates. Those that tie keep their fused order."""
    field, state = search.field, snapshot.of(search.field)
    serials = fused.serials[state.holds(fused.serials)]
    # A field plans anew for each k, so this keeps to powers of two.
    options = search.options._replace(k=1 << len(serials).bit_length())
    among = Selection.of_serials(snapshot.indexes[field.name], serials)
    found = Ranked.of(field.search(state, search.queries, options, among))
    # A text or a sparse vector that shares nothing with the query is no hit, but its distance is 0.
    distances, by_serial = np.zeros(len(serials)), serials.argsort()
    distances[by_serial[serials.searchsorted(found.serials, sorter=by_serial)]] = found.distances
    return Ranked(serials, distances).in_order()
