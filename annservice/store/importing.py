"""Bulk imports: rows are spooled and built into segments, which one last transaction attaches."""

import struct
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import orjson

from annservice.model.embedding import embedded_column
from annservice.model.records import Batch
from annservice.model.requests import VECTOR
from annservice.store.disk.field_store import VECTORLESS
from annservice.store.fields.marks import blanks
from annservice.store.fields.schema import FieldSet
from annservice.store.open_collection import OpenCollection
from annservice.store.spooling import Spool, append, spool_file
from annservice.store.write.batches import Upsert, check_upsert
from annservice.store.write.change import Change

# The first serial, the rows, the numbers skipped, and the lengths of the ids and the payloads that follow.
_NAMES_HEADER = struct.Struct("<QQQQQ")


def import_into(collection: OpenCollection, batches: Iterable[Batch], scratch: Path | None) -> int:
    """Returns how many rows were read. With a `scratch` folder, they are not held in memory."""
    rows = 0
    with ExitStack() as stack:
        staged = _Staged(collection, scratch, stack)
        for batch in batches:
            new = _checked(staged.schema, batch)
            rows += new.size
            staged.add(new.last_of_each_id(), batch.skipped)
        staged.finish()
    return rows


def _checked(schema: FieldSet, batch: Batch) -> Upsert:
    """An export says which of its vectors were embedded."""
    columns, embedded = dict(batch.fields or {}), {}
    for name in schema.fields:
        if (marks := columns.pop(embedded_column(name), None)) is not None:
            embedded[name] = np.array([mark is not None for mark in marks], bool)
    return check_upsert(schema, replace(batch, fields=columns), embedded)


class _Staged:
    """Spools each field's values for one round of builds at a time, and the ids and payloads of the whole import."""

    def __init__(self, collection: OpenCollection, scratch: Path | None, stack: ExitStack) -> None:
        self._collection, self.schema = collection, collection.snapshot.schema
        self._names = stack.enter_context(spool_file(scratch))
        self._spools = {
            name: stack.enter_context(Spool(collection, row_store, stack.enter_context(spool_file(scratch))))
            for name, row_store in self.schema.row_stores.items()
        }
        self._skipped = 0

    def add(self, new: Upsert, skipped: int) -> None:
        self._skipped += skipped
        if not new.size:
            return
        first = self._collection.reserve_serials(new.size)
        ids, payloads = orjson.dumps(new.ids), b"\n".join(new.payloads or [])
        header = _NAMES_HEADER.pack(first, new.size, self._skipped, len(ids), len(payloads))
        append(self._names, header + ids + payloads)
        self._skipped, serials = 0, np.arange(first, first + new.size)
        for name, column in new.columns.items():
            self._spools[name].add(serials[column.present], column.values)
        if VECTORLESS in self._spools:
            lacking = serials[~new.columns[VECTOR].present] if VECTOR in new.columns else serials
            self._spools[VECTORLESS].add(lacking, blanks(len(lacking)))

    def finish(self) -> None:
        for spool in self._spools.values():
            spool.build()
        if any(spool.segments for spool in self._spools.values()):
            with self._collection:
                self._collection.writer.alone(self._commit)

    def _commit(self) -> None:
        with self._collection.lock:
            try:
                if not any(spool.is_closed for spool in self._spools.values()):
                    self._collection.commit([self._write])
            finally:
                for spool in self._spools.values():
                    spool.forget_committed()

    def _write(self, change: Change) -> None:
        """Fields may have been added or dropped since the import began."""
        kept = [
            name
            for name, each in self._spools.items()
            if change.still_has(each.row_store, bool(each.segments))
        ]
        for name in kept:
            change.field(name).attach(self._spools[name].segments)
        self._names.seek(0)
        while header := self._names.read(_NAMES_HEADER.size):
            first, count, skipped, id_bytes, payload_bytes = _NAMES_HEADER.unpack(header)
            ids, joined = orjson.loads(self._names.read(id_bytes)), self._names.read(payload_bytes)
            payloads = joined.split(b"\n") if joined else None
            change.name_rows(first, count, ids, payloads, skipped)
            change.fill_from_payloads(change.serials[-1], payloads, kept)
