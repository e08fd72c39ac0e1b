"""A segment's posting lists, and how they are built."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from annservice.core.arrays import Allocate, Array, concatenated
from annservice.core.inverted.entries import ENTRY
from annservice.core.inverted.scoring import Scoring
from annservice.core.segments.ragged import RaggedCodec, RaggedSegment, batches, offsets_of
from annservice.core.segments.segment import Part

_PADDING = 32
"""Impacts are read this many at a time."""


@dataclass(frozen=True, eq=False, repr=False)
class InvertedSegment(RaggedSegment):
    """Its rows hold entries. The postings of `terms[t]` are `starts[t]:starts[t + 1]`, in ascending order of row.

    `impacts` serve only to rule rows out, since BM25's are those at the segment's own mean length.
    `extremes[t]` are the least and the greatest of a term's. `lengths` count each row's terms, with repeats.
    """

    lengths: Array
    terms: Array
    starts: Array
    rows: Array
    impacts: Array
    extremes: Array

    @property
    def entries(self) -> Array:
        return self.values.view(ENTRY)


def mean_length(lengths: Array) -> float:
    """Of the rows that have a term."""
    return int(lengths.sum()) / max(1, int(np.count_nonzero(lengths)))


@dataclass(frozen=True)
class InvertedCodec(RaggedCodec):
    scoring: Scoring

    def build(self, sources: Sequence[Part[Any]], deferred: bool, allocate: Allocate) -> InvertedSegment:
        """A counting sort in two passes, so that only a batch of postings is in memory at a time."""
        plain, bm25 = super().build(sources, deferred, allocate), self.scoring.bm25
        terms, starts, lengths = self._count(plain)
        postings, ends, mean = int(starts[-1]), starts[:-1].copy(), mean_length(lengths)
        rows = allocate("rows", (postings,), np.int32)
        impacts = allocate("impacts", (postings + _PADDING,), np.float32)
        for _, owners, entries in _batches(plain):
            order = np.argsort(entries["term"], kind="stable")
            owners, weights = owners[order], entries["weight"][order]
            distinct, counts = np.unique(entries["term"], return_counts=True)
            codes = terms.searchsorted(distinct)
            places = np.repeat(ends[codes] - offsets_of(counts)[:-1], counts) + np.arange(len(order))
            ends[codes] += counts
            rows[places] = owners
            impacts[places] = bm25.impacts(weights, lengths[owners], mean) if bm25 else weights
        extremes = [each.reduceat(impacts[:postings], starts[:-1]) for each in (np.minimum, np.maximum)]
        return InvertedSegment(
            plain.name,
            **plain.stored()[0],
            lengths=lengths,
            terms=terms,
            starts=starts,
            rows=rows,
            impacts=impacts,
            extremes=np.column_stack(extremes),
        )

    def read(self, name: str, arrays: Mapping[str, Array], meta: Mapping[str, Any]) -> InvertedSegment:
        return InvertedSegment(name, **arrays)

    def _count(self, plain: RaggedSegment) -> tuple[Array, Array, Array]:
        """The segment's `terms`, `starts` and `lengths`."""
        lengths, counted = np.empty(len(plain), np.int32), []
        for batch, owners, entries in _batches(plain):
            repeats = entries["weight"] if self.scoring.bm25 else None
            lengths[batch] = np.bincount(owners - batch.start, repeats, batch.stop - batch.start)
            counted.append(np.unique(entries["term"], return_counts=True))
        terms, codes = np.unique(concatenated(each for each, _ in counted), return_inverse=True)
        df = np.bincount(codes, concatenated(counts for _, counts in counted))
        return terms, offsets_of(df.astype(np.int64)), lengths


def _batches(plain: RaggedSegment) -> Iterator[tuple[slice, Array, Array]]:
    """A slice of rows, the row of each of their entries, and those entries."""
    for batch in batches(plain.offsets):
        offsets = plain.offsets[batch.start : batch.stop + 1]
        owners = np.repeat(np.arange(batch.start, batch.stop), np.diff(offsets) // ENTRY.itemsize)
        yield batch, owners, plain.values[offsets[0] : offsets[-1]].view(ENTRY)
