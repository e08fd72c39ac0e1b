"""`diversity`: a page of hits that are near the query, and unlike each other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from annservice.core.concurrency.hurry import afford
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.metrics import COSINE
from annservice.core.options import SearchOptions
from annservice.model.ranking import by_marginal_relevance, scaled
from annservice.model.records import Answer
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Field
from annservice.store.limits import MAX_COORDINATES
from annservice.store.open_collection import OpenCollection
from annservice.store.query.ranked import Ranked, answers, explained, rank
from annservice.store.query.requests import Search
from annservice.store.snapshot import Snapshot


def search_diverse(collection: OpenCollection, search: Search) -> list[Answer]:
    afford()
    field, options = dense_field([search.field]), search.options
    snapshot = collection.snapshot_for(search.filter, [field.name])
    pool = options._replace(k=options.candidates, offset=0, diversity=None)
    ranking = rank(snapshot, search._replace(options=pool))
    pages = [
        diverse_page(snapshot, field, Ranked.of(ranking, at), options) for at in range(len(search.queries))
    ]
    accounts = explained(snapshot, search, ranking) if options.explain else []
    return answers(collection, snapshot, options, pages, None, accounts, has_scores=False)


def dense_field(searched: Sequence[Field[Any, Any]]) -> DenseField:
    """The first, whose vectors are compared."""
    for field in searched:
        if isinstance(field, DenseField):
            return field
    raise InvalidInput(
        f"diversity needs a dense field, but {searched[0].name!r} is of type {searched[0].type}. "
        "Leave it out, or use query with a dense field among the searches."
    )


def diverse_page(snapshot: Snapshot, field: DenseField, ranked: Ranked, options: SearchOptions) -> Ranked:
    """A candidate that has no value in the field is like no other."""
    assert options.diversity is not None
    pool, dim = ranked.page(0, options.candidates), field.definition.settings.dim
    if len(pool.serials) * dim > MAX_COORDINATES:
        raise TooLarge(
            f"diversity would compare {len(pool.serials):,} vectors, which pass the limit of "
            f"{MAX_COORDINATES:,} numbers. Keep offset + k to {MAX_COORDINATES // dim // 4:,}."
        )
    if not len(pool.serials):
        return pool
    directions = COSINE.lift(field.fetch(snapshot.of(field), pool.serials), dim, 0.0)
    end = options.offset + options.k
    # Unlike a product of matrices, einsum starts no BLAS threads beside those of the requests.
    taken = by_marginal_relevance(
        scaled(pool.distances),
        lambda at: np.einsum("ij,j", directions, directions[at]),
        1 - options.diversity,
        end,
    )[options.offset :]
    return Ranked(pool.serials[taken], pool.distances[taken], len(pool.serials) > end)
