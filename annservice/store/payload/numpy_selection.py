"""The twin of `kernels.filters.select`, which tests every row. It runs until the kernels are compiled."""

from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.segments.segment import Part
from annservice.model.conditions import Condition, Junction, Not, Terms
from annservice.store.payload.part_index import PartIndex


def matching(
    condition: Condition, listed: Mapping[Condition, Array], part: Part[Any], index: PartIndex
) -> Array:
    """A mask of the part's living rows that match."""
    alive = part.mask()
    rows = np.flatnonzero(alive)

    def holds(each: Condition) -> Array:
        if isinstance(each, Not):
            return ~holds(each.condition)
        if isinstance(each, Junction):
            held = np.full(len(alive), each.every)
            for inner in each.conditions:
                held = held & holds(inner) if each.every else held | holds(inner)
            return held
        if isinstance(each, Terms):
            return np.bincount(_rows_with(each, index, rows), minlength=len(alive)) > 0
        return np.isin(part.data.ids, listed[each])

    return alive & holds(condition)


def _rows_with(terms: Terms, index: PartIndex, rows: Array) -> Array:
    patch, *others = index.entries(terms.key, rows, rows)
    text, starts, ends = patch.text.tobytes(), patch.offsets[patch.codes], patch.offsets[patch.codes + 1]
    covered = [
        terms.covers(text[start:end]) for start, end in zip(starts.tolist(), ends.tolist(), strict=True)
    ]
    found = [patch.rows[np.array(covered, bool)]]
    for entries in others:
        column = index.columns[terms.key]
        cuts = [bisect_left(range(len(column)), bound, key=column.term) for bound in terms.bounds]
        found.append(entries.rows[np.searchsorted(cuts, entries.codes, "right") % 2 == 1])
    return np.concatenate(found)
