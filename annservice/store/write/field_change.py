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
        self._segments: list[Segment] = []
        self.replaced: list[Array] = []

    def add(self, rows: Rows) -> None:
        """For points that have no value."""
        if len(rows):
            self._rows.append(rows)

    def attach(self, segments: list[Segment]) -> None:
        self._segments += segments

    def replace(self, points: Array, present: Array, values: Array, reserve: Callable[[int], int]) -> None:
        """Those of the `points` that are `present` get `values`, under serials from `reserve`. The others get none."""
        self.replaced.append(points)
        earlier, self._rows = self._rows, []
        for rows in earlier:
            kept = ~np.isin(rows.ids, points)
            self.add(rows if kept.all() else Rows(rows.values[kept], rows.ids[kept], rows.serials[kept]))
        self.add(Rows(values, points[present], reserve(len(values)) + np.arange(len(values))))

    def holds(self, points: Array) -> Array:
        kept = self._before.holds(points) & ~np.isin(points, concatenated(self.replaced))
        return kept | np.isin(points, concatenated(rows.ids for rows in self._rows))

    def store(self, ledger: Ledger) -> None:
        store = self._row_store.store
        if self._segments:
            store.swap_segments(ledger, [segment.name for segment in self._segments], [])
        for rows in self._rows:
            store.append_tail(ledger, rows, self._row_store.encode)
            ledger.next_serial = max(ledger.next_serial, rows.serials.item(-1) + 1)
        if self.replaced:
            points = np.unique(concatenated(self.replaced))
            found = ((part.data, part.find(points)) for part in self._before.parts)
            store.note_dead(
                ledger, points, concatenated(data.serials[rows[rows >= 0]] for data, rows in found)
            )

    def after(self, deleted: Array) -> Any:
        """The field's next snapshot."""
        replaced = concatenated(self.replaced) if self.replaced else None
        return self._row_store.index.writer.written(self._rows, self._segments, deleted, replaced)
