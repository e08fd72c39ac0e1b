"""Payload indexes in a reader, which keeps them in memory.

A column is taken from an earlier index where the payloads have not been edited since, else from the writer's file,
and only else from the payloads.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.core.errors import Corrupt
from annservice.core.segments.segment import Part
from annservice.store.disk.catalog import Catalog
from annservice.store.patching import Patcher, most_edits, place
from annservice.store.payload import files
from annservice.store.payload.column import Column
from annservice.store.payload.index import PayloadIndex
from annservice.store.snapshot import Snapshot


class Earlier(NamedTuple):
    """The indexes of a moment, by field, and the points whose payloads have been edited since."""

    indexes: Mapping[str, PayloadIndex]
    edited: Array


class IndexesInMemory(Patcher):
    """For the catalog's present moment."""

    def __init__(self, catalog: Catalog, folder: Path, earlier: Sequence[Earlier]) -> None:
        super().__init__(catalog, folder)
        self._folder: Path = folder
        self._earlier = earlier

    def following(self, snapshot: Snapshot, edited: Array) -> Snapshot:
        """`snapshot` still has the last moment's indexes, whose patches this extends."""
        patches = (i for index in snapshot.indexes.values() for i in index.indexes if i.size)
        is_long = len(edited) and sum(len(each.rows.values) for each in patches) > most_edits(snapshot)
        return self._indexed(snapshot, snapshot.payload.keys, {}, edited, {} if is_long else None)

    def with_keys(
        self, snapshot: Snapshot, keys: Collection[str], wanted: Mapping[str, Collection[str]]
    ) -> Snapshot:
        """It shares no patch with `snapshot`. `wanted` are further keys by field."""
        return self._indexed(snapshot, keys, {}, wanted=wanted)

    def _offered(
        self,
        snapshot: Snapshot,
        field: str,
        part: Part[Any],
        keys: Collection[str],
        known: Mapping[str, Column],
    ) -> dict[str, Column]:
        columns, edits = {}, self._catalog.ledger.edits
        for key in keys:
            sources = [(e.indexes[field], e.edited) for e in self._earlier if field in e.indexes]
            if source := next((each for each in sources if key in each[0].keys), None):
                columns[key] = self._moved(snapshot, part, key, *source, edits)
            elif column := known.get(key) or self._from_file(part, key):
                columns[key] = column
        return columns

    def _moved(
        self, snapshot: Snapshot, part: Part[Any], key: str, index: PayloadIndex, edited: Array, edits: int
    ) -> Column:
        pairs = list(zip(index.parts, index.indexes, strict=True))
        for was, its_index in pairs:
            if was.data is part.data and not (len(its_index.rows.values) or len(edited)):
                return replace(its_index.columns[key], edits=edits)
        left, pieces = part.data.by_id[part.mask()[part.data.by_id]], []
        is_edited = np.isin(part.data.ids[left], edited)
        stale, left = left[is_edited], left[~is_edited]
        for was, its_index in pairs:
            rows = was.find(part.data.ids[left])
            pieces += its_index.entries(key, rows[rows >= 0], left[rows >= 0])
            left = left[rows < 0]
        if len(stale) or len(left):
            pieces += self._entries(snapshot, part, concatenated([stale, left]), [key])[key]
        return Column.of(pieces, len(part.data), edits)

    def _from_file(self, part: Part[Any], key: str) -> Column | None:
        path = self._folder / files.file_name(place(part), key)
        try:
            if found := files.read_column(path, self._catalog.ledger):
                files.edited_since(self._catalog, found[2].edits)
                return found[2]
        except Corrupt:
            pass  # The writer logs that, and mends it.
        return None
