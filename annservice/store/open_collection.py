"""An open collection. It owns the write lock, the serials and the snapshot, and keeps them in step with the catalog."""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import orjson

from annservice.core.arrays import Array, concatenated
from annservice.core.concurrency.forking import state_lock
from annservice.core.errors import Corrupt, Error, Unavailable
from annservice.core.files import lacks_files, no_files
from annservice.core.segments.segment import Part, Segment
from annservice.model.filters import ParsedFilter
from annservice.model.records import Info
from annservice.model.requests import VECTOR
from annservice.store.disk import points
from annservice.store.disk.catalog import METADATA, Catalog, Ledger
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Field
from annservice.store.fields.reports import fields_info, total_work
from annservice.store.fields.row_store import MakeStorage, RowStore
from annservice.store.fields.schema import FieldSet
from annservice.store.indexing import Indexer
from annservice.store.payload.files import log_edits
from annservice.store.snapshot import Revision, Snapshot
from annservice.store.write.change import Change
from annservice.store.write.writer import Write, Writer

_CATALOG_FILES = 5


def unreadable(name: str, error: Corrupt) -> Corrupt:
    return Corrupt(
        f"Collection {name!r} cannot be read. {error} Run `annservice check` to see what can be done."
    )


class OpenCollection:
    """As a context manager, it names the collection in damage, and a drop in the failures that it causes."""

    def __init__(self, name: str, catalog: Catalog, folder: Path | None, make_storage: MakeStorage) -> None:
        self.name, self.catalog, self.make_storage = name, catalog, make_storage
        schema = FieldSet.stored(catalog, make_storage)
        if schema.is_on_disk:
            catalog.stop_reading_ahead()
        ids = points.load_ids(catalog.reader, catalog.ledger)
        loaded = {
            name: field.first_snapshot(field.parts(ids.serials.values, field.storage.load))
            for name, field in schema.row_stores.items()
        }
        self.indexer = Indexer(self, folder)
        self.snapshot: Snapshot = self.indexer.first_snapshot(schema, ids, loaded)
        self.lock, self._serial_lock = state_lock(), state_lock()
        self._next_serial = catalog.ledger.next_serial
        self._closed: Error | None = None
        self.writer = Writer(self.commit, self._keep_up)
        for field in schema.row_stores.values():
            field.start(self)

    @property
    def fields(self) -> Mapping[str, Field[Any, Any]]:
        return self.snapshot.schema.fields

    @property
    def row_stores(self) -> Mapping[str, RowStore[Any, Any]]:
        """The fields, and the marks, such as those of the points that have no `vector`."""
        return self.snapshot.schema.row_stores

    @property
    def vector(self) -> DenseField:
        return cast(DenseField, self.field(VECTOR))

    def field(self, name: object) -> Field[Any, Any]:
        return self.snapshot.schema.named(name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._closed and type(error) in (Error, Unavailable, Corrupt):
            raise copy.copy(self._closed) from error
        if isinstance(error, Corrupt):
            raise unreadable(self.name, error) from error
        if isinstance(error, OSError) and lacks_files(error):
            raise no_files(f"use collection {self.name!r}") from error

    def snapshot_for(self, filter: ParsedFilter | None, fields: Collection[str] = ()) -> Snapshot:
        """The present, ready for the filter among all points and in searches of these fields.

        A key's first filter builds its index, so hold no lock for that one.
        """
        if filter is None:
            return self.snapshot
        snapshot = self.indexer.ensure(filter.keys, fields)
        return snapshot.with_listed(filter, self.catalog.reader) if filter.listed else snapshot

    def snapshot_of(self, field: str) -> Any:
        return self.snapshot.fields.get(field)

    def info(self) -> Info:
        snapshot = self.snapshot
        described = fields_info(snapshot.schema, snapshot.fields)
        return {
            "name": self.name,
            "settings": described.pop("settings"),
            "metadata": orjson.loads(self.catalog.get(METADATA) or b"{}"),
            "count": snapshot.points,
            "generation": snapshot.generation,
            "bytes": sum(each.nbytes for each in [*snapshot.fields.values(), *snapshot.indexes.values()])
            + self.catalog.size(),
            **described,
        }

    def work(self) -> dict[str, Any]:
        return total_work(self.snapshot.schema)

    @property
    def nbytes(self) -> int:
        return sum(field.nbytes for field in self.snapshot.fields.values())

    @property
    def files(self) -> int:
        """How many it has open."""
        return _CATALOG_FILES + len(self.catalog.ledger.segments)

    @property
    def is_busy(self) -> bool:
        return any(field.is_busy for field in self.row_stores.values())

    @property
    def is_stored(self) -> bool:
        """Whether opening it again would give the present state. A full disk can keep a calibration from it."""
        in_step = self.snapshot.generation == self.catalog.ledger.generation
        return in_step and all(field.is_stored for field in self.fields.values())

    def memory(self) -> dict[str, Any]:
        """What is in no file, for `recall` when it is opened again."""
        return {name: field.memory() for name, field in self.fields.items()}

    def recall(self, memory: Mapping[str, Any]) -> None:
        for name in self.fields.keys() & memory.keys():
            self.fields[name].recall(memory[name])

    def check_writable(self) -> None:
        """A reader's view raises `Forbidden`."""

    def release(self) -> None:
        """End a reader's view."""

    def reserve_serials(self, count: int) -> int:
        """The first of `count` serials that no other write will use."""
        with self._serial_lock:
            self._next_serial += count
            return self._next_serial - count

    @contextmanager
    def transaction(self) -> Iterator[Ledger]:
        with self.catalog.transaction() as ledger:
            ledger.generation = self.snapshot.generation + 1
            yield ledger

    def prepare(self, field: str, new: Sequence[Segment], sources: Sequence[Part[Any]]) -> None:
        self.indexer.prepare(field, new, sources)

    def publish(self, field: str, snapshot: Any) -> None:
        old = self.snapshot
        with self._publishing():
            new = old._replace(generation=old.generation + 1, fields={**old.fields, field: snapshot})
            self.snapshot = self.indexer.following(new)

    def publish_fields(
        self,
        added: Sequence[RowStore[Any, Any]] = (),
        segments: Sequence[Segment] = (),
        dropped: Collection[str] = (),
    ) -> None:
        """Show a `transaction` that has added fields, with these segments, or dropped some, or neither."""
        old, by_name = self.snapshot, {segment.name: segment for segment in segments}
        with self._publishing():
            schema = FieldSet(
                [*(each for each in self.row_stores.values() if each.name not in dropped), *added]
            )
            states = {name: state for name, state in old.fields.items() if name not in dropped}
            for each in added:
                states[each.name] = each.first_snapshot(each.parts(old.serials(), by_name.__getitem__))
                each.start(self, states[each.name])
            new = old._replace(generation=old.generation + 1, fields=states, schema=schema)
            self.snapshot = self.indexer.following(new)
            for each in added:
                each.mark_published()

    def commit(self, writes: Sequence[Write]) -> list[Any]:
        """Make the writes durable, then visible, all at once. Only on the writer's turn."""
        with self.lock:
            with self.catalog.transaction() as ledger:
                change = Change(self.catalog, ledger, self.snapshot, self.reserve_serials)
                results = [write(change) for write in writes]
                for field_change in change.fields.values():
                    field_change.store(ledger)
                if len(edited := np.array(sorted(change.edited), np.int64)):
                    log_edits(self.catalog, ledger, edited, self.indexer.needs_log)
                entry = self.catalog.entry
                entry.added, entry.ids, entry.removed = change.serials, change.ids, change.removed
                entry.edited = [edited]
                changed = bool(change.serials or change.removed or change.edited or change.fields)
                ledger.generation = self.snapshot.generation + changed
            if changed:
                with self._publishing():
                    self.snapshot = self._after(change, edited, ledger)
            for name, field in self.row_stores.items():
                if change.removed or name in change.fields:
                    field.index.scheduler.note_write()
        return results

    def optimize(self) -> None:
        for field in self.row_stores.values():
            try:
                field.index.optimize()
            except Error:
                if self.row_stores.get(field.name) is field:
                    raise
        self.indexer.tidy(purge=True)

    def stop(self, reason: Error) -> None:
        """End its writes and its background work. It can still be read."""
        if self._closed:
            return
        self._closed = reason
        self.writer.close()
        for field in self.row_stores.values():
            field.close()
        self.indexer.close()

    def close(self, reason: Error) -> None:
        """Calls that are still under way finish, or raise `reason`."""
        self.stop(reason)
        self.catalog.close(reason)

    def dismantle(self) -> None:
        """Break its cycles once nothing uses it, so that memory and mapped files need not wait for the collector."""
        for owner in (*self.row_stores.values(), self):
            vars(owner).clear()

    @contextmanager
    def _publishing(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            # Memory is now behind the catalog, so writing on from it, or removing a file, could lose points.
            self.catalog.in_doubt = True
            self.catalog.writer.close(
                Unavailable(f"Collection {self.name!r} takes no writes until a restart.")
            )
            raise

    def _after(self, change: Change, edited: Array, ledger: Ledger) -> Snapshot:
        old, added, removed = self.snapshot, concatenated(change.serials), concatenated(change.removed)
        fields = {
            name: change.field(name).after(removed) if len(removed) or name in change.fields else state
            for name, state in old.fields.items()
        }
        ids = old.ids.changed(added, concatenated(change.ids), removed, ledger.generation, ledger.count)
        old.revision.next = Revision()
        new = old._replace(
            generation=ledger.generation,
            points=ledger.count,
            ids=ids,
            revision=old.revision.next,
            fields=fields,
        )
        return self.indexer.following(new, edited)

    def _keep_up(self) -> None:
        for field in self.row_stores.values():
            field.index.keep_up()
