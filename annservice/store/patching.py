"""Makes a snapshot's payload indexes from those of the last: columns for new segments, and patches for new rows."""

import itertools
import logging
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.errors import Corrupt
from annservice.core.segments.segment import Part, Rows
from annservice.model.filters import MAX_INDEXED_KEYS
from annservice.store.disk.catalog import Catalog
from annservice.store.disk.points import chunks
from annservice.store.fields.schema import COVERING, FieldSet, check_covered
from annservice.store.id_table import IdTable
from annservice.store.payload import files
from annservice.store.payload.column import Column, Entries
from annservice.store.payload.index import PayloadIndex
from annservice.store.payload.part_index import PartIndex
from annservice.store.snapshot import Revision, Snapshot

Columns = Mapping[str, Mapping[str, Column]]
"""By segment, and then by key."""

_LEAST_EDITS, _EDITED_SHARE = 512, 1 / 256
"""Every filter tests all of the patch, so the columns are made anew once it is longer than both of these."""
NOTHING = np.empty(0, np.int64)
TAIL = "tail"
_NO_KEYS, _NO_INDEX = PartIndex.of((), 0, {}), PayloadIndex(frozenset(), (), ())
_log = logging.getLogger(__name__)


class RecentKeys:
    """Chooses the keys that stay indexed, by when a filter last named them."""

    def __init__(self) -> None:
        self._clock, self._last_used = itertools.count(), dict[str, int]()

    def note(self, keys: Collection[str]) -> None:
        for key in keys:
            self._last_used[key] = next(self._clock)

    def choose(self, indexed: Collection[str], wanted: Collection[str]) -> list[str]:
        """All that are `wanted`, and as many of the `indexed` as there is room for. It forgets the others."""
        used = self._last_used.copy()
        kept = sorted({*indexed, *wanted}, key=lambda key: (key in wanted, used.get(key, -1)))[
            -MAX_INDEXED_KEYS:
        ]
        self._last_used = {key: used.get(key, -1) for key in kept}
        return kept


class Patcher(ABC):
    """It reads the catalog, which must be at the snapshot's moment, and writes nothing."""

    def __init__(self, catalog: Catalog, folder: Path | None) -> None:
        self._catalog, self._folder = catalog, folder
        self._saved: dict[str, int] = {}

    def first_snapshot(self, schema: FieldSet, ids: IdTable, fields: Mapping[str, Any]) -> Snapshot:
        """That of all that was read from the catalog, with the indexes of the keys that have files."""
        check_covered(ids.serials.values, {name: state.parts for name, state in fields.items()})
        ledger = self._catalog.ledger
        columns: dict[str, dict[str, Column]] = defaultdict(dict)
        if self._folder:
            for path, found in files.read_columns(self._folder, ledger):
                if isinstance(found, Corrupt):
                    _log.warning("%s That payload index is built again.", found)
                else:
                    columns[found[0]][found[1]], self._saved[path.name] = found[2], found[2].edits
        try:
            files.edited_since(self._catalog, ledger.edits_logged_from)
        except Corrupt as error:
            _log.warning("%s The payload indexes are built again.", error)
            columns, self._saved = {}, {}
        keys = sorted({key for held in columns.values() for key in held})[:MAX_INDEXED_KEYS]
        found_for = {
            field: {key for segment in state.segment_names for key in columns.get(segment, ())}
            for field, state in fields.items()
        }
        snapshot = Snapshot(ledger.generation, ledger.count, ids, _NO_INDEX, Revision(), fields, schema)
        return self._indexed(snapshot, keys, columns, wanted=found_for)

    @abstractmethod
    def _offered(
        self,
        snapshot: Snapshot,
        field: str,
        part: Part[Any],
        keys: Collection[str],
        known: Mapping[str, Column],
    ) -> dict[str, Column]:
        """Those of a segment's columns that need not be built from the payloads, given some that are `known`."""

    def _indexed(
        self,
        snapshot: Snapshot,
        keys: Collection[str],
        built: Columns,
        edited: Array = NOTHING,
        wanted: Mapping[str, Collection[str]] | None = None,
    ) -> Snapshot:
        """The snapshot with indexes of `keys` for all points. A further field has those of them that it had.

        It also gets the ones that `wanted` names for it. Given that, even if empty, every patch starts anew.
        """
        indexes = {}
        for field, state in snapshot.fields.items():
            old, own = snapshot.indexes.get(field, _NO_INDEX), frozenset(keys)
            if field not in COVERING:
                own &= old.keys.union(wanted.get(field, ()) if wanted else ())
            if old.parts is state.parts and old.keys == own and wanted is None and not (own and len(edited)):
                indexes[field] = old
            elif own:
                indexes[field] = self._updated(snapshot, field, old, own, built, edited, wanted is not None)
            else:
                indexes[field] = PayloadIndex(own, state.parts, [_NO_KEYS] * len(state.parts))
        covering = PayloadIndex.joined([indexes[field] for field in COVERING if field in indexes])
        return snapshot._replace(payload=covering, indexes=indexes)

    def _updated(
        self,
        snapshot: Snapshot,
        field: str,
        old: PayloadIndex,
        keys: frozenset[str],
        built: Columns,
        edited: Array,
        anew: bool,
    ) -> PayloadIndex:
        """One field's index. A part that it knew keeps its patch, unless that is a tail whose start was sealed."""
        known = {place(part): (part, index) for part, index in zip(old.parts, old.indexes, strict=True)}
        parts, indexes = snapshot.fields[field].parts, []
        for part in parts:
            was, index = known.get(place(part), (None, None))
            if was is None or index is None or anew or was.data.serials[0] != part.data.serials[0]:
                columns = {**(index.columns if index else {}), **built.get(place(part), {})}
                index, rows = self._started(snapshot, field, part, keys, columns)
            else:
                rows = np.arange(len(was.data), len(part.data))
                rows = np.concatenate([rows, part.find(edited)]) if len(edited) else rows
            rows = rows[rows >= 0] if part.alive is None else rows[(rows >= 0) & part.alive[rows]]
            for some in chunks(rows):
                index = index.patched(
                    some, snapshot.payloads(self._catalog.writer, part.data.ids[some].tolist())
                )
            indexes.append(index)
        return PayloadIndex(keys, parts, indexes)

    def _started(
        self, snapshot: Snapshot, field: str, part: Part[Any], keys: Collection[str], known: dict[str, Column]
    ) -> tuple[PartIndex, Array]:
        """An index with an empty patch, and the rows that belong in it."""
        if isinstance(part.data, Rows):
            return PartIndex.of(keys, 0, {}), np.arange(len(part.data))
        ledger, offered = self._catalog.ledger, self._offered(snapshot, field, part, keys, known)
        columns = {
            key: offered[key]
            for key in keys
            if key in offered and offered[key].edits >= ledger.edits_logged_from
        }
        # None is offered for an import's segments, nor for one that came while a key's first columns were built.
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
        pieces = self._entries(snapshot, part, rows, keys)
        return {key: Column.of(pieces.pop(key), len(part.data), edits) for key in keys}

    def _entries(
        self, snapshot: Snapshot, part: Part[Any], rows: Array, keys: Sequence[str]
    ) -> dict[str, list[Entries]]:
        pieces: dict[str, list[Entries]] = {key: [] for key in keys}
        for some in chunks(rows):
            payloads = snapshot.payloads(self._catalog.reader, part.data.ids[some].tolist())
            for key in keys:
                pieces[key].append(Entries.of(key, some, payloads))
        return pieces


def place(part: Part[Any]) -> str:
    """A name for a part that lasts while rows die in it, or are added to it."""
    return TAIL if isinstance(part.data, Rows) else part.data.name


def most_edits(snapshot: Snapshot) -> float:
    """How long the patches may grow before they are folded into the columns."""
    return max(_LEAST_EDITS, _EDITED_SHARE * snapshot.points)
