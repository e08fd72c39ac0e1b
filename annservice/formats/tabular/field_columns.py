"""The columns of a table that fill further fields: those that flags name, and those of an export."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from annservice.core.errors import InvalidInput
from annservice.core.scalars import shown
from annservice.formats.fields import FIELDS, Asked, marks_of, valued, width_of
from annservice.formats.inputs import Input
from annservice.formats.metadata import Metadata
from annservice.formats.tabular.field_values import definition_of, to_value
from annservice.formats.tabular.paths import changed_at, value_at
from annservice.formats.tabular.profiles import Column
from annservice.formats.tabular.selection import column_at, pick, span
from annservice.formats.tabular.values import MISSING, is_absent, to_numbers
from annservice.model.requests import VECTOR


class FieldColumn(NamedTuple):
    """One column with a value in each cell, or for a dense field several with a number in each."""

    columns: list[Column]
    definition: dict[str, Any]

    def value(self, cells: Any) -> Any:
        """`cells` is indexed by the columns' positions."""
        parts = [value_at(cells[column.at], column.path[1:]) for column in self.columns]
        if len(parts) == 1:
            return to_value(parts[0], self.definition["type"], width_of(self.definition))
        if all(map(is_absent, parts)):
            return None
        return np.frombuffer(to_numbers(parts, self.columns[0].decimal_mark), np.float32)


def field_columns(file: Input, columns: list[Column], recorded: Metadata | None) -> dict[str, FieldColumn]:
    if file.fields is None or not file.has_vectors:
        return {}
    found = {}
    for name, definition in recorded.columns.items() if recorded else ():
        if (holder := next((column for column in columns if column.name == FIELDS), None)) is None:
            raise file.invalid(f"is an export that has lost its column {FIELDS!r}. Export it again.")
        found[name] = FieldColumn([holder.inner(name)], definition)
    return found | {name: _asked(file, columns, name, asked) for name, asked in file.fields.columns.items()}


def implied_record(file: Input, columns: list[Column]) -> Metadata | None:
    """Points as REST spells them, such as the later lines of an export, fill a collection that has their fields."""
    if file.fields is None or file.fields.known is None or not file.has_vectors:
        return None
    known, embeds = valued(file.fields.known), file.fields.known_embeds
    names = known.keys() | marks_of(embeds)
    holders = [column for column in columns if column.name == FIELDS and column.present]
    if not holders or not all(isinstance(x, dict) and x.keys() <= names for x in holders[0].present):
        return None
    fields = {name: _shape_of(each) | {"embed": embeds.get(name)} for name, each in known.items()}
    return Metadata(file.fields.dim, fields=fields, settings={"embed": embeds.get(VECTOR)})


def text_columns(file: Input, columns: list[Column]) -> dict[str, Column]:
    """A text that is in none of them may yet be within a column `payload`, or in a second file."""
    texts = file.fields.sources if file.fields else {}
    return {name: column for name, wanted in texts.items() if (column := find(file, columns, wanted))}


def find(file: Input, columns: list[Column], wanted: str) -> Column | None:
    with suppress(InvalidInput):
        first, *others = _picked(file, columns, wanted)
        return None if others else first
    return None


def apart_from(columns: list[Column], taken: Sequence[Column]) -> list[Column]:
    """What is left of the columns for inference, also within their objects."""
    paths, left = {column.path for column in taken}, []
    for column in (column for column in columns if column.path not in paths):
        cells = column.cells
        for path in (path for path in paths if path[0] == column.name):
            cells = [changed_at(cell, path[1:], lambda _: MISSING) for cell in cells]
        is_whole = cells is column.cells
        left.append(column if is_whole else Column(column.at, column.path, cells, column.decimal_mark))
    return left


def _picked(file: Input, columns: list[Column], wanted: str) -> list[Column]:
    names = [column.name for column in columns]
    return pick(
        file,
        "--field",
        [wanted] if wanted in names else wanted.split(","),
        columns,
        names,
        lambda path: column_at(columns, path),
    )


def _asked(file: Input, columns: list[Column], name: str, asked: Asked) -> FieldColumn:
    picked = _picked(file, columns, asked.column)
    known = valued(file.fields.known if file.fields else None).get(name)
    if len(picked) > 1:
        if asked.type not in (None, "dense") or not all(c.is_numeric or not c.present for c in picked):
            raise file.invalid(
                f"has {span(picked)} for the field {shown(name)}. Pass --field one column, or columns of numbers."
            )
        return FieldColumn(picked, {"type": "dense", "dim": len(picked)})
    if known and asked.type in (None, known["type"]):
        return FieldColumn(picked, _shape_of(known))
    return FieldColumn(picked, definition_of(file, name, picked[0], asked.type))


def _shape_of(definition: dict[str, Any]) -> dict[str, Any]:
    return {key: definition[key] for key in ("type", "dim") if key in definition}
