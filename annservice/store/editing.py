"""Carries out the requests that write. Each returns once it is durable and visible."""

from collections.abc import Callable, Mapping
from typing import Any

from annservice.core.errors import InvalidInput
from annservice.model.filters import ParsedFilter
from annservice.model.ids import key_of, new_ids
from annservice.model.payloads import encode_metadata
from annservice.model.records import Batch, Id, Info, Vectors
from annservice.model.requests import VECTOR, Delete, DeletePayload, SetPayload
from annservice.store.disk.catalog import METADATA, Ledger
from annservice.store.fields.dense import DenseField
from annservice.store.open_collection import OpenCollection
from annservice.store.write.batches import Upsert, check_upsert
from annservice.store.write.change import Change


def check_points(
    collection: OpenCollection, ids: Any, vectors: Vectors, payloads: Any, fields: Any = None
) -> Upsert:
    new = check_upsert(collection.snapshot.schema, Batch(vectors, ids, payloads, fields=fields))
    return new._replace(ids=new_ids(new.size)) if ids is None else new


def upsert(collection: OpenCollection, request: Upsert, where: ParsedFilter | None = None) -> list[Id]:
    """Returns the ids that were written."""
    if not (ids := request.ids):
        return []
    new = request.last_of_each_id()

    def write(change: Change) -> set[Id]:
        some, kept = _permitted(change, new, where)
        if some.size:
            change.upsert(some)
        return kept

    kept = collection.writer.write(write)
    return [id for id in ids if key_of(id) not in kept] if kept else ids


def set_fields(collection: OpenCollection, request: Upsert, where: ParsedFilter | None = None) -> int:
    """Returns how many points were changed."""
    new = request.last_of_each_id()
    return collection.writer.write(lambda change: change.set_fields(_permitted(change, new, where)[0]))


def _permitted(change: Change, new: Upsert, where: ParsedFilter | None) -> tuple[Upsert, set[Id]]:
    """The rows that `where` lets through, and the keys of the points that stay as they are."""
    if where is None or not (kept := change.not_matching(ids := new.ids or [], where)):
        return new, set()
    return new.at([row for row, id in enumerate(ids) if key_of(id) not in kept]), kept


def edit_payloads(collection: OpenCollection, request: SetPayload | DeletePayload) -> int:
    return _change_chosen(collection, request, lambda change, ids: change.edit_payloads(ids, request.edit))


def delete(collection: OpenCollection, request: Delete) -> int:
    return _change_chosen(collection, request, Change.delete)


def _change_chosen(
    collection: OpenCollection,
    request: Delete | SetPayload | DeletePayload,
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

    def put_metadata(ledger: Ledger) -> None:
        if metadata is not None:
            collection.catalog.put(METADATA, metadata)
            ledger.holds_deleted = True

    def write() -> None:
        if isinstance(field, DenseField):
            field.configure(given, put_metadata)
            return
        with collection.lock:
            with collection.transaction() as ledger:
                put_metadata(ledger)
            collection.publish_fields()

    collection.writer.alone(write)
    return collection.info()
