"""What is searched. Each field has an index of its own, behind the interface `Field`."""

from typing import Any

from annservice.store.fields.dense import DenseField
from annservice.store.fields.multi import MultiField
from annservice.store.fields.sparse import SparseField
from annservice.store.fields.text import TextField

FIELD_TYPES: dict[str, Any] = {
    field.type: field for field in (DenseField, SparseField, MultiField, TextField)
}
