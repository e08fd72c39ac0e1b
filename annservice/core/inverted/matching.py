"""Which rows have all of some terms, with no scores."""

from collections.abc import Iterable

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.core.inverted.plan import Plan
from annservice.core.inverted.segment import InvertedSegment


def with_all(plan: Plan, terms: Iterable[int]) -> Array:
    """The ids of the living rows that have each of one or more terms, ascending."""
    wanted, found = np.fromiter(terms, np.int64), []
    for segment, _, _, census in plan.steps:
        rows = _rows_with_all(segment, wanted)
        found.append(segment.ids[rows if census.alive is None else rows[census.alive[rows]]])
    return np.sort(concatenated(found))


def _rows_with_all(segment: InvertedSegment, terms: Array) -> Array:
    """The rows of the rarest term are looked up in the postings of the others."""
    codes = segment.terms.searchsorted(terms)
    if codes.max() == len(segment.terms) or (segment.terms[codes] != terms).any():
        return segment.rows[:0]
    lists = (segment.rows[segment.starts[code] : segment.starts[code + 1]] for code in codes.tolist())
    rows, *longer = sorted(lists, key=len)
    for postings in longer:
        rows = rows[postings.take(postings.searchsorted(rows), mode="clip") == rows]
    return rows
