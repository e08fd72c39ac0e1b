"""Rows that differ in size. A column of them is an object array of `bytes`, and a segment has them end to end."""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np

from annservice.core.arrays import Allocate, Array, concatenated
from annservice.core.concurrency.threads import raise_if_stopped
from annservice.core.segments.segment import Part, Rows, Segment

_BATCH_BYTES = 4 << 20


@dataclass(frozen=True, eq=False, repr=False)
class RaggedSegment(Segment):
    """Row r is the bytes `values[offsets[r]:offsets[r + 1]]`."""

    offsets: Array
    values: Array

    def stored(self) -> tuple[dict[str, Array], dict[str, Any]]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "name"}, {}


class RaggedCodec:
    """It keeps the rows, and builds no index over them."""

    most_rows = 1 << 20

    def build(self, sources: Sequence[Part[Any]], deferred: bool, allocate: Allocate) -> RaggedSegment:
        living = [(part.data, np.flatnonzero(part.mask())) for part in sources]
        ids = concatenated(data.ids[rows] for data, rows in living)
        serials = concatenated(data.serials[rows] for data, rows in living)
        offsets = offsets_of(concatenated(sizes_of(data, rows) for data, rows in living))
        values, end = allocate("values", (int(offsets[-1]),), np.uint8), 0
        for data, rows in living:
            for batch in batches(offsets_of(sizes_of(data, rows))):
                copied = joined(data, rows[batch])
                values[end : (end := end + len(copied))] = copied
        return RaggedSegment(uuid.uuid4().hex, ids, serials, np.argsort(ids), offsets, values)

    def read(self, name: str, arrays: Mapping[str, Array], meta: Mapping[str, Any]) -> RaggedSegment:
        return RaggedSegment(name, **arrays)

    def rows(self, arrays: Mapping[str, Array]) -> Rows:
        return Rows(split(arrays["values"], arrays["offsets"]), arrays["ids"], arrays["serials"])


def column_of(rows: Iterable[bytes]) -> Array:
    return np.fromiter(rows, object)


def split(values: Array, offsets: Array) -> Array:
    """The column whose rows lie between these offsets, which count elements of `values`."""
    raw = values.view(np.uint8).data
    return column_of(bytes(raw[start:stop]) for start, stop in pairwise((offsets * values.itemsize).tolist()))


def offsets_of(sizes: Array) -> Array:
    return concatenated([np.zeros(1, np.int64), np.cumsum(sizes)])


def sizes_of(data: RaggedSegment | Rows, rows: Array) -> Array:
    if isinstance(data, Rows):
        return np.fromiter(map(len, data.values[rows]), np.int64, len(rows))
    return data.offsets[rows + 1] - data.offsets[rows]


def joined(data: RaggedSegment | Rows, rows: Array) -> Array:
    """The bytes of one or more rows, end to end. Consecutive rows of a segment are not copied."""
    if isinstance(data, Rows):
        return np.frombuffer(b"".join(data.values[rows]), np.uint8)
    gaps = np.flatnonzero(np.diff(rows) != 1)
    starts, stops = data.offsets[rows[np.append(0, gaps + 1)]], data.offsets[rows[np.append(gaps, -1)] + 1]
    runs = [data.values[start:stop] for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)]
    return np.concatenate(runs) if len(gaps) else runs[0]


def batches(offsets: Array, size: int = _BATCH_BYTES) -> Iterator[slice]:
    """Cover the rows in slices of about `size`, which bounds temporary memory."""
    start = 0
    while start < len(offsets) - 1:
        raise_if_stopped()
        stop = max(start + 1, int(offsets.searchsorted(offsets[start] + size, "right")) - 1)
        yield slice(start, stop)
        start = stop


def values_of(parts: Sequence[Part[Any]], ids: Array) -> Array:
    """The column of these ids, all of which are alive."""
    column = np.empty(len(ids), object)
    for part in parts:
        rows = part.find(ids)
        if len(held := rows[rows >= 0]):
            column[rows >= 0] = split(joined(part.data, held), offsets_of(sizes_of(part.data, held)))
    return column
