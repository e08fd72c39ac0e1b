"""A batch of points as users write it, checked against a collection's fields."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import orjson

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput
from annservice.core.scalars import shown
from annservice.model.ids import check_ids, keys_of
from annservice.model.lists import as_list, common_size
from annservice.model.payloads import encode_payloads
from annservice.model.records import Batch, Id
from annservice.model.requests import VECTOR
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Column, Field
from annservice.store.fields.schema import FieldSet

_REQUIRED = "each point needs a vector in a collection without fields. Pass one, or add a field first."


class Upsert(NamedTuple):
    """`size` points, with a column for some fields. Without `ids`, they are numbered when they are stored."""

    size: int
    ids: list[Id] | None
    columns: dict[str, Column]
    payloads: list[bytes] | None = None

    def last_of_each_id(self) -> "Upsert":
        if self.ids is None:
            return self
        last = dict(zip(keys_of(self.ids), range(self.size), strict=True))
        return self if len(last) == self.size else self.at(sorted(last.values()))

    def at(self, rows: list[int]) -> "Upsert":
        assert self.ids is not None
        payloads = self.payloads and [self.payloads[row] for row in rows]
        columns = {field: column.at(rows) for field, column in self.columns.items()}
        return Upsert(len(rows), [self.ids[row] for row in rows], columns, payloads)


def check_upsert(schema: FieldSet, batch: Batch) -> Upsert:
    """Whole points. Fields that follow the payloads get their values here, before the write takes any lock."""
    columns = {}
    if schema.vector and batch.vectors is not None:
        columns[VECTOR] = _column(schema, schema.vector, batch.vectors, "vectors", batch.projected)
    elif schema.requires_vector:
        raise InvalidInput(f"vectors is None, but {_REQUIRED}")
    elif batch.vectors is not None and any(v is not None for v in as_list(batch.vectors, "vectors", "None")):
        raise InvalidInput(
            f"vectors are given, but the collection has no dim, and so no field {VECTOR!r}. "
            "Pass None, and put the values in fields."
        )
    for field, values in _named(schema, {} if batch.fields is None else batch.fields):
        if field is schema.vector:
            raise InvalidInput(f"fields names {VECTOR!r}. Pass those values as the points' vectors.")
        if values is not None:
            columns[field.name] = _column(schema, field, values, f"fields[{field.name!r}]", batch.projected)
    ids = None if batch.ids is None else check_ids(batch.ids)
    payloads = None if batch.payloads is None else as_list(batch.payloads, "payloads", "JSON objects")
    size = _common_size(columns, ids, payloads)
    encoded = encode_payloads(payloads, size)
    if encoded and schema.from_payloads:
        as_stored = list(map(orjson.loads, encoded))
        columns |= {field.name: field.from_payloads(as_stored) for field in schema.from_payloads}
    return Upsert(size, ids, columns, encoded)


def check_values(schema: FieldSet, ids: object, fields: object) -> Upsert:
    """New values in some fields of stored points. None in place of a field's values stands for None for each."""
    checked = check_ids(ids)
    if not (named := _named(schema, fields)):
        raise InvalidInput("fields is empty. Pass the new values of at least one field.")
    columns = {
        field.name: _column(
            schema, field, [None] * len(checked) if values is None else values, f"fields[{field.name!r}]"
        )
        for field, values in named
    }
    return Upsert(_common_size(columns, checked, None), checked, columns)


def _named(schema: FieldSet, fields: object) -> list[tuple[Field[Any, Any], Any]]:
    if not isinstance(fields, Mapping):
        raise InvalidInput(
            f"fields is {shown(fields)}. Pass an object with the values of each field, by name."
        )
    named = [(schema.named(name), values) for name, values in fields.items()]
    for field, _ in named:
        if field.source is not None:
            raise InvalidInput(
                f"The field {field.name!r} takes no values. Put the text in the payload, at the key {field.source!r}."
            )
    return named


def _column(
    schema: FieldSet, field: Field[Any, Any], values: Any, name: str, projected: bool = False
) -> Column:
    check: Callable[[Any, str], Array] = field.check
    if projected and isinstance(field, DenseField) and (field.input.is_projected or not schema.further):
        check = field.input.already_projected
    column = field.column(values, name, check)
    if schema.requires_vector and len(column.values) < len(column.present):
        raise InvalidInput(f"{name}[{column.present.argmin()}] is None, but {_REQUIRED}")
    return column


def _common_size(columns: Mapping[str, Column], ids: list[Id] | None, payloads: list[Any] | None) -> int:
    sizes = {
        "vectors" if name == VECTOR else f"fields[{name!r}]": len(c.present) for name, c in columns.items()
    }
    sizes |= {name: len(each) for name, each in (("ids", ids), ("payloads", payloads)) if each is not None}
    return common_size(sizes)
