"""Verifying all that a collection stores, and rebuilding what can be derived from its vectors and payloads."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from annservice.core.arrays import Array, concatenated
from annservice.core.errors import Corrupt, Unavailable
from annservice.core.segments.segment import Part, Rows, Segment
from annservice.core.segments.storage import FileStorage, remove_file
from annservice.store.disk import points
from annservice.store.disk.catalog import METADATA, Catalog
from annservice.store.disk.field_store import VECTORLESS
from annservice.store.fields.marks import blanks
from annservice.store.fields.row_store import MakeStorage, RowStore
from annservice.store.fields.schema import FieldSet, check_covered
from annservice.store.fields.text import TextField
from annservice.store.payload import files

_TEXTS_IN_A_SEGMENT = 1 << 16


@contextmanager
def _own_catalog(folder: Path) -> Iterator[Catalog]:
    """Opened afresh, so that it reads the disk and no cache."""
    catalog = Catalog(folder)
    try:
        yield catalog
    finally:
        catalog.close(Unavailable("The check is over."))


def problems_in_folder(folder: Path, make_storage: MakeStorage) -> list[str]:
    try:
        with _own_catalog(folder) as catalog:
            return problems_beside(catalog, folder, make_storage)
    except Corrupt as error:
        return [str(error)]


def problems_beside(catalog: Catalog, folder: Path, make_storage: MakeStorage) -> list[str]:
    """Those in the catalog, and in the files that belong to it."""
    columns = files.read_columns(folder, catalog.ledger)
    damage = [str(found) for _, found in columns if isinstance(found, Corrupt)]
    return problems_in(catalog, make_storage, {}) + damage


def problems_in(catalog: Catalog, make_storage: MakeStorage, in_memory: Mapping[str, Segment]) -> list[str]:
    """Nothing may write meanwhile."""
    problems: list[str] = []

    @contextmanager
    def noting_damage() -> Iterator[None]:
        try:
            yield
        except Corrupt as error:
            problems.append(str(error))

    with noting_damage():
        catalog.get(METADATA)
    with noting_damage():
        fields, segments = FieldSet.stored(catalog, make_storage).row_stores.values(), {}
        for field in fields:
            for name in field.store.ledger.segments:
                with noting_damage():
                    segments[name] = in_memory.get(name) or field.storage.verified(name)
            with noting_damage():
                field.check_records()
        if (verdict := catalog.writer.value("PRAGMA integrity_check(1)")) != b"ok":
            raise Corrupt(
                f"SQLite finds the catalog damaged: {' '.join(verdict.decode(errors='replace').split())}"
            )
        with noting_damage():
            files.edited_since(catalog, catalog.ledger.edits_logged_from)
        serials = points.load_ids(catalog.writer, catalog.ledger).serials.values
        for some in points.chunks(serials.tolist()):
            points.sound_payloads(catalog.writer, some)
        sound = [field for field in fields if segments.keys() >= set(field.store.ledger.segments)]
        parts = {field.name: field.parts(serials, segments.__getitem__) for field in sound}
        if len(sound) == len(fields):
            check_covered(serials, parts)
    return problems


def repair_folder(folder: Path) -> list[str]:
    """Rebuild what can be, in a collection that is not open, and say what was."""
    repaired: list[str] = []
    with suppress(Corrupt), _own_catalog(folder) as catalog:
        schema = FieldSet.stored(catalog, partial(FileStorage, folder=folder))
        for field in schema.row_stores.values():
            repaired.extend(field.repair(folder))
        with suppress(Corrupt):
            repaired.extend(_derive_damaged_rows(catalog, schema))
        for path, found in files.read_columns(folder, catalog.ledger):
            if isinstance(found, Corrupt):
                remove_file(path)
                repaired.append(f"{path.name} was dropped, and that payload index is built again.")
        try:
            files.edited_since(catalog, catalog.ledger.edits_logged_from)
        except Corrupt:
            with catalog.transaction() as ledger:
                files.trim_log(catalog, ledger, ledger.edits)
            repaired.append("The log of payload edits was dropped, and the payload indexes are built again.")
    return repaired


def _derive_damaged_rows(catalog: Catalog, schema: FieldSet) -> Iterator[str]:
    """A text field follows from the payloads, and the points that lack a vector from those that have one."""
    serials = points.load_ids(catalog.reader, catalog.ledger).serials.values
    for name, field in schema.further.items():
        if isinstance(field, TextField) and _is_damaged(field, serials):
            _replace_rows(field, _text_rows(field, serials))
            yield f"The field {name!r} was rebuilt from the payloads."
    if (marks := schema.row_stores.get(VECTORLESS)) and _is_damaged(marks, serials):
        parts = schema.vector.parts(serials, schema.vector.storage.verified) if schema.vector else ()
        lacking = np.setdiff1d(serials, concatenated(part.data.ids[part.mask()] for part in parts))
        _replace_rows(marks, [Rows(blanks(len(lacking)), lacking, lacking)])
        yield "The list of the points that have no vector was rebuilt."


def _is_damaged(row_store: RowStore[Any, Any], serials: Array) -> bool:
    try:
        row_store.parts(serials, row_store.storage.verified)
    except Corrupt:
        return True
    return False


def _text_rows(field: TextField, serials: Array) -> Iterator[Rows]:
    for start in range(0, len(serials), _TEXTS_IN_A_SEGMENT):
        held, values = [], []
        for some in points.chunks(serials[start : start + _TEXTS_IN_A_SEGMENT]):
            stored = points.sound_payloads(field.store.catalog.reader, some.tolist())
            column = field.from_payloads(list(map(orjson.loads, stored)))
            held.append(some[column.present])
            values.append(column.values)
        yield Rows(np.concatenate(values), ids := np.concatenate(held), ids)


def _replace_rows(row_store: RowStore[Any, Any], pieces: Iterable[Rows]) -> None:
    store, storage = row_store.store, row_store.storage
    old = store.ledger.segments
    new = [storage.build([Part.of(rows)], deferred=False).name for rows in pieces if len(rows)]
    with store.catalog.transaction() as ledger:
        ledger.generation += 1
        store.replace_rows(ledger, new)
    row_store.discard(*old)
