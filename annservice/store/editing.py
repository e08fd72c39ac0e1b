"""Carries out the requests that write. Each returns once it is durable and visible."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import compress
from typing import Any

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput
from annservice.model.filters import ParsedFilter
from annservice.model.ids import key_of, new_ids
from annservice.model.payloads import encode_metadata
from annservice.model.records import Batch, Id, Info, Payload, Vectors
from annservice.model.requests import VECTOR, Delete, DeletePayload, EditPayload, SetPayload
from annservice.store.disk.catalog import METADATA, Ledger
from annservice.store.disk.sql import Connection
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Known
from annservice.store.open_collection import OpenCollection
from annservice.store.snapshot import Snapshot
from annservice.store.write.batches import Upsert, check_upsert, check_values
from annservice.store.write.change import Change
from annservice.store.write.renewing import embed_edited, embed_released


def check_points(
    collection: OpenCollection, ids: Any, vectors: Vectors, payloads: Any, fields: Any = None
) -> Upsert:
    collection.check_writable()
    new = check_upsert(collection.snapshot.schema, Batch(vectors, ids, payloads, fields=fields))
    return new._replace(ids=new_ids(new.size)) if ids is None else new


def upsert(
    collection: OpenCollection, request: Upsert, where: ParsedFilter | None = None, insert: bool = True
) -> list[Id]:
    """Returns the ids that were written. Without `insert`, those are only of points that exist."""
    if not (ids := request.ids):
        return []
    new = request.last_of_each_id()

    def write(change: Change) -> set[Id]:
        kept = set() if where is None else change.not_matching(ids, where)
        if not insert:
            kept |= change.missing(ids)
        if (some := _except(new, kept)).size:
            change.upsert(some)
        return kept

    kept = collection.writer.write(write)
    return [id for id in ids if key_of(id) not in kept] if kept else ids


def set_fields(collection: OpenCollection, *requests: Upsert, where: ParsedFilter | None = None) -> int:
    """All in one step. Returns how many points each changed, added up."""
    news = [request.last_of_each_id() for request in requests]
    known: Known = {}
    for new in news:
        for field in collection.snapshot.schema.embedded:
            if column := new.columns.get(field.name):
                released = _found(collection, list(compress(new.ids or (), ~column.present)))
                embed_released(*released, field.name, known)

    def write(change: Change) -> int:
        ids = [id for new in news for id in new.ids or ()]
        kept = set() if where is None else change.not_matching(ids, where)
        return sum(change.set_fields(_except(new, kept), known) for new in news)

    return collection.writer.write(write)


def delete_values(collection: OpenCollection, chosen: Delete, fields: Iterable[str]) -> int:
    """The points stay, and lose their values in these fields."""
    nothing, known = dict.fromkeys(fields), Known()
    for field in collection.snapshot.schema.embedded:
        if field.name in nothing:
            embed_released(*_found(collection, chosen.ids, chosen.filter), field.name, known)

    def write(change: Change, ids: list[Id]) -> int:
        return change.set_fields(check_values(change.schema, ids, nothing), known)

    return _change_chosen(collection, chosen, write)


def _found(
    collection: OpenCollection, ids: list[Id] | None, filter: ParsedFilter | None = None
) -> tuple[Snapshot, Connection, Array]:
    """The points that a write would choose at present, with what it takes to read their payloads."""
    collection.check_writable()
    snapshot, reader = collection.snapshot_for(filter), collection.catalog.reader
    return snapshot, reader, snapshot.serials(filter) if ids is None else snapshot.find(reader, ids)


def _except(new: Upsert, keys: set[Id]) -> Upsert:
    return new.at([row for row, id in enumerate(new.ids or ()) if key_of(id) not in keys]) if keys else new


def edit_payloads(collection: OpenCollection, request: SetPayload | DeletePayload | EditPayload) -> int:
    known: Known = {}
    if collection.snapshot.schema.embedded:
        embed_edited(*_found(collection, request.ids, request.filter), request.edit, known)
    return _change_chosen(
        collection, request, lambda change, ids: change.edit_payloads(ids, request.edit, known)
    )


def delete(collection: OpenCollection, request: Delete) -> int:
    return _change_chosen(collection, request, Change.delete)


def _change_chosen(
    collection: OpenCollection,
    request: Delete | SetPayload | DeletePayload | EditPayload,
    write: Callable[[Change, list[Id]], int],
) -> int:
    if (ids := request.ids) is not None:
        return collection.writer.write(lambda change: write(change, ids))

    def change_matching() -> int:
        snapshot = collection.snapshot_for(request.filter)
        matching = snapshot.ids.ids_of(snapshot.serials(request.filter))
        return collection.commit([lambda change: write(change, matching)])[0]

    # Built here, an index that is missing holds up no other write.
    collection.indexer.ensure(request.filter.keys if request.filter else ())
    return collection.writer.alone(change_matching)


def configure(collection: OpenCollection, settings: Mapping[str, Any]) -> Info:
    """`settings` are those of the field that they name, by default `vector`, and may include the metadata."""
    given, metadata = dict(settings), encode_metadata(settings)
    name, schema = given.pop("field", None), collection.snapshot.schema
    is_plain = name is None and not schema.vector and given.keys() <= {"metadata"}
    field = None if is_plain else schema.named(VECTOR if name is None else name)
    if field and not isinstance(field, DenseField):
        raise InvalidInput(
            f"The field {name!r} is of type {field.type}, whose settings never change. Drop it, and add it anew."
        )

    def write() -> None:
        if isinstance(field, DenseField):
            field.configure(given, partial(_put_metadata, collection, metadata))
        else:
            _commit_metadata(collection, metadata)

    collection.writer.alone(write)
    if given.get("on_disk"):
        collection.catalog.stop_reading_ahead()
    return collection.info()


def edit_metadata(collection: OpenCollection, edit: Callable[[Payload], Payload]) -> None:
    """No other change comes between the reading and the writing."""

    def write() -> None:
        _commit_metadata(collection, encode_metadata({"metadata": edit(collection.info()["metadata"])}))

    collection.writer.alone(write)


def _commit_metadata(collection: OpenCollection, metadata: bytes | None) -> None:
    with collection.lock:
        with collection.transaction() as ledger:
            _put_metadata(collection, metadata, ledger)
        collection.publish_fields()


def _put_metadata(collection: OpenCollection, metadata: bytes | None, ledger: Ledger) -> None:
    if metadata is not None:
        collection.catalog.put(METADATA, metadata)
        ledger.holds_deleted = True
