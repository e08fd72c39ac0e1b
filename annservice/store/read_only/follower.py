"""A collection in a reader. Each call first brings it up to the catalog's present, by way of the journal."""

import copy
import threading
import weakref
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from annservice.core.arrays import concatenated
from annservice.core.concurrency.forking import after_fork, state_lock
from annservice.core.concurrency.hurry import afford
from annservice.core.errors import Error, Unavailable
from annservice.core.resources import trim_heap
from annservice.core.segments.segment import Segment
from annservice.core.segments.storage import segment_path
from annservice.store.disk import journal, points
from annservice.store.disk.catalog import Ledger
from annservice.store.disk.read_only import Catalogs, Gone, ReadOnlyCatalog
from annservice.store.fields.field import Field
from annservice.store.fields.row_store import MakeStorage
from annservice.store.fields.schema import FieldSet
from annservice.store.open_collection import OpenCollection
from annservice.store.patching import NOTHING, RecentKeys
from annservice.store.read_only.indexing import Earlier, IndexesInMemory
from annservice.store.read_only.rows import FollowedRows
from annservice.store.read_only.view import View
from annservice.store.snapshot import Snapshot

_FILES_OF_A_CALL = 3
_MANY_POINTS = 10_000


class _Moment(NamedTuple):
    key: object
    ledger: Ledger
    snapshot: Snapshot


class _Build:
    """Calls that want the same new keys take turns, and the later ones start from what the first has `built`."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.built: _Moment | None = None


class Follower(OpenCollection):
    """What the cache keeps open. It reads nothing before its first `view`, and outlasts a drop and a new creation."""

    is_busy, is_stored, _closed = False, True, None

    def __init__(self, name: str, folder: Path, make_storage: MakeStorage) -> None:
        self.name, self._folder, self.make_storage = name, folder, make_storage
        self._catalogs, self.lock = Catalogs(folder), state_lock()
        self.take_back = self._catalogs.take_back
        self._present: _Moment | None = None
        self._rows: dict[str, FollowedRows] = {}
        self._segments: dict[str, Segment] = {}
        self._counters: dict[str, Any] = {}
        self._recent = RecentKeys()
        self._start_idle()
        after_fork(self._start_idle)

    def _start_idle(self) -> None:
        self._builds: weakref.WeakValueDictionary[object, _Build] = weakref.WeakValueDictionary()

    def view_if_current(self) -> View | None:
        """This never waits."""
        if (present := self._present) and (catalog := self._catalogs.lend_idle()):
            if catalog.key == present.key:
                catalog.ledger = present.ledger
                return View(self, catalog, present.snapshot)
            self.take_back(catalog)
        return None

    def view(self) -> View:
        # As a context manager, it names the collection in damage.
        with self, self.lock:
            failed: tuple[list[str], Error] | None = None
            while True:
                with ExitStack() as undo:
                    undo.callback(self.take_back, catalog := self._catalogs.lend())
                    ledger = catalog.read_ledger()
                    # A file may have gone because the writer has merged it since. Otherwise the failure stands.
                    if failed and failed[0] == ledger.segments:
                        raise failed[1]
                    try:
                        snapshot = self._follow(catalog)
                    except Error as error:
                        failed = ledger.segments, error
                        continue
                    if snapshot.schema.is_on_disk:
                        catalog.stop_reading_ahead()
                    undo.pop_all()
                    return View(self, catalog, snapshot)

    def with_keys(self, view: View, keys: Collection[str], fields: Collection[str]) -> Snapshot:
        """The view's snapshot with these keys indexed. No other call waits meanwhile, unless it wants the same."""
        self._recent.note(keys)
        if view.snapshot.is_indexed(keys, fields):
            return view.snapshot
        afford()
        with self.lock:
            build = self._builds.setdefault((frozenset(keys), frozenset(fields)), _Build())
        with build.lock:
            snapshot = self._with_keys(view, keys, fields, build.built)
            build.built = _Moment(view.catalog.key, view.catalog.ledger, snapshot)
            self._adopt(build.built, keys, fields)
        _give_back_memory(snapshot)
        return snapshot

    @property
    def followed_fields(self) -> Collection[Field[Any, Any]]:
        """As of the last view."""
        return present.snapshot.schema.fields.values() if (present := self._present) else ()

    @property
    def has_lost_files(self) -> bool:
        """Whether it keeps space on the disk that the writer has given up."""
        paths = [self._folder, *(segment_path(self._folder, name) for name in self._segments.copy())]
        return not all(path.exists() for path in paths)

    @property
    def nbytes(self) -> int:
        return sum(rows.state.nbytes for rows in self._rows.values())

    @property
    def files(self) -> int:
        return _FILES_OF_A_CALL * max(1, len(self._catalogs)) + len(self._segments)

    def info(self) -> NoReturn:
        """It fails, so that the cache keeps no summary of a closed collection, which would go out of date."""
        raise Unavailable("Only a view knows the collection's present state.")

    def memory(self) -> dict[str, Any]:
        return self._counters

    def recall(self, memory: Mapping[str, Any]) -> None:
        self._counters = dict(memory)

    def stop(self, reason: Error) -> None:
        """Calls under way finish."""
        self._catalogs.close()
        with self.lock:
            self._present, self._segments = None, {}
            self._replace_rows({})

    close = stop

    def dismantle(self) -> None:
        self.stop(Unavailable())

    def _follow(self, catalog: ReadOnlyCatalog) -> Snapshot:
        """All that can fail in the usual course comes first. After any other failure it reads everything anew."""
        if (old := self._present) and old.key == catalog.key:
            return old.snapshot
        # The fields keep it, while the catalog itself moves on with other calls.
        catalog, ledger = copy.copy(catalog), catalog.ledger
        entry = old and journal.between(catalog.reader, old.ledger.position, ledger.position)
        rows = {name: self._rows_of(name, catalog, entry) for name in ledger.fields}
        for name, each in rows.items():
            for segment in ledger.fields[name].segments:
                if segment not in self._segments:
                    self._segments[segment] = each.row_store.storage.load(segment)
        self._segments = {name: self._segments[name] for name in ledger.segments}
        try:
            snapshot = (
                self._changed(old.snapshot, entry, catalog, rows)
                if old and entry
                else self._read(catalog, rows)
            )
        except BaseException:
            self._present = None
            raise
        self._present = _Moment(catalog.key, ledger, snapshot)
        self._replace_rows(rows)
        if not entry:
            _give_back_memory(snapshot)
        return snapshot

    def _rows_of(self, name: str, catalog: ReadOnlyCatalog, entry: journal.Entry | None) -> FollowedRows:
        old = self._rows.get(name) if entry else None
        if old and old.ledger.created != catalog.ledger.fields[name].created:
            old = None
        if old and entry and not any(map(old.row_store.store.has_record, entry.records)):
            return old
        rows = FollowedRows(self.name, name, catalog, self.make_storage)
        if old:
            rows.take_over(old)
        return rows

    def _replace_rows(self, rows: dict[str, FollowedRows]) -> None:
        old, self._rows = self._rows, rows
        for name, each in old.items():
            if rows.get(name) is not each:
                each.close()

    def _schema_of(self, rows: Mapping[str, FollowedRows]) -> FieldSet:
        schema = FieldSet(each.row_store for each in rows.values())
        for name, field in schema.fields.items():
            field.counters = self._counters.setdefault(name, field.counters)
        return schema

    def _read(self, catalog: ReadOnlyCatalog, rows: Mapping[str, FollowedRows]) -> Snapshot:
        if (schema := self._schema_of(rows)).is_on_disk:
            catalog.stop_reading_ahead()
        ids = points.load_ids(catalog.reader, catalog.ledger)
        for each in rows.values():
            each.read_all(ids.serials.values, self._segments.__getitem__)
        states = {name: each.state for name, each in rows.items()}
        return IndexesInMemory(catalog, self._folder, []).first_snapshot(schema, ids, states)

    def _changed(
        self, old: Snapshot, entry: journal.Entry, catalog: ReadOnlyCatalog, rows: Mapping[str, FollowedRows]
    ) -> Snapshot:
        ledger, edited = catalog.ledger, entry.all_edited()
        added, removed = concatenated(entry.added), concatenated(entry.removed)
        ids = old.ids.changed(added, concatenated(entry.ids), removed, ledger.generation, ledger.count)
        is_living = partial(ids.holds, generation=ledger.generation)
        for name, each in rows.items():
            gone = concatenated([removed, *entry.replaced.get(name, ())])
            each.follow(catalog, gone, is_living, self._segments.__getitem__)
        snapshot = old._replace(
            generation=ledger.generation,
            points=ledger.count,
            ids=ids,
            fields={name: each.state for name, each in rows.items()},
            schema=old.schema if rows == self._rows else self._schema_of(rows),
        )
        return IndexesInMemory(catalog, self._folder, [Earlier(old.indexes, edited)]).following(
            snapshot, edited
        )

    def _with_keys(
        self, view: View, keys: Collection[str], fields: Collection[str], built: _Moment | None
    ) -> Snapshot:
        catalog, snapshot = view.catalog, view.snapshot
        earlier = [Earlier(snapshot.indexes, NOTHING)]
        if built and built.key == catalog.key:
            earlier.append(Earlier(built.snapshot.indexes, NOTHING))
        elif built and (
            entry := journal.between(catalog.reader, built.ledger.position, catalog.ledger.position)
        ):
            earlier.append(Earlier(built.snapshot.indexes, entry.all_edited()))
        kept = self._recent.choose(snapshot.payload.keys, keys)
        return IndexesInMemory(catalog, self._folder, earlier).with_keys(
            snapshot, kept, dict.fromkeys(fields, keys)
        )

    def _adopt(self, built: _Moment, keys: Collection[str], fields: Collection[str]) -> None:
        """Keep the keys for later calls. If the collection has been dropped meanwhile, there are none."""
        with self.lock, suppress(Error, Gone), ExitStack() as stack:
            stack.callback((now := self.view()).release)
            assert self._present is not None
            if not now.snapshot.is_indexed(keys, fields):
                self._present = self._present._replace(snapshot=self._with_keys(now, keys, fields, built))


def _give_back_memory(snapshot: Snapshot) -> None:
    """Reading all ids or payloads leaves much of it free, which every reader would otherwise keep."""
    if snapshot.points >= _MANY_POINTS:
        trim_heap()
