"""The values that some rows have at one key: each point's, the most frequent, and the first in their order.

Each part is worked through in NumPy, on its own codes. Python sees only the terms that may reach the answer.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.kernels.twins import sort_terms
from annservice.model.terms import AFTER, CONTAINER, NAIVE, NUMBER, PLAIN, ZONED, ZONED_INSTANT
from annservice.store.payload.column import Column, Entries
from annservice.store.payload.index import PayloadIndex

NO_VALUE = b""
"""The place of the points that come last, in either direction."""
_RANKED = {NUMBER: b"n", ZONED_INSTANT: b"o", PLAIN: b"s", NAIVE: b"s"}
"""A value's place in the order is its term, with this in place of the tag."""


def terms_by_serial(index: PayloadIndex, key: str, serials: Array) -> dict[int, list[bytes]]:
    found = defaultdict(list)
    rows = (part.find(serials) for part in index.parts)
    for piece in index.entries(key, [each[each >= 0] for each in rows]):
        text = piece.text.data
        starts, ends = piece.offsets[piece.codes].tolist(), piece.offsets[piece.codes + 1].tolist()
        for serial, start, end in zip(piece.rows.tolist(), starts, ends, strict=True):
            found[serial].append(bytes(text[start:end]))
    return found


def most_frequent(
    index: PayloadIndex, key: str, rows: Sequence[Array], limit: int
) -> list[tuple[bytes, int]]:
    """Terms of scalars, each with the number of points that have it. Equally frequent ones ascend."""
    pieces, counts, total = [], [], 0
    for piece in _sorted_entries(index, key, rows):
        scalars = piece.codes[piece.codes < bisect_left(_Terms(piece), CONTAINER)]
        used, count = np.unique(scalars.astype(np.int64), return_counts=True)
        # This copies out the terms in use, so that the others cost nothing from here on.
        text, ends, _ = sort_terms(piece.text, piece.offsets, used)
        text[ends[:-1][np.isin(text[ends[:-1]], list(ZONED + NAIVE))]] = PLAIN[0]
        pieces.append(Entries(np.arange(total, total + len(used)), np.arange(len(used)), text, ends))
        counts.append(count)
        total += len(used)
    merged = Column.of(pieces, total)
    sums = np.bincount(merged.codes, concatenated(counts)).astype(np.int64)
    return [
        (merged.term(code), sums.item(code)) for code in np.argsort(-sums, kind="stable")[:limit].tolist()
    ]


def first_in_order(
    index: PayloadIndex, key: str, rows: Sequence[Array], falling: bool, start: bytes | None, wanted: int
) -> tuple[Array, Array, list[bytes]]:
    """Serials in order, the rank of each, and the place that each rank stands for.

    They are all points at the place `start`, and at least the `wanted` next ones with all that tie with them.
    """
    found: list[tuple[Array, Array, list[bytes]]] = []
    valued: list[Array] = []
    for piece in _sorted_entries(index, key, rows):
        terms = _Terms(piece)
        runs = {tag: _run_of(tag, piece, terms, falling, start) for tag in _RANKED}
        valued += [serials for serials, *_ in runs.values()]
        # A list has one place, so a point with any value before the start has been met.
        met = np.concatenate([serials[codes < at] for serials, codes, at, _ in runs.values()])
        reached = np.concatenate([serials[codes < beyond] for serials, codes, _, beyond in runs.values()])
        for tag, (serials, codes, _, beyond) in runs.items():
            kept = ~np.isin(serials, reached)
            if len(later := codes[kept]) > wanted:
                kept &= codes <= np.partition(later, wanted)[wanted]
            kept |= (codes < beyond) & ~np.isin(serials, met)
            used, places = np.unique(codes[kept], return_inverse=True)
            found.append((serials[kept], places, [_RANKED[tag] + terms[abs(c)][1:] for c in used.tolist()]))
    order = sorted({place for *_, places in found for place in places}, reverse=falling)
    rank_of = {place: rank for rank, place in enumerate(order)}
    serials = concatenated(each[0] for each in found)
    ranks = concatenated(np.array([rank_of[p] for p in some], int)[at] for _, at, some in found)
    by_rank = np.argsort(ranks, kind="stable")
    firsts = by_rank[np.sort(np.unique(serials[by_rank], return_index=True)[1])]
    serials, ranks = serials[firsts], ranks[firsts]
    if np.count_nonzero(ranks != rank_of.get(start or NO_VALUE, -1)) < wanted:
        every = concatenated(p.data.ids[some] for p, some in zip(index.parts, rows, strict=True))
        others = every[~np.isin(every, concatenated(valued))]
        serials, ranks = np.append(serials, others), np.append(ranks, np.full(len(others), len(order)))
    return serials, ranks, [*order, NO_VALUE]


class _Terms:
    """The sorted terms of some entries, as a sequence to bisect."""

    def __init__(self, entries: Entries) -> None:
        self._text, self._offsets = entries.text, entries.offsets

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, code: int) -> bytes:
        return self._text[self._offsets[code] : self._offsets[code + 1]].tobytes()


def _run_of(
    tag: bytes, piece: Entries, terms: _Terms, falling: bool, start: bytes | None
) -> tuple[Array, Array, int, int]:
    """The points with a term of this tag and the code of each one's first, which is negated if `falling`.

    The codes at the place `start` are those from the third result up to the fourth.
    """
    low, high = bisect_left(terms, tag), bisect_left(terms, AFTER[tag])
    inside = np.flatnonzero((piece.codes >= low) & (piece.codes < high)) if low < high else slice(0)
    serials, codes = piece.rows[inside], piece.codes[inside]
    is_first = np.diff(serials, append=-1) != 0 if falling else np.diff(serials, prepend=-1) != 0
    if not start:
        at = beyond = low if (start is None) != falling else high
    else:
        at, beyond = (
            bisect(terms, start, low, high, key=lambda term: _RANKED[tag] + term[1:])
            for bisect in (bisect_left, bisect_right)
        )
    if falling:
        return serials[is_first], -codes[is_first], 1 - beyond, 1 - at
    return serials[is_first], codes[is_first], at, beyond


def _sorted_entries(index: PayloadIndex, key: str, rows: Sequence[Array]) -> Iterator[Entries]:
    """Pieces as a column gives them: terms sorted, and each point's codes together, distinct and ascending."""
    for part, part_index, some in zip(index.parts, index.indexes, rows, strict=True):
        patch, *column = part_index.entries(key, some, part.data.ids[some])
        yield from column
        if len(patch.rows):
            serials, owners = np.unique(patch.rows, return_inverse=True)
            yield Column.of([patch._replace(rows=owners)], len(serials)).entries(
                np.arange(len(serials)), serials
            )
