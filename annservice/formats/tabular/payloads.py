"""The payload of a row, from its cells."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import orjson

from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.tabular.kinds import Parse, kind_of
from annservice.formats.tabular.layout import Layout
from annservice.formats.tabular.names import plain
from annservice.formats.tabular.paths import changed_at, value_at
from annservice.formats.tabular.profiles import Column
from annservice.formats.tabular.values import (
    MISSING,
    BadCell,
    is_absent,
    number_text,
    payload_json,
    payload_literal,
    to_json,
)

Convert = Callable[[Any], Any]


class Payloads:
    """In an `untyped` table every cell is text. In a `sheet`, text may be a date that someone typed."""

    def __init__(self, file: Input, layout: Layout, untyped: bool, sheet: bool) -> None:
        self._file, self._untyped, self._sheet = file, untyped, sheet
        known = file.fields.known_sources if file.fields else ()
        searched = [*layout.sources.values(), *(column for column in layout.payload if column.name in known)]
        self._asked: dict[tuple[str, ...], Convert] = {
            **{column.path: _as_words if untyped else self._as_text for column in searched if sheet},
            **{column.path: self._as_text for column in layout.texts},
            **{column.path: partial(_as_object, column.name) for column in layout.objects},
        }
        # A column called payload that holds objects is the payload, as in an export and in REST.
        self._unpacked = next((c.path[0] for c in layout.payload if plain(c.path[0]) == "payload"), None)
        if file.options.date_order:
            for inner in (inner for column in layout.payload for inner in column.nested()):
                if inner.path not in self._asked and (dates := kind_of(file, inner, False, False)):
                    self._asked[inner.path] = _typed(dates)
        fields = (column for each in layout.fields.values() for column in each.columns)
        self._taken = [c.path for c in (layout.id, *layout.vector, *fields) if c and c.path[1:]]
        self._columns = [(c.name, c.at, self._converter(c)) for c in layout.payload if not c.path[1:]]
        self._paths = [(c.path, c.at, self._converter(c)) for c in layout.payload if c.path[1:]]

    def of(self, cells: Any, rest: dict[str, Any] | None = None) -> dict[str, Any]:
        """`cells` is indexed by the columns' positions, and `rest` is as in `Row`."""
        payload = {
            name: value
            for name, at, convert in self._columns
            if cells[at] is not MISSING and (value := convert(cells[at])) is not MISSING
        }
        for path, at, convert in self._paths:
            cell = value_at(cells[at], path[1:])
            if cell is not MISSING and (value := convert(cell)) is not MISSING:
                _put(payload, path, value)
        if self._unpacked is not None and self._unpacked in payload:
            nested = payload[self._unpacked]
            if isinstance(nested, str) and nested.startswith("{") and not self._is_kept_as_text():
                with suppress(orjson.JSONDecodeError):
                    nested = orjson.loads(nested)
            if nested is None or isinstance(nested, dict):
                del payload[self._unpacked]
                payload |= nested or {}
        if rest and self._file.options.payload_columns is None:
            payload |= to_json(rest)
        return payload

    def _is_kept_as_text(self) -> bool:
        return self._asked.get((str(self._unpacked),)) == self._as_text

    def _converter(self, column: Column) -> Convert:
        convert, depth = self._asked.get(column.path) or self._inferred(column), len(column.path)
        # The id and the values of fields leave the objects that they came in.
        changes = self._asked | dict.fromkeys(self._taken, lambda _: MISSING)
        within = [
            (path[depth:], change) for path, change in changes.items() if path[:depth] == column.path != path
        ]

        def convert_within(cell: Any) -> Any:
            for path, change in within:
                cell = changed_at(cell, path, change)
            return cell if cell is MISSING else convert(cell)

        return convert_within if within else convert

    def _inferred(self, column: Column) -> Convert:
        is_json = all(text.startswith(('{"', "{}")) for text in column.texts)
        if column.name == self._unpacked and is_json and not self._untyped:
            return to_json
        parse = kind_of(self._file, column, self._untyped, self._sheet)
        return self._from_text(column, parse) if self._untyped else _typed(parse) if parse else to_json

    def _from_text(self, column: Column, parse: Parse | None) -> Convert:
        is_noted = False

        def convert(cell: str) -> Any:
            nonlocal is_noted
            if not (text := cell.strip()):
                return MISSING
            if parse is None:
                return text
            if (value := parse(text)) is MISSING:
                return MISSING if is_absent(text) else text
            if type(value) is float and not is_noted and not _is_spelled_alike(value, text, column):
                is_noted = True
                self._file.note(
                    f"{shown(column.name)} is stored as numbers, so {shown(text)} becomes {value}. "
                    "To keep it as typed, pass --text-columns."
                )
            return value

        return convert

    def _as_text(self, cell: Any) -> Any:
        if self._untyped:
            return cell.strip() or MISSING
        value = to_json(cell)
        return value if isinstance(value, str | None) else json.dumps(value, ensure_ascii=False)


def _is_spelled_alike(value: float, text: str, column: Column) -> bool:
    return (written := repr(value)) == text or written == number_text(text, column.decimal_mark)


def _typed(parse: Parse) -> Convert:
    def convert(cell: Any) -> Any:
        value = parse(cell.strip()) if isinstance(cell, str) else MISSING
        return to_json(cell) if value is MISSING else value

    return convert


def _as_words(cell: str) -> Any:
    """A title such as 1984 stays text, and a list of strings in JSON is one."""
    value = payload_json(text) if (text := cell.strip()) else MISSING
    return value if isinstance(value, list) and all(isinstance(x, str) for x in value) else text or MISSING


def _as_object(name: str, cell: Any) -> Any:
    if not isinstance(cell, str):
        return to_json(cell)
    if is_absent(cell):
        return MISSING
    if (value := payload_literal(cell.strip())) is MISSING:
        raise BadCell(f"{shown(cell)} in {shown(name)} is neither JSON nor a Python literal.")
    return value


def _put(payload: dict[str, Any], path: tuple[str, ...], value: Any) -> None:
    for step in path[:-1]:
        if not isinstance(payload := payload.setdefault(step, {}), dict):
            # The whole of a list on the path was picked as well.
            return
    payload[path[-1]] = value
