"""A collection's payload indexes at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.core.concurrency.forking import cached_property
from annservice.core.segments.segment import Part, Rows
from annservice.kernels import filters
from annservice.kernels.llvm.pointers import Packed, address
from annservice.model.terms import STRINGS
from annservice.store.payload.column import Entries
from annservice.store.payload.part_index import PartIndex

_MOST_DESCRIBED = 256


class Sources(NamedTuple):
    """The parts as the kernels read them, for the keys of one filter. `structs` keeps them alive."""

    address: int
    words: list[int]
    single_valued: set[str]
    entries: int
    """The most rows or terms that one test may read."""
    structs: object


@dataclass(frozen=True, eq=False, repr=False)
class PayloadIndex:
    """One `PartIndex` for each of `parts`, in whose row order a search tests it."""

    keys: frozenset[str]
    parts: Sequence[Part[Any]]
    indexes: Sequence[PartIndex]
    _sources: dict[tuple[str, ...], Sources] = field(default_factory=dict)

    @staticmethod
    def joined(indexes: Sequence["PayloadIndex"]) -> "PayloadIndex":
        """Of fields that have the same keys, and no point in common."""
        if len(filled := [each for each in indexes if each.parts] or indexes[:1]) == 1:
            return filled[0]
        parts = [part for each in filled for part in each.parts]
        return PayloadIndex(filled[0].keys, parts, [index for each in filled for index in each.indexes])

    @cached_property
    def serials(self) -> Array:
        """Those of its living rows' points, ascending."""
        return np.sort(concatenated(part.data.ids[part.mask()] for part in self.parts))

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for index in self.indexes for column in index.columns.values())

    def sources(self, keys: tuple[str, ...]) -> Sources:
        if (known := self._sources.get(keys)) is None:
            if len(self._sources) >= _MOST_DESCRIBED:
                self._sources.clear()
            structs = [
                _described(part, index, keys) for part, index in zip(self.parts, self.indexes, strict=True)
            ]
            table = np.array([struct.address for struct in structs], np.int64)
            single = {key for key in keys if not any(index.has_many(key) for index in self.indexes)}
            words = [-(-len(part.data) // 64) for part in self.parts]
            lists = (index.columns.get(key) for index in self.indexes for key in {*keys} - single)
            entries = 64 * sum(words) + sum(len(column.rows) for column in lists if column)
            known = self._sources[keys] = Sources(
                address(table), words, single, entries, (table, structs, self.indexes)
            )
        return known

    def entries(self, key: str, rows: Sequence[Array]) -> list[Entries]:
        """The terms of some living rows of each part, under their points' serials."""
        return [
            piece
            for part, index, some in zip(self.parts, self.indexes, rows, strict=True)
            for piece in index.entries(key, some, part.data.ids[some])
        ]

    def containing(self, key: str, wanted: bytes) -> Array:
        """The serials of the points with a string that holds `wanted`. Each distinct string is read once."""
        found = []
        for serials, codes, text, offsets in self.entries(
            key, [np.flatnonzero(part.mask()) for part in self.parts]
        ):
            chars, ends, holds = text.tobytes(), offsets.tolist(), np.zeros(len(offsets), bool)
            for code, (start, end) in enumerate(pairwise(ends)):
                holds[code] = chars[start : start + 1] in STRINGS and chars.find(wanted, start + 1, end) >= 0
            found.append(serials[holds[codes]])
        return np.unique(concatenated(found))


def _described(part: Part[Any], index: PartIndex, keys: tuple[str, ...]) -> Packed:
    # With no key there is no patch either, and a filter on ids reads the tail as it does a segment.
    records, indexed = len(index.rows.values), index.size if index.patches else len(part.data)
    by_id = part.data.by_id if indexed else None
    if indexed and part.alive is not None and isinstance(part.data, Rows):
        # A point whose value was replaced may stand twice in the tail, and the kernel finds the first.
        by_id = np.lexsort((~part.alive, part.data.ids))
    return Packed(
        filters.Source,
        rows=len(part.data),
        indexed=indexed,
        alive=part.alive,
        ids=part.data.ids,
        by_id=by_id,
        records=records,
        patch_rows=index.rows.values,
        patched=index.patched_bits if records and index.size else None,
        columns=np.array([index.described(key).address for key in keys], np.int64),
    )
