"""The writes of one transaction: made in the catalog, and noted for the next snapshot."""

from collections.abc import Callable, Container, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import orjson

from annservice.core.arrays import Array
from annservice.core.scalars import shown
from annservice.core.segments.segment import Rows
from annservice.model.conditions import Among, Condition, Has, holds
from annservice.model.filters import ParsedFilter
from annservice.model.ids import keys_of
from annservice.model.payloads import encode_payload
from annservice.model.records import Id, Payload
from annservice.model.requests import VECTOR
from annservice.store.disk import points
from annservice.store.disk.catalog import Catalog, Ledger
from annservice.store.disk.field_store import VECTORLESS
from annservice.store.fields.field import Column, Field, Known
from annservice.store.fields.marks import blanks, given_in
from annservice.store.fields.row_store import RowStore, dropped
from annservice.store.id_table import id_array
from annservice.store.snapshot import Snapshot
from annservice.store.write.batches import Upsert
from annservice.store.write.field_change import FieldChange
from annservice.store.write.renewing import after_edit


class Change:
    def __init__(
        self, catalog: Catalog, ledger: Ledger, before: Snapshot, reserve: Callable[[int], int]
    ) -> None:
        """`reserve` gives the first of so many new serials."""
        self._connection, self._ledger, self._before, self._reserve = catalog.writer, ledger, before, reserve
        self.schema, self._revision = before.schema, before.revision
        self.serials: list[Array] = []
        self.ids: list[Array] = []
        self.removed: list[Array] = []
        self.edited: set[int] = set()
        self.fields: dict[str, FieldChange] = {}

    def field(self, name: str) -> FieldChange:
        if name not in self.fields:
            self.fields[name] = FieldChange(self.schema.row_stores[name], self._before.fields[name])
        return self.fields[name]

    def upsert(self, new: Upsert) -> None:
        self.name_rows(self._reserve(new.size), new.size, new.ids, new.payloads)
        serials, columns = self.serials[-1], self._current(new.columns)
        for name, column in columns.items():
            held = serials if len(column.values) == new.size else serials[column.present]
            self.field(name).add(Rows(column.values, held, held))
        if VECTORLESS in self.schema.row_stores:
            held = serials[~columns[VECTOR].present] if VECTOR in columns else serials
            self.field(VECTORLESS).add(Rows(blanks(len(held)), held, held))
        self.fill_from_payloads(serials, new.payloads, columns)

    def fill_from_payloads(self, serials: Array, payloads: list[bytes] | None, done: Container[str]) -> None:
        """Give new points their values in the fields that were added since their batch was checked."""
        for field in self.schema.from_payloads if payloads else ():
            if field.name not in done:
                self._replace(serials, field.from_payloads(list(map(orjson.loads, payloads or ()))))

    def set_fields(self, new: Upsert, known: Known) -> int:
        """Returns how many of the points exist."""
        assert new.ids is not None
        serials, written = points.find(self._connection, new.ids)
        row_of = dict(zip(keys_of(new.ids), range(new.size), strict=True))
        rows = [row_of[key] for key in keys_of(written)]
        # In the order of the columns, so the marks of given vectors change last.
        for column in self._current(new.columns).values() if rows else ():
            if isinstance(column.field, Field) and column.field.embed:
                self._set_or_embed(np.array(serials, np.int64), column.field, column.at(rows), known)
            else:
                self._replace(np.array(serials, np.int64), column.at(rows))
        return len(serials)

    def _set_or_embed(self, serials: Array, field: Field[Any, Any], column: Column, known: Known) -> None:
        """A point that loses the vector that the caller gave gets its text's."""
        changed = np.flatnonzero(column.present | self._holds(given_in(field.name), serials))
        serials, column = serials[changed], column.at(changed.tolist())
        released = serials[~column.present].tolist()
        payloads = map(orjson.loads, points.sound_payloads(self._connection, released))
        self._replace(serials, column.filled(field.from_payloads(list(payloads), known)))

    def _holds(self, name: str, serials: Array) -> Array:
        """Whether each point has a row there, after this transaction's earlier writes."""
        return (self.fields.get(name) or self._before.fields[name]).holds(serials)

    def _current(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        return {name: c for name, c in columns.items() if self.still_has(c.field, len(c.values) > 0)}

    def still_has(self, row_store: RowStore[Any, Any], has_rows: bool) -> bool:
        """It may have been dropped since the write was checked, which matters if the caller gave its rows."""
        if self.schema.row_stores.get(row_store.name) is row_store:
            return True
        if has_rows and not (isinstance(row_store, Field) and row_store.followed_key):
            raise dropped(row_store.name.removesuffix(given_in("")))
        return False

    def _replace(self, serials: Array, column: Column) -> None:
        self.field(column.field.name).replace(serials, column.present, column.values, self._reserve)
        if column.field.name == VECTOR and VECTORLESS in self.schema.row_stores:
            nothing = blanks(len(serials) - len(column.values))
            self.field(VECTORLESS).replace(serials, ~column.present, nothing, self._reserve)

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

    def edit_payloads(self, ids: list[Id], edit: Callable[[Payload], Payload], known: Known) -> int:
        serials, written = points.find(self._connection, ids)
        for some, their_ids in zip(points.chunks(serials), points.chunks(written), strict=True):
            old = list(map(orjson.loads, points.in_order(self._remember(some), some)))
            new = list(map(edit, old))
            payloads = [
                encode_payload(payload, f"The new payload of {shown(id)}")
                for id, payload in zip(their_ids, new, strict=True)
            ]
            renewals = after_edit(self.schema.from_payloads, self._holds, np.array(some), old, new)
            for field, renewed, sources in renewals:
                self._replace(renewed, field.from_payloads(sources, known))
            points.write_payloads(self._connection, some, payloads)
        self.edited.update(serials)
        return len(serials)

    def missing(self, ids: list[Id]) -> set[Id]:
        """The keys that name no point."""
        return set(keys_of(ids)) - set(keys_of(points.find(self._connection, ids)[1]))

    def not_matching(self, ids: list[Id], filter: ParsedFilter) -> set[Id]:
        """The keys of those of the points that exist and fail the filter, after this transaction's earlier writes.

        It reads their own payloads, so it needs no index, and its cost is that of the batch.
        """
        serials, written = points.find(self._connection, ids)
        members: dict[Condition, set[Id]] = {
            each: set(keys_of(each.ids)) for each in filter.listed if isinstance(each, Among)
        }
        for each in filter.listed:
            if isinstance(each, Has):
                held = self._holds(self.schema.named(each.field).name, np.array(serials, np.int64))
                members[each] = set(compress(keys_of(written), held))
        failed = set()
        for some, keys in zip(points.chunks(serials), points.chunks(keys_of(written)), strict=True):
            for key, payload in zip(keys, points.sound_payloads(self._connection, some), strict=True):
                among = {each for each in members if key in members[each]}
                if not holds(filter.condition, orjson.loads(payload), among, self.schema.languages):
                    failed.add(key)
        return failed

    def _remember(self, serials: Sequence[int]) -> dict[int, bytes]:
        """Keep payloads that are about to change for the readers that are under way."""
        payloads = points.read_payloads(self._connection, serials)
        for serial, payload in payloads.items():
            self._revision.overwritten.setdefault(serial, payload)
        self._ledger.holds_deleted = True
        return payloads
