"""Verifying all that a collection stores, and rebuilding what can be derived from its vectors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from annservice.core.errors import Corrupt, Unavailable
from annservice.core.segments.segment import Segment
from annservice.core.segments.storage import FileStorage, remove_file
from annservice.store.disk import points
from annservice.store.disk.catalog import METADATA, Catalog
from annservice.store.fields.field import MakeStorage
from annservice.store.fields.schema import FieldSet, check_covered
from annservice.store.payload import files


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
            points.in_order(points.read_payloads(catalog.writer, some), some)
        sound = [field for field in fields if segments.keys() >= set(field.store.ledger.segments)]
        parts = {field.name: field.parts(serials, segments.__getitem__) for field in sound}
        if len(sound) == len(fields):
            check_covered(serials, parts)
    return problems


def repair_folder(folder: Path) -> list[str]:
    """Rebuild what can be, in a collection that is not open, and say what was."""
    repaired: list[str] = []
    with suppress(Corrupt), _own_catalog(folder) as catalog:
        for field in FieldSet.stored(catalog, partial(FileStorage, folder=folder)).row_stores.values():
            repaired.extend(field.repair(folder))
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
