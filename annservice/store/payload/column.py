"""One payload key over the rows of one segment: its sorted terms, the rows of each term, and the terms of each row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from annservice.core.arrays import Array
from annservice.kernels.twins import sort_terms
from annservice.model.records import Payload
from annservice.model.terms import MANY, terms_at

ARRAYS = ("text", "offsets", "starts", "rows", "firsts", "codes")


class Entries(NamedTuple):
    """Pairs of a row and a term, in any order. The term with the code c is text[offsets[c] : offsets[c + 1]]."""

    rows: Array
    codes: Array
    text: Array
    offsets: Array

    @classmethod
    def of(cls, key: str, rows: Array, payloads: Iterable[Payload]) -> Self:
        each = [terms_at(payload, key) for payload in payloads]
        terms = list(chain.from_iterable(each))
        text, offsets = np.frombuffer(b"".join(terms), np.uint8), np.cumsum([0, *map(len, terms)])
        return cls(np.repeat(rows, list(map(len, each))), np.arange(len(terms)), text, offsets)


@dataclass(frozen=True, eq=False, repr=False)
class Column:
    """It holds the payloads as they were after so many `edits`.

    Terms are as in `Entries`, but sorted and distinct. The rows of the code c are rows[starts[c] : starts[c + 1]].
    The codes of the row r are codes[firsts[r] : firsts[r + 1]], ascending; `firsts` is empty if every row has one.
    """

    edits: int
    text: Array
    offsets: Array
    starts: Array
    rows: Array
    firsts: Array
    codes: Array

    @classmethod
    def of(cls, pieces: Sequence[Entries], rows: int, edits: int = 0) -> Self:
        """Terms that no entry has are left out, so that nothing deleted lingers."""
        pieces = [Entries.of("", np.empty(0, np.int64), []), *pieces]
        term_shifts = np.cumsum([0, *(len(piece.offsets) - 1 for piece in pieces)])
        text_shifts = np.cumsum([0, *(piece.offsets[-1] for piece in pieces)])
        text = np.concatenate([piece.text[: piece.offsets[-1]] for piece in pieces])
        offsets = np.concatenate(
            [[0], *(p.offsets[1:] + at for p, at in zip(pieces, text_shifts, strict=False))]
        )
        codes = np.concatenate([p.codes + at for p, at in zip(pieces, term_shifts, strict=False)])
        text, offsets, places = sort_terms(text, offsets, np.flatnonzero(np.bincount(codes)))
        pairs = np.sort(np.concatenate([piece.rows for piece in pieces]) << 32 | places[codes])
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        owners, codes = pairs >> 32, pairs & 0xFFFFFFFF
        firsts = _starts(owners, rows)
        return cls(
            edits,
            text=text,
            offsets=offsets,
            starts=_starts(codes, len(offsets) - 1),
            rows=(np.sort(codes << 32 | owners) & 0xFFFFFFFF).astype(np.int32),
            firsts=firsts[:0].copy() if np.array_equal(owners, np.arange(rows)) else firsts,
            codes=codes.astype(np.int32),
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def term(self, code: int) -> bytes:
        return self.text[self.offsets[code] : self.offsets[code + 1]].tobytes()

    @property
    def has_many(self) -> bool:
        """Whether any row has several values."""
        return len(self) > 0 and self.term(len(self) - 1) == MANY

    @property
    def nbytes(self) -> int:
        return sum(getattr(self, name).nbytes for name in ARRAYS)

    def entries(self, rows: Array, labels: Array) -> Entries:
        """Those of some rows, each under its label."""
        if not len(self.firsts):
            return Entries(labels, self.codes[rows], self.text, self.offsets)
        counts, places = spans(self.firsts, rows)
        return Entries(np.repeat(labels, counts), self.codes[places], self.text, self.offsets)


def spans(starts: Array, chosen: Array) -> tuple[Array, Array]:
    """The length of each range from starts[i] to starts[i + 1] for the chosen i, and all their members in turn."""
    counts = starts[chosen + 1] - starts[chosen]
    return counts, np.repeat(starts[chosen] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def _starts(values: Array, count: int) -> Array:
    return np.concatenate([[0], np.cumsum(np.bincount(values, minlength=count))])
