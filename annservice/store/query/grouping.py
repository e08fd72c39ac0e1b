"""`group_by`: the best values of a payload's key, each with its best hits."""

from dataclasses import replace
from operator import itemgetter

import numpy as np

from annservice.core.concurrency.hurry import afford
from annservice.core.options import SearchOptions
from annservice.model.conditions import Junction, Terms, one_of
from annservice.model.filters import ParsedFilter, with_key
from annservice.model.records import Answer
from annservice.model.terms import CONSTANT, CONTAINER, NUMBER, value_of
from annservice.store.fields.field import Ranking
from annservice.store.open_collection import OpenCollection
from annservice.store.payload.index import PayloadIndex
from annservice.store.payload.values import terms_by_serial
from annservice.store.query.ranked import Ranked, answers, explained, rank
from annservice.store.query.requests import Search
from annservice.store.snapshot import Snapshot

_VALUES = [NUMBER, CONSTANT, CONSTANT + b"\1", CONTAINER]
"""The terms that name a group: numbers, strings and booleans, but not null."""
_SPARE, _LEAST_HITS = 4, 64
"""A round asks for more hits than it could use, since a further round would cost a whole search."""


class Groups:
    """Takes points in the order of their distances, and keeps those that belong to the first groups."""

    def __init__(self, index: PayloadIndex, key: str, options: SearchOptions) -> None:
        self._index, self._values, self._options = index, Terms(key, _VALUES), options
        # One group past the end tells whether there are more.
        self.wanted = options.offset + options.k + (options.radius is not None)
        self._members: dict[bytes, dict[int, float]] = {}

    def add(self, ranked: Ranked) -> None:
        terms = terms_by_serial(self._index, self._values.key, ranked.serials)
        for serial, distance in zip(ranked.serials.tolist(), ranked.distances.tolist(), strict=True):
            for term in sorted(terms.get(serial, ())):
                members = self._members.get(term)
                if members is None and len(self._members) < self.wanted and self._values.covers(term):
                    members = self._members[term] = {}
                if members is not None and len(members) < self._options.group_size:
                    members[serial] = distance

    def lacking(self) -> Terms | None:
        """The points that could still join a group or begin one, or None if all groups are full."""
        key, size = self._values.key, self._options.group_size
        full = {term for term, members in self._members.items() if len(members) == size}
        if len(self._members) < self.wanted:
            return Terms(key, sorted(_VALUES + one_of(key, full).bounds))
        return one_of(key, self._members.keys() - full) if len(full) < self.wanted else None

    def page(self) -> Ranked:
        end = self._options.offset + self._options.k
        # If a round missed a point and a later one found it, they are out of order.
        groups = [
            (term, sorted(members.items(), key=itemgetter(1))) for term, members in self._members.items()
        ]
        groups = sorted(groups, key=lambda group: group[1][0][1])[self._options.offset : end]
        return Ranked(
            np.array([serial for _, members in groups for serial, _ in members], np.int64),
            np.array([distance for _, members in groups for _, distance in members]),
            len(self._members) > end,
            [value for term, members in groups for value in [value_of(term)] * len(members)],
        )


def search_groups(collection: OpenCollection, search: Search, key: str) -> list[Answer]:
    afford()
    field, queries, options, _ = search
    filter = with_key(search.filter, key)
    snapshot = collection.snapshot_for(filter, [field.name])
    pages, accounts, promise = [], [], None
    for at in range(len(queries)):
        groups, one = Groups(snapshot.payload, key, options), search._replace(queries=queries[at : at + 1])
        first, *further = _fill(groups, snapshot, one, filter)
        pages.append(groups.page())
        promise = replace(first.promise, eps=options.eps if options.delta else 0.0, delta=options.delta)
        if options.explain:
            [account] = explained(snapshot, one, first)
            accounts.append(account | {"further_rounds": [each.explain(0) for each in further]})
    return answers(collection, snapshot, options, pages, promise, accounts, field.is_exact)


def _fill(groups: Groups, snapshot: Snapshot, search: Search, filter: ParsedFilter) -> list[Ranking]:
    """Search again and again among the points that the groups lack, and return each round's ranking.

    A round brings more hits than all groups hold, so it fills a group or else finds the last one. That bounds
    the rounds, which share δ. They have ε = 0, so until one of them fails, none depends on chance.
    """
    k = max(_LEAST_HITS, _SPARE * groups.wanted * search.options.group_size)
    delta = search.options.delta / (groups.wanted + 1)
    options = search.options._replace(k=k, eps=0.0, delta=delta, guarantee="proven", offset=0, group_by=None)
    rounds: list[Ranking] = []
    while lacking := groups.lacking():
        narrowed = replace(filter, condition=Junction(True, [lacking, filter.condition]))
        rounds.append(
            rank(snapshot, search._replace(options=options, filter=narrowed), is_counted=not rounds)
        )
        groups.add(ranked := Ranked.of(rounds[-1]))
        if len(ranked.serials) < k:
            break
    return rounds
