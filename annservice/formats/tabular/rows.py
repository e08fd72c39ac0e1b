"""What the readers of tables and of lines share: a sample to infer from, and rows gathered into chunks."""

from array import array
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from annservice.core.errors import InvalidInput
from annservice.formats.inputs import Input
from annservice.formats.source import BadRow, Chunk, chunk_rows
from annservice.formats.tabular.values import is_blank

SAMPLE_ROWS = 1000
SAMPLE_CELLS = 100_000
LEAST_SAMPLE_ROWS = 24
_SAMPLE_CHARS = 4 << 20
_CHUNK_CHARS = 16 << 20


class Row(NamedTuple):
    """`size` is roughly its length in the file. `rest` holds values that belong to no column."""

    number: int
    cells: list[Any]
    size: int = 0
    rest: dict[str, Any] | None = None

    @property
    def width(self) -> int:
        """Without the blank cells at its end."""
        return next((at for at in range(len(self.cells), 0, -1) if not is_blank(self.cells[at - 1])), 0)


class Parsed(NamedTuple):
    number: int
    size: int
    vector: "array[float] | None"
    id: Any
    payload: dict[str, Any] | None
    fields: dict[str, Any] | None = None


def sampled(items: Iterator[Row | BadRow]) -> tuple[list[Row], Iterator[Row | BadRow]]:
    """The first rows, and all the items again."""
    head: list[Row | BadRow] = []
    cells = chars = 0
    for item in items:
        head.append(item)
        if isinstance(item, Row):
            cells, chars = cells + len(item.cells), chars + item.size
        enough = len(head) >= LEAST_SAMPLE_ROWS and (cells > SAMPLE_CELLS or chars > _SAMPLE_CHARS)
        if enough or len(head) == SAMPLE_ROWS or chars > 4 * _SAMPLE_CHARS:
            break
    return [item for item in head if isinstance(item, Row)], chain(head, items)


def gathered(
    items: Iterable[Parsed | BadRow], dim: int, has_ids: bool, further: int = 0
) -> Iterator[Chunk | BadRow]:
    """Runs of rows as chunks, and the bad rows between them. A row has `further` values in its fields."""
    run: list[Parsed] = []
    most, chars = chunk_rows(dim + further), 0

    def chunk() -> Chunk:
        numbers, _, vectors, ids, payloads, fields = zip(*run, strict=True)
        run.clear()
        if None in vectors:
            column: Any = [None if each is None else np.frombuffer(each, np.float32) for each in vectors]
        else:
            column = np.frombuffer(bytearray().join(vectors), np.float32).reshape(len(numbers), dim)
        values = {name: [row[name] for row in fields] for name in fields[0] or ()}
        return Chunk(
            numbers,
            column,
            list(ids) if has_ids else None,
            list(payloads) if any(payloads) else None,
            fields=values,
        )

    for item in items:
        if isinstance(item, Parsed):
            run.append(item)
            chars += item.size
        if run and (isinstance(item, BadRow) or len(run) == most or chars > _CHUNK_CHARS):
            chars = 0
            yield chunk()
        if isinstance(item, BadRow):
            yield item
    if run:
        yield chunk()


def wrong_length(length: int, dim: int) -> str:
    return f"The vector has {length:,} values, but the others have {dim:,}."


def wrong_width(file: Input, row: Row, names: list[str]) -> BadRow:
    count = len(row.cells)
    missing = names[count] if count < len(names) else None
    return BadRow(file.name, row.number, missing, f"The row has {count} cells, not {len(names)}.")


def unreadable(file: Input, items: Iterator[Row | BadRow]) -> InvalidInput:
    """For a file whose sample has no good row."""
    bad = next(items, None)
    return file.invalid(f"has no row that can be read. {bad}") if bad else file.no_vectors()
