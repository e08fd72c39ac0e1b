"""Which rows match a filter: it is compiled to a program of `kernels.filters`, and run on every part."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from struct import pack

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.core.concurrency.hurry import afford
from annservice.kernels.filters import HEADER_WORDS, MATCH, MISS, SELECTION_BYTES, TEST_WORDS, select
from annservice.kernels.llvm.pointers import address
from annservice.kernels.readiness import is_ready
from annservice.model.conditions import Among, Condition, Junction, Not, Terms
from annservice.store.payload.index import PayloadIndex
from annservice.store.payload.numpy_selection import matching

Listed = Mapping[Condition, Array]
"""The sorted serials of each of a filter's `listed` conditions."""
_INT64 = np.dtype(np.int64)
_STRUCT_WORDS = SELECTION_BYTES // 8
_MOST_TIGHTENED = 6
"""The bounds of one side of a range of strings."""


class Selection:
    """The `Matches` of a filter. A lazy one leaves the rows of a broad filter to be tested as a search meets them."""

    def __init__(
        self, index: PayloadIndex, condition: Condition, keys: tuple[str, ...], listed: Listed, lazy: bool
    ) -> None:
        self._index, self._asked, self._lazy = index, (condition, keys, listed), lazy
        self._sources = sources = index.sources(keys)
        program, parts = _Program(keys, sources.single_valued, listed), len(sources.words)
        self._program, self._bounds = program.compiled(condition), len(program.bounds)
        afford(8 * sources.entries * self._program.item(1))
        self._room = np.empty(sum(sources.words) + parts * (_STRUCT_WORDS + self._bounds), _INT64)
        if is_ready():
            self.address: int = select(sources.address, parts, self._program, self._bounds, lazy, self._room)
        else:
            self.address, self._lazy = self._select_in_numpy(condition, listed), False
        self.counts: list[int] = self._room[: parts * _STRUCT_WORDS : _STRUCT_WORDS].tolist()

    @classmethod
    def of_serials(cls, index: PayloadIndex, serials: Array) -> "Selection":
        among = Among([])
        return cls(index, among, (), {among: np.sort(serials)}, lazy=False)

    def complete(self) -> "Selection":
        return Selection(self._index, *self._asked, lazy=False) if self._lazy else self

    def masks(self) -> list[Array]:
        return [
            np.unpackbits(bits.view(np.uint8), count=len(part.data), bitorder="little").view(bool)
            for bits, part in zip(self.complete()._bits(), self._index.parts, strict=True)
        ]

    def rows(self) -> list[Array]:
        """Those of each part, ascending."""
        found = []
        for bits in self.complete()._bits():
            words = np.flatnonzero(bits != 0)
            places = np.flatnonzero(np.unpackbits(bits[words].view(np.uint8), bitorder="little").view(bool))
            found.append(words[places >> 6] << 6 | places & 63)
        return found

    def serials(self) -> Array:
        """In ascending order."""
        found = [part.data.ids[rows] for part, rows in zip(self._index.parts, self.rows(), strict=True)]
        return np.sort(concatenated(found))

    def holds(self, serials: Array) -> Array:
        held = np.zeros(len(serials), bool)
        for bits, part in zip(self.complete()._bits(), self._index.parts, strict=True):
            rows = part.find(serials)
            held |= (rows >= 0) & (bits[rows >> 6] >> (rows & 63) & 1 != 0)
        return held

    def _select_in_numpy(self, condition: Condition, listed: Listed) -> int:
        """It fills the room as the kernel would, since the search may be the first that runs compiled."""
        self._room[:] = 0
        each = zip(self._index.parts, self._index.indexes, self._bits(), strict=True)
        for place, (part, index, bits) in enumerate(each):
            mask = matching(condition, listed, part, index)
            bits.view(np.uint8)[: len(mask) + 7 >> 3] = np.packbits(mask, bitorder="little")
            struct = self._room[place * _STRUCT_WORDS : (place + 1) * _STRUCT_WORDS]
            struct[0], struct[-1] = np.count_nonzero(mask), address(bits)
        return address(self._room)

    def _bits(self) -> list[Array]:
        words = self._sources.words
        starts = accumulate((each + self._bounds for each in words), initial=len(words) * _STRUCT_WORDS)
        return [self._room[start : start + size] for start, size in zip(starts, words, strict=False)]


class _Program:
    def __init__(self, keys: Sequence[str], single_valued: set[str], listed: Listed) -> None:
        self._keys, self._single_valued, self._listed = keys, single_valued, listed
        self.bounds: list[bytes] = []
        self._tests: list[int] = []
        self._serials: dict[int, Array] = {}

    def compiled(self, condition: Condition) -> Array:
        first, covers = self._add(condition, MATCH, MISS, True)
        words = [first, len(self._tests) // TEST_WORDS, 0, 0, 0, *self._tests]
        words[2] = len(words)
        for cover in covers:
            words += len(cover), *cover
        words[3] = len(words) + 1
        words += -1, 0, *accumulate(map(len, self.bounds))
        words[4], text = len(words), b"".join(self.bounds)
        text_words = len(text) + 7 >> 3
        end = len(words) + text_words
        for test, serials in self._serials.items():
            at = HEADER_WORDS + TEST_WORDS * test
            words[at + 1], words[at + 2] = end, (end := end + len(serials))
        packed = pack(f"{len(words)}q{8 * text_words}s", *words, text)
        if self._serials:
            packed = b"".join([packed, *(each.tobytes() for each in self._serials.values())])
        return np.frombuffer(packed, _INT64)

    def _add(
        self, condition: Condition, then: int, otherwise: int, wanted: bool
    ) -> tuple[int, list[list[int]]]:
        """Its first test, and the covers of the rows for which its truth is as `wanted`."""
        if isinstance(condition, Not):
            return self._add(condition.condition, otherwise, then, not wanted)
        if isinstance(condition, Junction):
            every, found = condition.every, []
            conditions = self._tightened(condition.conditions) if every else condition.conditions
            if len(conditions) == 1:
                return self._add(conditions[0], then, otherwise, wanted)
            first = then if every else otherwise
            for each in reversed(conditions):
                first, covers = self._add(
                    each, first if every else then, otherwise if every else first, wanted
                )
                found.append(covers)
            if every == wanted:
                return first, [cover for covers in found for cover in covers]
            return first, [[test for covers in found for test in covers[-1]]] if all(found) else []
        test, start = len(self._tests) // TEST_WORDS, len(self.bounds)
        if isinstance(condition, Terms):
            self.bounds += condition.bounds
            self._tests += self._keys.index(condition.key), start, len(self.bounds), then, otherwise
        else:
            self._serials[test] = self._listed[condition].astype(_INT64, copy=False)
            self._tests += -1, 0, 0, then, otherwise
        return test, [[test]] if wanted else []

    def _tightened(self, conditions: list[Condition]) -> list[Condition]:
        """Where each point has one value, the two ends of a range make one test, with few rows to list."""
        kept: dict[object, Condition] = {}
        for each in conditions:
            if (
                isinstance(each, Terms)
                and each.key in self._single_valued
                and len(each.bounds) <= _MOST_TIGHTENED
            ):
                other = kept.get(name := (each.key, each.family))
                kept[name] = each.intersected(other) if isinstance(other, Terms) else each
            else:
                kept[each] = each
        return list(kept.values())
