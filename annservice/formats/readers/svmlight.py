"""svmlight and LIBSVM text: on each line a label, then `index:value` for every value that is not zero.

Indices are kept as they are written. Guessing whether they count from 0 or 1 could shift a file of queries
against the file of points, whereas an unused column changes no distance.
"""

import re
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from annservice.core.projections import SparseRows
from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.options import MAX_COLUMNS, picks_none
from annservice.formats.source import CHUNK_BYTES, CHUNK_ROWS, BadRow, Chunk, Source
from annservice.formats.tabular.values import BadCell, as_number, to_numbers
from annservice.formats.text import numbered_lines

PAIR = re.compile(r"(?<!\S)(\d{1,18}):(\S*)", re.ASCII)


def read(file: Input) -> Source:
    def chunks() -> Iterator[Chunk | BadRow]:
        run = _Run()
        for number, line in numbered_lines(file):
            try:
                run.add(number, line, source.dim)
                bad = None
            except BadCell as error:
                bad = BadRow(file.name, number, error.position + 1, str(error))
            if run.numbers and (bad or len(run.numbers) == CHUNK_ROWS or 8 * len(run.values) > CHUNK_BYTES):
                yield run.chunk(source.dim, keeps_payloads)
                run = _Run()
            if bad:
                yield bad
        if run.numbers:
            yield run.chunk(source.dim, keeps_payloads)

    keeps_payloads = not picks_none(file.options.payload_columns)
    stated = file.options.dim or file.query_dim
    source = Source(file, stated or _least_dim(file), chunks, sparse=True, open_dim=not stated)
    source.payload_columns = ["label"] * keeps_payloads
    return source


def _least_dim(file: Input) -> int:
    """An index beyond what any collection takes is left to be named as a bad row."""
    highest = -1
    for _, line in numbered_lines(file):
        indices = (int(index) for index, _ in PAIR.findall(line.partition("#")[0]))
        highest = max(highest, max(filter(MAX_COLUMNS.__gt__, indices), default=-1))
    if highest < 0:
        raise file.no_vectors()
    return highest + 1


class _Run:
    """Consecutive good rows."""

    def __init__(self) -> None:
        self.numbers: list[int] = []
        self.values = array("f")
        self._indptr, self._indices = [0], array("q")
        self._payloads: list[dict[str, Any]] = []

    def add(self, number: int, line: str, dim: int) -> None:
        data, _, comment = line.partition("#")
        if not (fields := data.split()):
            return
        payload: dict[str, Any] = {}
        start = 0
        if ":" not in fields[0]:
            labels = [_label(text) for text in fields[0].split(",")]
            payload["label"], start = labels if len(labels) > 1 else labels[0], 1
        if start < len(fields) and fields[start].startswith("qid:"):
            payload["qid"], start = _label(fields[start][4:]), start + 1
        if comment.strip():
            payload["comment"] = comment.strip()
        try:
            indices, values = _entries(fields[start:], dim)
        except BadCell as error:
            error.position += start
            raise
        self._indices.extend(indices)
        self.values.extend(values)
        self._indptr.append(len(self.values))
        self.numbers.append(number)
        self._payloads.append(payload)

    def chunk(self, dim: int, with_payloads: bool) -> Chunk:
        rows = SparseRows(np.array(self._indptr), np.array(self._indices), np.array(self.values), dim)
        return Chunk(self.numbers, rows, None, self._payloads if with_payloads else None)


def _entries(fields: list[str], dim: int) -> tuple[list[int], "array[float]"]:
    pairs = PAIR.findall(" ".join(fields))
    indices = [int(index) for index, _ in pairs]
    if len(pairs) == len(fields) == len(set(indices)) and max(indices, default=0) < dim:
        return indices, to_numbers([value for _, value in pairs])
    seen = set()
    for position, field in enumerate(fields):
        if not (pair := PAIR.fullmatch(field)):
            raise BadCell(f"{shown(field)} is not index:value, with an index of 0 or more.", position)
        if (index := int(pair[1])) >= dim:
            raise BadCell(
                f"The index {index:,} is beyond the dimension, {dim:,}. --dim sets it at a build.", position
            )
        if index in seen:
            raise BadCell(f"The index {index:,} is repeated.", position)
        seen.add(index)
    raise AssertionError("One of the fields is at fault.")


def _label(text: str) -> str | float:
    if (number := as_number(text, ".")) is None or not abs(number) < 2**53:
        return text
    return int(number) if number.is_integer() else number
