"""The values that points have in their fields, as answers and exports give them."""

from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Field
from annservice.store.fields.marks import given_in
from annservice.store.limits import check_coordinates
from annservice.store.snapshot import Snapshot


def answered_values(
    snapshot: Snapshot, serials: Array
) -> tuple[list[Any], list[dict[str, Any]] | list[None]]:
    """Each point's vector, and its further values by name if the collection has further fields."""
    schema, nothing = snapshot.schema, [None] * len(serials)
    fields = [field for field in schema.fields.values() if field.source is None]
    # The other types limit themselves, since only they know the sizes of their values.
    check_coordinates(
        len(serials), sum(f.definition.settings.dim for f in fields if isinstance(f, DenseField))
    )
    columns = {field.name: _plain(values_in(snapshot, field, serials)) for field in fields}
    vectors = columns.pop(schema.vector.name) if schema.vector else nothing
    if not schema.further:
        return vectors, nothing
    return vectors, [
        {name: values[at] for name, values in columns.items() if values[at] is not None}
        for at in range(len(serials))
    ]


def embedded_in(snapshot: Snapshot, serials: Array) -> dict[str, Array]:
    """For each field with `embed`, whether each point's value was made from its text."""
    states = snapshot.fields
    return {
        field.name: states[field.name].holds(serials) & ~states[given_in(field.name)].holds(serials)
        for field in snapshot.schema.embedded
    }


def values_in(snapshot: Snapshot, field: Field[Any, Any], serials: Array) -> Array | list[Any]:
    """As `upsert` takes them: an array if each point has a value, and else a list with None in the gaps."""
    state = snapshot.fields[field.name]
    if state.count == snapshot.points or (held := state.holds(serials)).all():
        return field.fetch(state, serials)
    values = iter(field.fetch(state, serials[held]) if held.any() else ())
    return [next(values) if has_one else None for has_one in held.tolist()]


def _plain(column: Array | list[Any]) -> list[Any]:
    if isinstance(column, np.ndarray) and column.dtype != object:
        return column.tolist()
    return [value.tolist() if isinstance(value, np.ndarray) else value for value in column]
