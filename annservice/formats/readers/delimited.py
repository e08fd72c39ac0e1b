"""CSV, TSV and columns separated by spaces, in whichever dialect they were saved."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice, pairwise

from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.readers import postgresql
from annservice.formats.registry import format_of_name
from annservice.formats.source import BadRow, Source
from annservice.formats.tabular.names import is_usual
from annservice.formats.tabular.rows import Row, sampled
from annservice.formats.tabular.separators import SEPARATORS, find_decimal_mark, find_separator
from annservice.formats.tabular.sheets import sheet_source
from annservice.formats.tabular.values import number_text
from annservice.formats.tabular.vectors import vector_length
from annservice.formats.text import MAX_RECORD_CHARS, text_lines
from annservice.formats.writers.text import EXPORT_HEADER, without_guard
from annservice.model.ids import key_of

_SNIFFED_ROWS, _SNIFFED_CHARS = 200, 1 << 16
_TOP_ROWS = 8
_DECLARED = re.compile(r'"?sep=(.)"?\s*')
_OPEN_VECTOR = re.compile(r"\s*[\[{(]\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?\s*")
_BRACKETED = re.compile(r"[\[{(]\s*[-+]?\.?\d[-+\d\s.,;|eE…]*[\]})]")
_NO_DIGITS = re.compile(r"\D+")
_QUOTED_AFTER_SPACE = re.compile(r'(?<![^ \t])("(?:[^"]|"")*+"?)')
_QUOTED_AFTER_TAB = re.compile(r'(?:^|\t) *"(?:[^"]|"")*+("?)')


def read(file: Input) -> Source:
    # The module's own limit on a cell is too small for a long vector, and can be set only for the process.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_CHARS))
    lines = text_lines(file)
    head = _first_lines(lines)
    if postgresql.is_dump("".join(head)):
        return postgresql.read(file)
    delimiter = file.options.delimiter
    if head and (declared := _DECLARED.fullmatch(head[0])):
        delimiter, head[0] = delimiter or declared[1], "\n"
    if not delimiter and (not file.has_vectors or file.is_header(head[:1])) and _are_labels(file, head):
        labels = (Row(number, [line], len(line)) for number, line in enumerate(chain(head, lines), 1))
        return sheet_source(file, labels, ".", untyped=True)[1]
    delimiter = delimiter or _separator(file, head)
    sample, items = sampled(_rows(file, _stray_quotes_kept(chain(head, lines), delimiter), delimiter))
    for row in sample[-1:] if file.options.text_columns is None else ():
        if opening := next(filter(_OPEN_VECTOR.fullmatch, row.cells), None):
            raise file.invalid(
                f"has a vector that its {SEPARATORS.get(delimiter, 'separators')} split into cells, from "
                f"{shown(opening)} in row {row.number} on. Put each vector in double quotes. "
                "If those cells are text, pass --text-columns."
            )
    decimal_mark = file.options.decimal or find_decimal_mark(file, sample, delimiter)
    table, source = sheet_source(file, items, decimal_mark, untyped=True)
    if sample[0].cells == EXPORT_HEADER:
        table.to_id = lambda cell: key_of(without_guard(cell)) if cell else None
    return source


def _first_lines(lines: Iterator[str]) -> list[str]:
    """Whole rows, although NumPy spreads a quoted vector over hundreds of lines."""
    head: list[str] = []
    rows = chars = quotes = 0
    for line in islice(lines, 50 * _SNIFFED_ROWS):
        head.append(line)
        chars, quotes = chars + len(line), quotes + line.count('"')
        # A quote that stays open for so long is a stray one.
        if not line.isspace() and (quotes % 2 == 0 or chars > 4 * _SNIFFED_CHARS):
            rows += 1
            if rows == _SNIFFED_ROWS or (chars > _SNIFFED_CHARS and rows > 3):
                break
    return head


def _are_labels(file: Input, head: list[str]) -> bool:
    """A file of payloads may have one on each line, and their commas and quotes are then mere text."""
    first = next(filter(str.strip, head), "")
    has_columns = any(map(is_usual, re.split("[,;|]", first))) or format_of_name(file.name) == "csv"
    return not has_columns and not any("\t" in line for line in head)


def _separator(file: Input, head: list[str]) -> str:
    """Texts are full of separators, so the name of a field's column says more than they do."""
    cuts = _cuts(file, head)
    if file.is_header([line.strip().strip('"') for line in head[:1]]):
        return "\t" if file.format == "tsv" else ","
    named = {
        mark: rows
        for mark, rows in cuts.items()
        if mark != " " and any(row[1:] and file.is_header(row) for row in rows[:_TOP_ROWS])
    }
    return next(iter(named)) if len(named) == 1 else find_separator(file, named or cuts)


def _cuts(file: Input, head: list[str]) -> dict[str, list[list[str]]]:
    """The first rows, as each separator would cut them. Those within a vector's brackets do not count."""
    cuts, text = {}, _BRACKETED.sub(lambda vector: f"[{_NO_DIGITS.sub('', vector[0])}]", "".join(head))
    for mark in SEPARATORS:
        if mark in text and (mark != " " or file.has_vectors):
            with suppress(csv.Error):
                rows = _reader(_stray_quotes_kept(io.StringIO(text, newline=""), mark), mark, strict=False)
                filled = (row for row in rows if "".join(row).strip())
                cuts[mark] = list(islice(filled, _SNIFFED_ROWS))
    return cuts


def _reader(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = _evenly_spaced(lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _evenly_spaced(lines: Iterable[str]) -> Iterator[str]:
    """Outside quotes, a tab is a space and those at the end of a line are nothing."""
    is_open = False
    for line in lines:
        if not is_open and '"' not in line:
            yield line.replace("\t", " ").strip(" \r\n") + "\n"
            continue
        # The parts alternate between what is outside quotes and what is within them.
        parts = _QUOTED_AFTER_SPACE.split('"' * is_open + line)
        parts[::2] = [part.replace("\t", " ") for part in parts[::2]]
        text = "".join(parts)[is_open:]
        is_open = len(parts) > 1 and parts[-2].count('"') % 2 == 1
        yield text if is_open else text.rstrip(" \r\n") + "\n"


def _stray_quotes_kept(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """PostgreSQL and scripts write tabs and no quoting, so a quote that starts a text would swallow rows.

    A quote that stays open is text if its line and the next are both whole rows.
    """
    if delimiter != "\t":
        yield from lines
        return
    is_open = False
    for line, following in pairwise(chain(lines, [""])):
        if '"' in line:
            was_open, is_open = is_open, "" in _QUOTED_AFTER_TAB.findall('"' * is_open + line)
            cells = line.rstrip("\r\n").split("\t")
            if is_open and not was_open and _are_alike(cells, following.split("\t")):
                line, is_open = "\t".join('"' + cell.replace('"', '""') + '"' for cell in cells) + "\n", False
        yield line


def _are_alike(cells: list[str], others: list[str]) -> bool:
    """Whether two rows are equally wide, with two or more numbers in the same places."""

    def numbers(cell: str) -> int:
        return 1 if number_text(cell, ".") else vector_length(cell) or 0

    return len(cells) == len(others) and sum(map(min, map(numbers, cells), map(numbers, others))) > 1


def _rows(file: Input, lines: Iterator[str], delimiter: str) -> Iterator[Row | BadRow]:
    """A row's number is that of the line on which it starts."""
    taken: list[str] = []

    def taking() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line

    reader = _reader(taking(), delimiter, strict=True)
    number = 1
    while True:
        try:
            if (cells := next(reader, None)) is None:
                return
        except csv.Error as error:
            if len(taken) > 1 or "end of data" in str(error):
                # Whole rows may have gone into the open cell, so this one cannot be skipped.
                raise file.invalid(
                    f"opens a quote in row {number} and does not close it at the end of a cell ({error}). "
                    'It may be cut short. Within quotes, write " as "".'
                ) from None
            # Text after a closing quote, as in `"Heroes" live`, or a space before the delimiter.
            cells = next(_reader(taken, delimiter, strict=False))
        if any(cells):
            yield Row(number, cells, sum(map(len, taken)))
        number += len(taken)
        taken.clear()
