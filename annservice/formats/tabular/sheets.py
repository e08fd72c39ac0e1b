"""Rows of cells as people lay them out, with titles, a header, empty rows and totals."""

import re
from collections.abc import Iterator

from annservice.formats.inputs import Input
from annservice.formats.source import BadRow, Source
from annservice.formats.tabular.headers import Header, find_header, is_comment
from annservice.formats.tabular.records import Table
from annservice.formats.tabular.rows import Row, sampled, unreadable, wrong_width
from annservice.formats.tabular.values import as_number, is_blank
from annservice.formats.tabular.vectors import written_numbers

_TOTAL = re.compile(r"\s*(?:Totals?|TOTALS?|Grand [Tt]otal|Sum|SUM|Average|Summe|Gesamt):?\s*")


def sheet_source(
    file: Input, items: Iterator[Row | BadRow], decimal_mark: str, untyped: bool
) -> tuple[Table, Source]:
    """Rows of cells that may start with a title and a header. Blank ones are passed over."""
    filled = (item for item in items if isinstance(item, BadRow) or not all(map(is_blank, item.cells)))
    sample, items = sampled(filled)
    if not sample:
        raise unreadable(file, items)
    header = find_header(file, sample, decimal_mark)
    checked = list(_body_rows(file, iter(sample), header))
    if not (body := [row for row in checked if isinstance(row, Row)]):
        if not checked:
            raise file.no_vectors()
        raise file.invalid(
            f"has no row as wide as its header. Check --header-row and --delimiter. {checked[0]}"
        )
    table = Table(
        file,
        header.names,
        body,
        named=header.row is not None,
        untyped=untyped,
        sheet=True,
        decimal_mark=decimal_mark,
    )
    rows = _body_rows(file, items, header)
    return table, table.source(
        rows if table.layout.in_one_cell or not table.layout.dim else _refusing_totals(file, rows)
    )


def _body_rows(file: Input, items: Iterator[Row | BadRow], header: Header) -> Iterator[Row | BadRow]:
    """The rows of data, each as wide as the header."""
    width = len(header.names)
    for item in items:
        if isinstance(item, BadRow):
            if item.row >= header.start:
                yield item
        elif item.number < header.start:
            continue
        elif (
            header.row
            and item.cells == header.row.cells
            and any(as_number(cell, ".") is None for cell in item.cells)
        ):
            file.note("The header is repeated further down, and was passed over there.")
        elif file.needs_vectors and _is_remark(item):
            file.note("Comments among the rows were passed over.")
        elif len(item.cells) == width or (len(item.cells) > width >= item.width):
            yield item
        else:
            yield wrong_width(file, item, header.names)


def _is_remark(row: Row) -> bool:
    """A comment, unlike a point whose id starts with #, has no numbers."""
    first = row.cells[0]
    if not (isinstance(first, str) and first.startswith("#") and is_comment(row)):
        return False
    return not any(written_numbers(str(cell)) for cell in row.cells)


def _refusing_totals(file: Input, items: Iterator[Row | BadRow]) -> Iterator[Row | BadRow]:
    """The sums under a spreadsheet's columns would pass for a vector."""
    last = None
    for item in items:
        if last is not None:
            yield last
        last = item
    if isinstance(last, Row) and _TOTAL.fullmatch(
        str(next(cell for cell in last.cells if not is_blank(cell)))
    ):
        last = BadRow(
            file.name, last.number, None, "The last row is labelled as a total. If it is a point, move it up."
        )
    if last is not None:
        yield last
