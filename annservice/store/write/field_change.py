"""What one transaction does to the rows of one field."""

from collections.abc import Callable
from typing import Any

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.core.segments.segment import Rows, Segment
from annservice.core.segments.snapshot import Snapshot
from annservice.store.disk.catalog import Ledger
from annservice.store.fields.row_store import RowStore


class FieldChange:
    """It is stored only at the end, so a value that the same transaction replaces again leaves no trace."""

    def __init__(self, row_store: RowStore[Any, Any], before: Snapshot[Any]) -> None:
        self._row_store, self._before = row_store, before
        self._rows: list[Rows] = []
        self._points_of_rows: set[int] = set()
        self._segments: list[Segment] = []
        self._replaced: list[Array] = []

    def add(self, rows: Rows) -> None:
        """For points that have no value."""
        if len(rows):
            self._rows.append(rows)
            self._points_of_rows.update(rows.ids.tolist())

    def attach(self, segments: list[Segment]) -> None:
        self._segments += segments

    def replace(self, points: Array, present: Array, values: Array, reserve: Callable[[int], int]) -> None:
        """Those of the `points` that are `present` get `values`, under serials from `reserve`. The others get none."""
        self._replaced.append(points)
        # A large edit comes in many pieces, which must not each go through all the earlier ones.
        if not self._points_of_rows.isdisjoint(points.tolist()):
            earlier, self._rows, self._points_of_rows = self._rows, [], set()
            for rows in earlier:
                kept = ~np.isin(rows.ids, points)
                self.add(Rows(rows.values[kept], rows.ids[kept], rows.serials[kept]))
        self.add(Rows(values, points[present], reserve(len(values)) + np.arange(len(values))))

    def holds(self, points: Array) -> Array:
        kept = self._before.holds(points) & ~np.isin(points, concatenated(self._replaced))
        return kept | np.isin(points, concatenated(rows.ids for rows in self._rows))

    def store(self, ledger: Ledger) -> None:
        store = self._row_store.store
        if self._segments:
            store.swap_segments(ledger, [segment.name for segment in self._segments], [])
        for rows in self._rows:
            store.append_tail(ledger, rows, self._row_store.encode)
            ledger.next_serial = max(ledger.next_serial, rows.serials.item(-1) + 1)
        if self._replaced:
            points = np.unique(concatenated(self._replaced))
            found = ((part.data, part.find(points)) for part in self._before.parts)
            store.note_dead(
                ledger, points, concatenated(data.serials[rows[rows >= 0]] for data, rows in found)
            )

    def after(self, deleted: Array) -> Any:
        """The field's next snapshot."""
        replaced = concatenated(self._replaced) if self._replaced else None
        return self._row_store.index.writer.written(self._rows, self._segments, deleted, replaced)
