"""The writes of one transaction: made in the catalog, and noted for the next snapshot."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from annservice.core.arrays import Array
from annservice.core.scalars import shown
from annservice.core.segments.segment import Rows, Segment
from annservice.model.conditions import Among, holds
from annservice.model.filters import ParsedFilter
from annservice.model.ids import keys_of
from annservice.model.payloads import encode_payload
from annservice.model.records import Id, Payload
from annservice.model.requests import Upsert
from annservice.store.disk import points
from annservice.store.disk.catalog import Catalog, Ledger
from annservice.store.fields.field import Field
from annservice.store.id_table import id_array
from annservice.store.snapshot import Revision


class Change:
    def __init__(
        self, catalog: Catalog, ledger: Ledger, fields: Mapping[str, Field[Any, Any]], revision: Revision
    ) -> None:
        self._connection, self._ledger, self._fields, self._revision = (
            catalog.writer,
            ledger,
            fields,
            revision,
        )
        self.serials: list[Array] = []
        self.ids: list[Array] = []
        self.removed: list[Array] = []
        self.edited: set[int] = set()
        # By field.
        self.rows: dict[str, list[Rows]] = defaultdict(list)
        self.segments: dict[str, list[Segment]] = defaultdict(list)

    def upsert(self, first: int, new: Upsert) -> None:
        assert new.ids is not None
        self.name_rows(first, len(new.ids), new.ids, new.payloads)
        for name, column in new.columns.items():
            field = self._fields[name]
            self.rows[name].append(rows := Rows(column, self.serials[-1], self.serials[-1]))
            field.store.append_tail(self._ledger, rows, field.encode)

    def attach(self, field: str, segments: Sequence[Segment]) -> None:
        self._fields[field].store.swap_segments(self._ledger, [segment.name for segment in segments], [])
        self.segments[field] += segments

    def name_rows(
        self, first: int, count: int, ids: list[Id] | None, payloads: list[bytes] | None, skipped: int = 0
    ) -> None:
        """Give distinct ids, or the next numbers, to the rows with serials from `first` on."""
        if ids is None:
            ids = points.next_numbers(self._connection, skipped, count)
        elif self._ledger.count:
            self.delete(ids)
        points.insert(self._connection, self._ledger, first, ids, payloads)
        self.serials.append(np.arange(first, first + count))
        self.ids.append(id_array(ids))

    def delete(self, ids: list[Id]) -> int:
        serials, written = points.find(self._connection, ids)
        if serials:
            self._remember(serials)
            points.remove(self._connection, self._ledger, serials, written)
            self.removed.append(np.array(serials, np.int64))
        return len(serials)

    def edit_payloads(self, ids: list[Id], edit: Callable[[Payload], Payload]) -> int:
        serials, written = points.find(self._connection, ids)
        for start in range(0, len(serials), points.ROWS_AT_ONCE):
            some = serials[start : start + points.ROWS_AT_ONCE]
            payloads = [
                encode_payload(
                    edit(orjson.loads(payload)), f"The new payload of {shown(written[start + at])}"
                )
                for at, payload in enumerate(points.in_order(self._remember(some), some))
            ]
            points.write_payloads(self._connection, some, payloads)
        self.edited.update(serials)
        return len(serials)

    def not_matching(self, ids: list[Id], filter: ParsedFilter) -> set[Id]:
        """The keys of those of the points that exist and fail the filter, after this transaction's earlier writes.

        It reads their own payloads, so it needs no index, and its cost is that of the batch.
        """
        serials, written = points.find(self._connection, ids)
        members = {each: set(keys_of(each.ids)) for each in filter.listed if isinstance(each, Among)}
        failed = set()
        for start in range(0, len(serials), points.ROWS_AT_ONCE):
            some = slice(start, start + points.ROWS_AT_ONCE)
            stored = points.in_order(points.read_payloads(self._connection, serials[some]), serials[some])
            for key, payload in zip(keys_of(written[some]), stored, strict=True):
                among = {each for each in members if key in members[each]}
                if not holds(filter.condition, orjson.loads(payload), among):
                    failed.add(key)
        return failed

    def _remember(self, serials: list[int]) -> dict[int, bytes]:
        """Keep payloads that are about to change for the readers that are under way."""
        payloads = points.read_payloads(self._connection, serials)
        for serial, payload in payloads.items():
            self._revision.overwritten.setdefault(serial, payload)
        self._ledger.holds_deleted = True
        return payloads
