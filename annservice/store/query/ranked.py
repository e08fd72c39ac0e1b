"""From a field's ranking to answers, by way of serials and distances. Only the final hits get ids and payloads."""

from collections.abc import Sequence
from itertools import islice, zip_longest
from typing import Any, NamedTuple, Self

from annservice.core.arrays import Array, concatenated
from annservice.core.concurrency.hurry import afford
from annservice.core.options import SearchOptions
from annservice.core.results import Promise
from annservice.model.filters import ParsedFilter, exists
from annservice.model.records import Answer, Hit
from annservice.model.terms import Scalar
from annservice.store.fields.field import Ranking
from annservice.store.open_collection import OpenCollection
from annservice.store.query.hits import make_hits
from annservice.store.query.requests import Search
from annservice.store.snapshot import Snapshot


class Ranked(NamedTuple):
    """Points in the order of an answer. `more` says that it was cut short, and `groups` has each one's group."""

    serials: Array
    distances: Array
    more: bool = False
    groups: list[Scalar] | None = None

    @classmethod
    def of(cls, ranking: Ranking, query: int = 0) -> Self:
        return cls(*found_by(ranking, query))

    def in_order(self) -> "Ranked":
        order = self.distances.argsort(kind="stable")
        return Ranked(self.serials[order], self.distances[order])

    def page(self, offset: int, k: int) -> "Ranked":
        end = offset + k
        return Ranked(self.serials[offset:end], self.distances[offset:end], len(self.serials) > end)

    def label(self, hits: list[Hit]) -> None:
        """Give its hits their groups."""
        for hit, group in zip(hits, self.groups or (), strict=False):
            hit.group = group


def rank(snapshot: Snapshot, search: Search, is_counted: bool = True) -> Ranking:
    """The field reads only k of the options that arrange an answer."""
    field, queries, options, filter = search
    state = snapshot.of(field)
    matches = None if filter is None else snapshot.select(filter, lazy=True, field=field.name)
    return field.search(state, queries, options, matches, is_counted)


def found_by(ranking: Ranking, query: int) -> tuple[Array, Array]:
    """Its serials and distances, without the padding."""
    serials, distances = ranking.ids[query], ranking.distances[query]
    if serials.item(-1) >= 0:
        return serials, distances
    end = serials.argmin()
    return serials[:end], distances[:end]


def explained(snapshot: Snapshot, search: Search, ranking: Ranking) -> list[dict[str, Any]]:
    if search.filter:
        afford()  # An account counts the matches exactly.
    keys = sorted(search.filter.keys) if search.filter else []
    absent = [key for key in keys if not any(snapshot.select(ParsedFilter(exists(key), {key})).counts)]
    accounts = [ranking.explain(at) for at in range(len(search.queries))]
    for each in accounts:
        each["notes"] += [f"No point has the key {key!r}, which the filter names." for key in absent]
    return accounts


def answers(
    collection: OpenCollection,
    snapshot: Snapshot,
    options: SearchOptions,
    pages: Sequence[Ranked],
    promise: Promise | None,
    accounts: Sequence[dict[str, Any]],
    has_scores: bool,
) -> list[Answer]:
    """Their hits are made together, since the limits of one answer hold for all of a batch."""
    serials, distances = concatenated(p.serials for p in pages), concatenated(p.distances for p in pages)
    hits = make_hits(collection, snapshot, options, serials, distances, has_scores)
    made, waiting = [], iter(hits)
    for page, account in zip_longest(pages, accounts):
        more = None if options.radius is None else page.more
        made.append(Answer(list(islice(waiting, len(page.serials))), promise, account, more))
        page.label(made[-1].hits)
    return made
