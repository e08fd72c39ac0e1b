"""What is searched. Each field has an index of its own, behind the interface `Field`."""

from typing import Any

from annservice.store.disk.catalog import Catalog
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Field, MakeStorage
from annservice.store.fields.multi import MultiField
from annservice.store.fields.sparse import SparseField
from annservice.store.fields.text import TextField

FIELD_TYPES: dict[str, Any] = {
    field.type: field for field in (DenseField, SparseField, MultiField, TextField)
}


def fields_in(catalog: Catalog, make_storage: MakeStorage) -> dict[str, Field[Any, Any]]:
    entries = catalog.ledger.fields.items()
    return {name: FIELD_TYPES[entry.type](FieldStore(catalog, name), make_storage) for name, entry in entries}
