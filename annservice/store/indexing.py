"""Keeps a collection's payload indexes in step with its writes and merges, and on the disk.

Each field has an index in the order of its own rows. Those of the fields that cover all points have every key, and
any other has the keys that its searches have filtered by.

Columns are built from a snapshot with no lock held. The edits that they lack are in the catalog's log, so under the
lock it is only left to put those rows into the patch.
"""

import logging
import threading
import weakref
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol

from annservice.core.arrays import Array
from annservice.core.concurrency.background import BackgroundTask
from annservice.core.concurrency.forking import after_fork
from annservice.core.concurrency.hurry import afford
from annservice.core.concurrency.threads import raise_if_stopped
from annservice.core.errors import Error
from annservice.core.files import file_errors
from annservice.core.segments.segment import Part, Segment
from annservice.core.segments.storage import remove_file
from annservice.store.disk.catalog import Catalog
from annservice.store.fields.schema import COVERING
from annservice.store.patching import NOTHING, TAIL, Columns, Patcher, RecentKeys, most_edits, place
from annservice.store.payload import files
from annservice.store.payload.column import Column
from annservice.store.payload.index import PayloadIndex
from annservice.store.snapshot import Snapshot

_log = logging.getLogger(__name__)


class _Collection(Protocol):
    name: str
    catalog: Catalog
    lock: threading.RLock
    snapshot: Snapshot


class Indexer(Patcher):
    def __init__(self, collection: _Collection, folder: Path | None) -> None:
        super().__init__(collection.catalog, folder)
        self._collection = collection
        self._recent = RecentKeys()
        self._prepared: weakref.WeakKeyDictionary[Segment, dict[str, Column]] = weakref.WeakKeyDictionary()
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

    def ensure(self, keys: Collection[str], fields: Collection[str] = ()) -> Snapshot:
        """The present snapshot, once it has these keys for all points, and for searches of these fields.

        Hold no lock. Only calls that want the same keys wait.
        """
        self._recent.note(keys)
        while not (snapshot := self._collection.snapshot).is_indexed(keys, fields):
            afford()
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
        places = {place(part) for part in sources}
        with self._building() as (base, edits):
            if (index := base.indexes.get(field)) and index.keys:
                for segment in new:
                    columns = _merged(index, places, segment, edits)
                    with self._collection.lock:
                        self._prepared[segment] = columns

    def following(self, snapshot: Snapshot, edited: Array = NOTHING) -> Snapshot:
        """Bring the next snapshot's payload indexes up to date from the last one's, which it has. Hold the lock."""
        if keys := snapshot.payload.keys:
            ledger = self._catalog.ledger
            indexed = {place(part) for index in snapshot.indexes.values() for part in index.parts} - {TAIL}
            segments = {name for state in snapshot.fields.values() for name in state.segment_names}
            is_long = len(edited) and ledger.edits - ledger.edits_logged_from > most_edits(snapshot)
            if is_long or indexed != segments:
                self._task.wake()
        return self._indexed(snapshot, keys, {}, edited)

    def tidy(self, purge: bool = False) -> None:
        """Fold a long patch into the columns, or with `purge` any. Then update the files, and trim the log."""
        with self._tidying:
            with self._building() as (base, edits):
                ages = (column.edits for *_, column in columns_of(base))
                backlog = edits - min(ages, default=self._catalog.ledger.edits_logged_from)
                if base.payload.keys and backlog > (0 if purge else most_edits(base)):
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
            snapshot = self._collection.snapshot
            keys = self._recent.choose(snapshot.payload.keys, wanted)
            snapshot = self._indexed(snapshot, keys, built, wanted=dict.fromkeys(fields, wanted))
            self._collection.snapshot = snapshot
        if wanted:
            self._task.wake()
        return snapshot

    def _offered(
        self,
        snapshot: Snapshot,
        field: str,
        part: Part[Any],
        keys: Collection[str],
        known: Mapping[str, Column],
    ) -> dict[str, Column]:
        assert isinstance(part.data, Segment)
        return self._prepared.pop(part.data, {}) | dict(known)

    def _save(self) -> None:
        """Make the files those of the present columns, and drop the logged edits that no column lacks."""
        with self._collection.lock:
            held, ledger = list(columns_of(self._collection.snapshot)), self._catalog.ledger
            prepared = [column for columns in self._prepared.values() for column in columns.values()]
            in_use = [*prepared, *(column for *_, column in held)]
            needed = min([ledger.edits, *self._builds, *(column.edits for column in in_use)])
        wanted = {files.file_name(segment, key): column.edits for segment, key, column in held}
        if self._folder and wanted != self._saved:
            # It makes sure that the folder is ours, and that no earlier release will edit payloads behind the files.
            with self._catalog.transaction():
                pass
            for segment, key, column in held:
                if self._saved.get(name := files.file_name(segment, key)) != column.edits:
                    files.write_column(self._folder, segment, key, column, ledger.generation)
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
                yield place(part), key, column


def _merged(index: PayloadIndex, places: Collection[str], segment: Segment, edits: int) -> dict[str, Column]:
    """The columns of a segment whose living rows all lie in these places."""
    moves = []
    for part, part_index in zip(index.parts, index.indexes, strict=True):
        if place(part) in places:
            rows = part.data.by_id[part.mask()[part.data.by_id]]
            targets = Part.of(segment).find(part.data.ids[rows])
            moves.append((part_index, rows[targets >= 0], targets[targets >= 0]))
    columns = {}
    for key in index.keys:
        raise_if_stopped()
        pieces = [piece for source, rows, targets in moves for piece in source.entries(key, rows, targets)]
        columns[key] = Column.of(pieces, len(segment), edits)
    return columns
