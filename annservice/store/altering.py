"""Adds and drops the fields of an open collection. Each change is one transaction, so a crash leaves all or none."""

import io
from collections.abc import Iterator
from typing import Any

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput, NotFound
from annservice.core.segments.segment import Part
from annservice.core.segments.snapshot import Snapshot as FieldSnapshot
from annservice.model.names import check_name
from annservice.model.records import Info
from annservice.model.requests import VECTOR
from annservice.store.disk.field_store import VECTORLESS, FieldStore
from annservice.store.fields import FIELD_TYPES
from annservice.store.fields.field import Column, Field
from annservice.store.fields.marks import Marks
from annservice.store.fields.row_store import RowStore
from annservice.store.fields.schema import FieldSet, NewField, check_room, marks_for
from annservice.store.open_collection import OpenCollection
from annservice.store.snapshot import Snapshot
from annservice.store.spooling import Spool
from annservice.store.write.field_change import FieldChange
from annservice.store.write.renewing import TEXTS_AT_ONCE

_MOST_ROUNDS = 8
_FEW_TO_EMBED = 16


def add_field(collection: OpenCollection, name: object, definition: object) -> Info:
    """A field that is there already, with the same definition, stays as it is."""
    new = NewField.of(name, definition)
    # On the writer's turn, so that a connection which may not write is refused before any work.
    if collection.writer.alone(lambda: _is_missing(collection.snapshot.schema, new)):
        records = new.definition.first_records()
        field = FIELD_TYPES[new.type](
            FieldStore(collection.catalog, new.name, records), collection.make_storage
        )
        with Spool(collection, field, io.BytesIO()) as spool:
            filling = _Filling(collection, field, spool)
            collection.writer.alone(lambda: _commit(collection, new, records, filling))
    return collection.info()


def drop_field(collection: OpenCollection, name: object) -> Info:
    if (name := check_name(name, "field")) == VECTOR:
        raise InvalidInput(f"The field {VECTOR!r} cannot be dropped. Remove its values with set_fields.")

    def drop() -> None:
        with collection.lock:
            if (field := collection.snapshot.schema.further.get(name)) is None:
                raise NotFound(f"Collection {collection.name!r} has no field {name!r}. Check the spelling.")
            gone = {each: collection.row_stores[each] for each in (name, *marks_for(name, field.definition))}
            with collection.transaction() as ledger:
                for each in gone.values():
                    each.store.drop(ledger)
            for each in gone.values():
                each.mark_dropped()
            collection.publish_fields(dropped=gone)
        # The collection's totals must not fall.
        if heir := next(iter(collection.fields.values()), None):
            heir.counters.merge(field.counters.take())
        for each in gone.values():
            each.discard(*each.snapshot.segment_names)
            each.close()

    collection.writer.alone(drop)
    return collection.info()


def _is_missing(schema: FieldSet, new: NewField) -> bool:
    if new.name in schema.further:
        new.check_agrees(schema.further[new.name], only_named=False)
        return False
    check_room(len(schema.further) + 1)
    return True


class _Filling:
    """The values that stored payloads give a new field. Writes wait only for the last few."""

    def __init__(self, collection: OpenCollection, field: Field[Any, Any], spool: Spool) -> None:
        self._collection, self.field, self.spool, self._seen = collection, field, spool, collection.snapshot
        if field.followed_key is not None:
            for serials, column in self._columns(self._seen, self._seen.serials()):
                spool.add(serials[column.present], column.values)
            spool.build()
        self._late = FieldChange(field, FieldSnapshot(tuple(map(Part.of, spool.segments)), 0))
        for _ in range(_MOST_ROUNDS):
            if self._catch_up() <= (_FEW_TO_EMBED if field.embed else TEXTS_AT_ONCE):
                break

    def finished(self) -> FieldChange:
        """Call under the lock."""
        self._catch_up()
        self._late.attach(self.spool.segments)
        return self._late

    def _catch_up(self) -> int:
        """Read the payloads that were written since the last time, and count them."""
        now = self._collection.snapshot
        if self.field.followed_key is None or now.revision is self._seen.revision:
            return 0
        written, self._seen = now.written_since(self._seen), now
        for points, column in self._columns(now, written):
            self._late.replace(points, column.present, column.values, self._collection.reserve_serials)
        return len(written)

    def _columns(self, snapshot: Snapshot, serials: Array) -> Iterator[tuple[Array, Column]]:
        for some, payloads in snapshot.payloads_in_pieces(
            self._collection.catalog.reader, serials, TEXTS_AT_ONCE
        ):
            yield some, self.field.from_payloads(payloads)


def _commit(collection: OpenCollection, new: NewField, records: dict[str, bytes], filling: _Filling) -> None:
    with collection.lock:
        schema, spool = collection.snapshot.schema, filling.spool
        if spool.is_closed or not _is_missing(schema, new):
            return
        late, segments = filling.finished(), spool.segments
        added: list[RowStore[Any, Any]] = [filling.field]
        with collection.transaction() as ledger:
            for name in (VECTORLESS, *marks_for(new.name, new.definition)):
                if name not in schema.row_stores:
                    added.append(Marks(FieldStore(collection.catalog, name), collection.make_storage))
                    added[-1].store.create(ledger, Marks.type, {})
            filling.field.store.create(ledger, new.type, records)
            late.store(ledger)
        spool.forget_committed()
        collection.publish_fields(added, segments)
