"""A batch of points as users write it, checked against a collection's fields."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson

from annservice.core.arrays import Array
from annservice.model.columns import Given
from annservice.model.ids import check_ids, keys_of
from annservice.model.lists import as_list, common_size, counting_gaps
from annservice.model.payloads import encode_payloads
from annservice.model.records import Batch, Id, Payload
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Column, Field
from annservice.store.fields.marks import blanks, given_in
from annservice.store.fields.schema import FieldSet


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


def check_upsert(schema: FieldSet, batch: Batch, embedded: Mapping[str, Array] | None = None) -> Upsert:
    """Whole points. Fields that follow the payloads get their values here, before the write takes any lock.

    By field, `embedded` marks the vectors that an export brings, but that no caller gave.
    """
    sizes, columns = _columns(schema, schema.rules.of_points(batch.vectors, batch.fields), batch.projected)
    ids = None if batch.ids is None else check_ids(batch.ids)
    payloads = None if batch.payloads is None else as_list(batch.payloads, "payloads", "JSON objects")
    size = common_size(sizes, ids=ids, payloads=payloads)
    encoded = encode_payloads(payloads, size)
    columns |= _given_marks(schema, columns, embedded or {})
    if encoded and schema.from_payloads:
        as_stored = list(map(orjson.loads, encoded))
        for field in schema.from_payloads:
            columns[field.name] = _completed(field, columns.get(field.name), as_stored)
    return Upsert(size, ids, columns, encoded)


def _completed(field: Field[Any, Any], given: Column | None, payloads: list[Payload]) -> Column:
    if given is None:
        return field.from_payloads(payloads)
    return given.filled(field.from_payloads([payloads[row] for row in np.flatnonzero(~given.present)]))


def _given_marks(
    schema: FieldSet, columns: Mapping[str, Column], embedded: Mapping[str, Array]
) -> dict[str, Column]:
    marks = {}
    for field in schema.embedded:
        if column := columns.get(field.name):
            name, given = given_in(field.name), column.present & ~embedded.get(field.name, np.False_)
            marks[name] = Column(schema.row_stores[name], blanks(int(given.sum())), given)
    return marks


def check_values(schema: FieldSet, ids: object, fields: object) -> Upsert:
    """New values in some fields of stored points."""
    checked = check_ids(ids)
    sizes, columns = _columns(schema, schema.rules.of_changes(fields, len(checked)), projected=False)
    return Upsert(common_size(sizes, ids=checked), checked, columns | _given_marks(schema, columns, {}))


def _columns(
    schema: FieldSet, given: Sequence[Given], projected: bool
) -> tuple[dict[str, int], dict[str, Column]]:
    """The length of each by its name in errors, and the columns by field."""
    sizes, columns = {}, {}
    for field_name, name, values, present in given:
        field = schema.fields[field_name]
        check: Callable[[Any, str], Array] = field.check
        if projected and isinstance(field, DenseField) and (field.input.is_projected or not schema.further):
            check = field.input.already_projected
        with counting_gaps(name, present):
            # A copy, because the caller may reuse the array after an interruption while the write goes on.
            rows = check(values, name).copy() if present is None or values else field.decode(b"")
        column = columns[field.name] = Column(
            field, rows, np.ones(len(rows), bool) if present is None else present
        )
        sizes[name] = len(column.present)
    return sizes, columns
