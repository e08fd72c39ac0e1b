"""What settles the reading of a file where inference cannot, or gets it wrong."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from annservice.core.errors import InvalidInput
from annservice.core.scalars import check_choice, check_integer, shown
from annservice.formats.registry import AUTO, FORMAT_NAMES

MAX_COLUMNS = 1 << 24
DATE_ORDERS = ("dmy", "mdy")

Columns = str | Sequence[str]
"""Names, as a list or separated by commas."""

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass
class ReadOptions:
    """Each is the flag of the same name, and None leaves it to inference. docs/files.md describes them."""

    format: str | None = None
    dataset: str | None = None
    id_column: str | None = None
    vector_column: Columns | None = None
    payload_columns: Columns | None = None
    header_row: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dim: int | None = None
    max_expanded_bytes: int | None = None
    text_columns: Columns | None = None
    json_columns: Columns | None = None
    date_order: str | None = None

    @classmethod
    def of(cls, options: dict[str, Any]) -> "ReadOptions":
        for name in options.keys() - READ_OPTION_NAMES:
            raise InvalidInput(f"There is no option {shown(name)} here. Check its spelling.")
        return cls(**options)

    def __post_init__(self) -> None:
        for name in ("dataset", "id_column", "delimiter", "encoding"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InvalidInput(f"{name} is {shown(value)}. Pass a string.")
        for name in ("vector_column", "payload_columns", "text_columns", "json_columns"):
            if not isinstance(value := getattr(self, name), str | list | tuple | None):
                raise InvalidInput(f"{name} is {shown(value)}. Pass a column's name, or a list of names.")
        for name, low, high in (
            ("header_row", 0, 1000),
            ("dim", 1, MAX_COLUMNS),
            ("max_expanded_bytes", 1, 2**62),
        ):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, check_integer(name, value, low, high))
        for name, choices in (("format", FORMAT_NAMES), ("decimal", (".", ",")), ("date_order", DATE_ORDERS)):
            if (value := getattr(self, name)) is not None:
                check_choice(name, value, choices)
        if self.format == AUTO:
            self.format = None
        if self.delimiter is not None:
            self.delimiter = _check_delimiter(self.delimiter)
        if self.encoding is not None:
            _check_encoding(self.encoding)


READ_OPTION_NAMES = frozenset(field.name for field in fields(ReadOptions))


def picks_none(columns: Columns | None) -> bool:
    """Whether an option asks for no column at all. One that is left out does not."""
    return columns.strip().lower() in ("", "none") if isinstance(columns, str) else columns in ([], ())


def _check_delimiter(given: str) -> str:
    delimiter = _DELIMITER_NAMES.get(given, given)
    if len(delimiter) != 1 or delimiter in '"\r\n\0':
        raise InvalidInput(f"delimiter is {shown(given)}. Pass one character, or tab or space.")
    return delimiter


def _check_encoding(name: str) -> None:
    try:
        # This refuses codecs that are not for text, such as zlib. The others refused are not for files.
        io.TextIOWrapper(io.BytesIO(), name).close()
        known = not any(word in name.lower() for word in ("puny", "idna", "escape", "undefined"))
    except (LookupError, ValueError):
        known = False
    if not known:
        raise InvalidInput(f"encoding is {shown(name)}. Pass one such as utf-8, utf-16, cp1252 or shift_jis.")
