"""Keeps a collection's payload indexes in step with its writes and merges, and on the disk.

Each field has an index in the order of its own rows. Those of the fields that cover all points have every key, and
any other has the keys that its searches have filtered by.

Columns are built from a snapshot with no lock held. The edits that they lack are in the catalog's log, so under the
lock it is only left to put those rows into the patch.
"""

import itertools
import logging
import threading
import weakref
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.background import BackgroundTask
from annservice.core.concurrency.forking import after_fork
from annservice.core.concurrency.threads import raise_if_stopped
from annservice.core.errors import Corrupt, Error
from annservice.core.files import file_errors
from annservice.core.segments.segment import Part, Rows, Segment
from annservice.core.segments.storage import remove_file
from annservice.model.filters import MAX_INDEXED_KEYS
from annservice.store.disk.catalog import Catalog
from annservice.store.disk.points import ROWS_AT_ONCE
from annservice.store.fields.schema import COVERING
from annservice.store.payload import files
from annservice.store.payload.column import Column, Entries
from annservice.store.payload.index import PayloadIndex
from annservice.store.payload.part_index import PartIndex
from annservice.store.snapshot import Snapshot

Columns = Mapping[str, Mapping[str, Column]]
"""By segment, and then by key."""

_LEAST_EDITS, _EDITED_SHARE = 512, 1 / 256
"""Every filter tests all of the patch, so the columns are made anew once it is longer than both of these."""
_NOTHING = np.empty(0, np.int64)
_NO_KEYS, _NO_INDEX = PartIndex.of((), 0, {}), PayloadIndex(frozenset(), (), ())
_log = logging.getLogger(__name__)


class _Collection(Protocol):
    name: str
    catalog: Catalog
    lock: threading.RLock
    snapshot: Snapshot


class Indexer:
    def __init__(self, collection: _Collection, folder: Path | None) -> None:
        self._collection, self._catalog, self._folder = collection, collection.catalog, folder
        self._clock, self._last_used = itertools.count(), dict[str, int]()
        self._prepared: weakref.WeakKeyDictionary[Segment, dict[str, Column]] = weakref.WeakKeyDictionary()
        self._saved: dict[str, int] = {}
        self._task = BackgroundTask(f"payload indexing of {collection.name}", self.tidy)
        self._start_idle()
        after_fork(self._start_idle)

    def _start_idle(self) -> None:
        self._tidying, self._guard = threading.Lock(), threading.Lock()
        self._key_locks: weakref.WeakValueDictionary[str, threading.RLock] = weakref.WeakValueDictionary()
        self._builds: list[int] = []

    @property
    def needs_log(self) -> bool:
        return bool(self._collection.snapshot.payload.keys or self._builds)

    def loaded(self, snapshot: Snapshot) -> Snapshot:
        """The first snapshot, with the keys that have files."""
        columns: dict[str, dict[str, Column]] = defaultdict(dict)
        if self._folder:
            for path, found in files.read_columns(self._folder, self._catalog.ledger):
                if isinstance(found, Corrupt):
                    _log.warning("%s That payload index is built again.", found)
                else:
                    columns[found[0]][found[1]], self._saved[path.name] = found[2], found[2].edits
        try:
            files.edited_since(self._catalog, self._catalog.ledger.edits_logged_from)
        except Corrupt as error:
            _log.warning("%s The payload indexes are built again.", error)
            columns, self._saved = {}, {}
        keys = sorted({key for held in columns.values() for key in held})[:MAX_INDEXED_KEYS]
        found_for = {
            field: {key for segment in state.segment_names for key in columns.get(segment, ())}
            for field, state in snapshot.fields.items()
        }
        return self._indexed(snapshot, keys, columns, wanted=found_for)

    def ensure(self, keys: Collection[str], fields: Collection[str] = ()) -> Snapshot:
        """The present snapshot, once it has these keys for all points, and for searches of these fields.

        Hold no lock. Only calls that want the same keys wait.
        """
        for key in keys:
            self._last_used[key] = next(self._clock)
        while not (snapshot := self._collection.snapshot).is_indexed(keys, fields):
            with ExitStack() as held:
                for key in sorted(key for key in keys if not snapshot.is_indexed([key], fields)):
                    with self._guard:
                        lock = self._key_locks.setdefault(key, threading.RLock())
                    held.enter_context(lock)
                with self._building() as (base, edits):
                    if base.is_indexed(keys, fields):
                        return base
                    built = {}
                    for field in base.indexes.keys() & {*COVERING, *fields}:
                        missing = [key for key in keys if key not in base.indexes[field].keys]
                        for part in base.fields[field].segments:
                            built[part.data.name] = self._from_payloads(base, part, missing, edits)
                    return self._install(built, keys, fields)
        return snapshot

    def prepare(self, field: str, new: Sequence[Segment], sources: Sequence[Part[Any]]) -> None:
        """Give merged segments their columns before they are swapped in, from those of their sources."""
        places = {_place(part) for part in sources}
        with self._building() as (base, edits):
            if (index := base.indexes.get(field)) and index.keys:
                for segment in new:
                    columns = _merged(index, places, segment, edits)
                    with self._collection.lock:
                        self._prepared[segment] = columns

    def following(self, snapshot: Snapshot, edited: Array = _NOTHING) -> Snapshot:
        """The next snapshot with its payload index, which is still that of the last. The caller holds the lock."""
        if keys := snapshot.payload.keys:
            ledger = self._catalog.ledger
            known = {_place(part) for index in snapshot.indexes.values() for part in index.parts}
            is_long = len(edited) and ledger.edits - ledger.edits_logged_from > _most_edits(snapshot)
            if is_long or known - {"tail"} != {
                s for state in snapshot.fields.values() for s in state.segment_names
            }:
                self._task.wake()
        return self._indexed(snapshot, keys, {}, edited)

    def tidy(self, purge: bool = False) -> None:
        """Fold a long patch into the columns, or with `purge` any. Then update the files, and trim the log."""
        with self._tidying:
            with self._building() as (base, edits):
                ages = (column.edits for *_, column in columns_of(base))
                backlog = edits - min(ages, default=self._catalog.ledger.edits_logged_from)
                if base.payload.keys and backlog > (0 if purge else _most_edits(base)):
                    folded = {
                        part.data.name: _merged(base.indexes[field], {part.data.name}, part.data, edits)
                        for field, state in base.fields.items()
                        for part in (state.segments if base.indexes[field].keys else ())
                    }
                    self._install(folded, ())
            self._save()

    def close(self) -> None:
        self._task.stop()
        try:
            with self._tidying, file_errors("store it"):
                self._save()
        except Error as error:
            _log.warning("A payload index was not stored, so it is built again when it is needed: %s", error)

    @contextmanager
    def _building(self) -> Iterator[tuple[Snapshot, int]]:
        """The present snapshot and its count of edits. Meanwhile the log keeps all later ones."""
        with self._collection.lock:
            snapshot, edits = self._collection.snapshot, self._catalog.ledger.edits
            self._builds.append(edits)
        try:
            yield snapshot, edits
        finally:
            self._builds.remove(edits)

    def _install(self, built: Columns, wanted: Collection[str], fields: Collection[str] = ()) -> Snapshot:
        with self._collection.lock:
            snapshot, used = self._collection.snapshot, self._last_used.copy()
            keys = sorted(
                {*snapshot.payload.keys, *wanted}, key=lambda key: (key in wanted, used.get(key, -1))
            )
            self._last_used = {key: used.get(key, -1) for key in keys[-MAX_INDEXED_KEYS:]}
            snapshot = self._collection.snapshot = self._indexed(
                snapshot, keys[-MAX_INDEXED_KEYS:], built, wanted=dict.fromkeys(fields, wanted)
            )
        if wanted:
            self._task.wake()
        return snapshot

    def _indexed(
        self,
        snapshot: Snapshot,
        keys: Collection[str],
        built: Columns,
        edited: Array = _NOTHING,
        wanted: Mapping[str, Collection[str]] | None = None,
    ) -> Snapshot:
        """With `wanted`, which are further keys by field, every patch starts anew."""
        indexes = {}
        for field, state in snapshot.fields.items():
            old, own = snapshot.indexes.get(field, _NO_INDEX), frozenset(keys)
            if field not in COVERING:
                own &= old.keys.union(wanted.get(field, ()) if wanted else ())
            if old.parts is state.parts and old.keys == own and wanted is None and not (own and len(edited)):
                indexes[field] = old
            elif own:
                indexes[field] = self._updated(
                    snapshot, old, state.parts, own, built, edited, wanted is not None
                )
            else:
                indexes[field] = PayloadIndex(own, state.parts, [_NO_KEYS] * len(state.parts))
        covering = PayloadIndex.joined([indexes[field] for field in COVERING if field in indexes])
        return snapshot._replace(payload=covering, indexes=indexes)

    def _updated(
        self,
        snapshot: Snapshot,
        old: PayloadIndex,
        parts: Sequence[Part[Any]],
        keys: frozenset[str],
        built: Columns,
        edited: Array,
        anew: bool,
    ) -> PayloadIndex:
        known = {_place(part): (part, index) for part, index in zip(old.parts, old.indexes, strict=True)}
        indexes = []
        for part in parts:
            was, index = known.get(_place(part), (None, None))
            if was is None or index is None or anew or was.data.serials[0] != part.data.serials[0]:
                columns = {**(index.columns if index else {}), **built.get(_place(part), {})}
                index, rows = self._started(snapshot, part, keys, columns)
            else:
                rows = np.arange(len(was.data), len(part.data))
                rows = np.concatenate([rows, part.find(edited)]) if len(edited) else rows
            rows = rows[rows >= 0] if part.alive is None else rows[(rows >= 0) & part.alive[rows]]
            for start in range(0, len(rows), ROWS_AT_ONCE):
                some = rows[start : start + ROWS_AT_ONCE]
                index = index.patched(
                    some, snapshot.payloads(self._catalog.writer, part.data.ids[some].tolist())
                )
            indexes.append(index)
        return PayloadIndex(keys, parts, indexes)

    def _started(
        self, snapshot: Snapshot, part: Part[Any], keys: Collection[str], offered: dict[str, Column]
    ) -> tuple[PartIndex, Array]:
        """An index with an empty patch, and the rows that belong in it."""
        if isinstance(part.data, Rows):
            return PartIndex.of(keys, 0, {}), np.arange(len(part.data))
        ledger, offered = self._catalog.ledger, self._prepared.pop(part.data, {}) | offered
        columns = {
            key: offered[key]
            for key in keys
            if key in offered and offered[key].edits >= ledger.edits_logged_from
        }
        # This is the way of an import, and of a segment that came while a key's first columns were being built.
        columns |= self._from_payloads(
            snapshot, part, [key for key in keys if key not in columns], ledger.edits
        )
        since = min((column.edits for column in columns.values()), default=ledger.edits)
        return PartIndex.of(keys, len(part.data), columns), part.find(
            files.edited_since(self._catalog, since)
        )

    def _from_payloads(
        self, snapshot: Snapshot, part: Part[Any], keys: Sequence[str], edits: int
    ) -> dict[str, Column]:
        if not keys:
            return {}
        # In the order of the serials, which is that of the catalog.
        rows = part.data.by_id if part.alive is None else part.data.by_id[part.alive[part.data.by_id]]
        pieces: dict[str, list[Entries]] = {key: [] for key in keys}
        for start in range(0, len(rows), ROWS_AT_ONCE):
            some = rows[start : start + ROWS_AT_ONCE]
            payloads = snapshot.payloads(self._catalog.reader, part.data.ids[some].tolist())
            for key in keys:
                pieces[key].append(Entries.of(key, some, payloads))
        return {key: Column.of(pieces.pop(key), len(part.data), edits) for key in keys}

    def _save(self) -> None:
        with self._collection.lock:
            held, ledger = list(columns_of(self._collection.snapshot)), self._catalog.ledger
            prepared = [column for columns in self._prepared.values() for column in columns.values()]
            needed = min(
                [ledger.edits, *self._builds, *(c.edits for c in [*prepared, *(c for *_, c in held)])]
            )
        wanted = {files.file_name(segment, key): column.edits for segment, key, column in held}
        if self._folder and wanted != self._saved:
            # It makes sure that the folder is ours, and that no earlier release will edit payloads behind the files.
            with self._catalog.transaction():
                pass
            for segment, key, column in held:
                if self._saved.get(name := files.file_name(segment, key)) != column.edits:
                    files.write_column(self._folder, segment, key, column)
                    self._saved[name] = column.edits
            self._saved = wanted
        for path in self._folder.glob(f"*{files.SUFFIX}") if self._folder else ():
            if path.name not in wanted:
                self._catalog.check_in_place()
                remove_file(path)
        if needed > ledger.edits_logged_from:
            with self._collection.lock, self._catalog.transaction() as ledger:
                files.trim_log(self._catalog, ledger, needed)


def columns_of(snapshot: Snapshot) -> Iterator[tuple[str, str, Column]]:
    """Each with its segment and its key."""
    for of_field in snapshot.indexes.values():
        for part, index in zip(of_field.parts, of_field.indexes, strict=True):
            for key, column in index.columns.items():
                yield _place(part), key, column


def _place(part: Part[Any]) -> str:
    return "tail" if isinstance(part.data, Rows) else part.data.name


def _most_edits(snapshot: Snapshot) -> float:
    return max(_LEAST_EDITS, _EDITED_SHARE * snapshot.points)


def _merged(index: PayloadIndex, places: Collection[str], segment: Segment, edits: int) -> dict[str, Column]:
    """The columns of a segment whose living rows all lie in these places."""
    moves = []
    for part, part_index in zip(index.parts, index.indexes, strict=True):
        if _place(part) in places:
            rows = part.data.by_id[part.mask()[part.data.by_id]]
            targets = Part.of(segment).find(part.data.ids[rows])
            moves.append((part_index, rows[targets >= 0], targets[targets >= 0]))
    columns = {}
    for key in index.keys:
        raise_if_stopped()
        pieces = [piece for source, rows, targets in moves for piece in source.entries(key, rows, targets)]
        columns[key] = Column.of(pieces, len(segment), edits)
    return columns
