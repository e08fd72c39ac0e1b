"""Excel workbooks. Formulas give the values that were last calculated for them."""

import copy
import datetime
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import openpyxl

from annservice.core.errors import TooLarge
from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.source import BadRow, Source
from annservice.formats.tabular.names import listed
from annservice.formats.tabular.rows import LEAST_SAMPLE_ROWS, Row, sampled
from annservice.formats.tabular.separators import find_decimal_mark
from annservice.formats.tabular.sheets import sheet_source
from annservice.formats.tabular.values import MISSING, as_number
from annservice.formats.tabular.vectors import vector_length

_MAX_ROWS = 1 << 20
# Sheets are streamed, but the library holds the other parts, such as the shared strings, in memory.
_MAX_HELD_BYTES = 256 << 20


def read(file: Input) -> Source:
    members = file.open_zip().infolist()
    held = (m.file_size for m in members if not m.filename.startswith(("xl/worksheets/", "xl/media/")))
    if sum(held) > _MAX_HELD_BYTES:
        raise TooLarge(f"{file.name} has over 256 MiB of text and styles. Save the sheet as CSV.")
    stream = file.resources.enter_context(file.path.open("rb"))
    with file.parsing(), warnings.catch_warnings(action="ignore"):
        workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    if (wanted := file.options.dataset) is None:
        candidates = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    elif wanted in sheets:
        candidates = [sheets[wanted]]
    else:
        raise file.invalid(f"has no sheet {shown(wanted)}. Pass --dataset with one of: {listed(sheets)}.")
    if not candidates:
        raise file.no_vectors()
    sheet = next((sheet for sheet in candidates if _holds_a_table(file, sheet)), candidates[0])
    if len(sheets) > 1:
        file.note(f"The sheet is {shown(sheet.title)}. --dataset picks another of {listed(sheets)}.")
    sample, items = sampled(_rows(file, sheet))
    padded = _padded(items, max((len(row.cells) for row in sample), default=0))
    decimal_mark = file.options.decimal or find_decimal_mark(file, sample)
    return sheet_source(file, padded, decimal_mark, untyped=False)[1]


def _holds_a_table(file: Input, sheet: Any) -> bool:
    """Unlike a cover sheet, it has several rows with numbers beside other cells."""
    rows = (row.cells for row in islice(_rows(file, sheet), LEAST_SAMPLE_ROWS) if len(row.cells) > 1)
    return (
        sum(any(as_number(cell, ",") is not None or vector_length(cell) for cell in cells) for cells in rows)
        > 1
    )


def _rows(file: Input, sheet: Any) -> Iterator[Row]:
    # Some writers state the size wrongly, so it serves for the progress alone.
    stated, sheet = sheet.max_row or _MAX_ROWS, copy.copy(sheet)
    sheet.reset_dimensions()
    with file.parsing():
        for number, cells in enumerate(islice(sheet.iter_rows(), _MAX_ROWS), 1):
            file.progress = min(1.0, number / stated)
            values = [_value(cell) for cell in cells]
            while values and values[-1] is MISSING:
                values.pop()
            if values:
                yield Row(
                    number, values, sum(len(value) if isinstance(value, str) else 8 for value in values)
                )


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return value.strip() or MISSING
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    # With the format 000, the number 7 is shown, and meant, as 007.
    if type(value) is int and len(cell.number_format) > 1 and not cell.number_format.strip("0"):
        return str(value).zfill(len(cell.number_format))
    return MISSING if value is None else value


def _padded(items: Iterator[Row | BadRow], width: int) -> Iterator[Row | BadRow]:
    """A sheet does not store the empty cells at the end of a row."""
    for item in items:
        if isinstance(item, Row):
            item.cells.extend([MISSING] * (width - len(item.cells)))
        yield item
