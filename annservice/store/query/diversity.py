"""`diversity`: a page of hits that are near the query, and unlike each other."""

from typing import Any

import numpy as np

from annservice.core.errors import TooLarge
from annservice.core.metrics import COSINE
from annservice.core.options import SearchOptions
from annservice.model.ranking import by_marginal_relevance, scaled
from annservice.store.fields.dense import DenseField
from annservice.store.limits import MAX_COORDINATES
from annservice.store.query.ranked import Ranked


def diverse_page(field: DenseField, state: Any, ranked: Ranked, options: SearchOptions) -> Ranked:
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
    directions = COSINE.lift(field.fetch(state, pool.serials), dim, 0.0)
    end = options.offset + options.k
    # Unlike a product of matrices, einsum starts no BLAS threads beside those of the requests.
    taken = by_marginal_relevance(
        scaled(pool.distances),
        lambda at: np.einsum("ij,j", directions, directions[at]),
        1 - options.diversity,
        end,
    )[options.offset :]
    return Ranked(pool.serials[taken], pool.distances[taken], len(pool.serials) > end)
