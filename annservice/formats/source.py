"""What every reader gives: raw chunks of rows, which are checked here, once for all formats."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.metrics import L2, Metric
from annservice.core.options import DTYPE
from annservice.core.projections import SparseRows
from annservice.core.scalars import shown
from annservice.formats.faults import field_faults, id_faults, vector_faults
from annservice.formats.fields import Definitions
from annservice.formats.inputs import Input
from annservice.formats.metadata import Metadata
from annservice.model.payloads import encode_payload
from annservice.model.records import Batch

CHUNK_ROWS = 8192
CHUNK_BYTES = 4 << 20


@dataclass(frozen=True)
class BadRow:
    """`problem` is a sentence or two. `row` is a line of text or a row of a sheet, or else counts from 0."""

    file: str
    row: int
    column: str | int | None
    problem: str

    def __str__(self) -> str:
        column = "" if self.column is None else f", column {shown(self.column)}"
        return f"{self.file}, row {self.row}{column}: {self.problem}"


@dataclass
class Chunk:
    """Consecutive rows, not yet checked. `numbers` are what messages call them, and `skipped` is as in `Batch`.

    The values of a field, `vectors` among them, are a matrix, or a list with None where a row has none.
    """

    numbers: Sequence[int]
    vectors: Array | SparseRows | list[Any]
    ids: list[Any] | None = None
    payloads: list[Any] | None = None
    skipped: int = 0
    fields: dict[str, Any] | None = None


@dataclass
class Source:
    """An open file of vectors with `dim` values each. Its rows can be read once.

    `matrix` is the whole of a fixed-width file, memory-mapped and unchecked. A reader with an `open_dim` has
    only seen that no index reaches `dim`, which may be raised before reading. `foreign_metric` is a distance
    that the file names and no collection has. `truth` gives a benchmark's number of points, and the true
    neighbours of these queries with their distances. `fields` defines the further fields that it fills, which
    may be all that it has: `dim` is then 0.
    """

    file: Input
    dim: int
    chunks: Callable[[], Iterator[Chunk | BadRow]]
    rows: int | None = None
    sparse: bool = False
    open_dim: bool = False
    matrix: Array | None = None
    metadata: Metadata | None = None
    foreign_metric: str | None = None
    truth: Callable[[], tuple[int, Array, Array | None]] | None = None
    id_column: str | None = None
    vector_columns: list[str] = field(default_factory=list)
    payload_columns: list[str] = field(default_factory=list)
    fields: Definitions = field(default_factory=dict)
    field_columns: dict[str, list[str]] = field(default_factory=dict)
    _payload_bytes: int = 0

    @property
    def progress(self) -> float:
        return self.file.progress

    def describe(self) -> dict[str, Any]:
        """What was inferred. The notes are complete once the rows have been read."""
        fields = {
            name: {key: each[key] for key in ("type", "dim", "source", "embed") if each.get(key)}
            | {"columns": self.field_columns.get(name, [])}
            for name, each in self.fields.items()
        }
        return {
            "file": self.file.name,
            "format": self.file.format,
            "dim": self.dim,
            "id_column": self.id_column,
            "vector_columns": self.vector_columns,
            "payload_columns": self.payload_columns,
            "notes": self.file.notes,
        } | ({"fields": fields} if fields else {})

    def batches(
        self, metric: Metric = L2, skip: Callable[[BadRow], None] | None = None, dtype: str = DTYPE.default
    ) -> Iterator[Batch]:
        """Rows that suit `metric` and `dtype`. A bad row is an error, unless there is a `skip` to hand it to."""
        projected = bool(self.metadata and self.metadata.projections)
        seen = False
        for chunk in self.chunks():
            seen = True
            skipped = chunk.skipped if isinstance(chunk, Chunk) else 0
            for part in [chunk] if isinstance(chunk, BadRow) else self._split(chunk, metric, dtype):
                if isinstance(part, Batch):
                    part.projected, part.skipped, skipped = projected, skipped, 0
                    yield part
                elif skip is None:
                    raise BadRowError(str(part))
                else:
                    skip(part)
        if not seen and self.rows != 0:
            raise self.file.no_vectors()

    def _split(self, chunk: Chunk, metric: Metric, dtype: str) -> Iterator[Batch | BadRow]:
        """Runs of good rows, and the bad rows between them."""
        faults: dict[int, tuple[str | int | None, str]] = {}
        for row, position, problem in vector_faults(chunk.vectors, metric, dtype) if self.dim else ():
            faults.setdefault(row, (self._column_at(position), problem))
        for name, values in (chunk.fields or {}).items():
            for row, problem in field_faults(values, name, self.fields[name]) if name in self.fields else ():
                faults.setdefault(row, (self.field_columns.get(name, [name])[0], problem))
        for row, problem in id_faults(chunk.ids or []):
            faults.setdefault(row, (self.id_column, problem))
        # A compressed file can repeat one large payload, so batches are also cut by their payloads' size.
        cuts, size = {len(chunk.numbers)}, 0
        for row, payload in enumerate(chunk.payloads or []):
            try:
                size += len(encode_payload(payload, "The payload"))
            except (InvalidInput, TooLarge) as error:
                faults.setdefault(row, (None, str(error)))
            if size > CHUNK_BYTES:
                self._payload_bytes += size
                self.file.check_expanded(self._payload_bytes - self.file.size)
                size = 0
                cuts.add(row)
        start = 0
        for stop in sorted(cuts | faults.keys()):
            if start < stop:
                run = slice(start, stop)
                yield Batch(
                    chunk.vectors[run],
                    chunk.ids and chunk.ids[run],
                    chunk.payloads and chunk.payloads[run],
                    fields=fields_at(chunk.fields, run),
                )
            if stop in faults:
                yield BadRow(self.file.name, chunk.numbers[stop], *faults[stop])
            start = stop + (stop in faults)

    def _column_at(self, position: int | None) -> str | int | None:
        if len(self.vector_columns) == 1:
            return self.vector_columns[0]
        return self.vector_columns[position] if self.vector_columns and position is not None else position


class BadRowError(InvalidInput):
    """A bad row that was not skipped."""


def fields_at(fields: Mapping[str, Any] | None, rows: slice) -> dict[str, Any] | None:
    return {name: values[rows] for name, values in fields.items()} if fields else None


def chunk_rows(dim: int) -> int:
    return max(1, min(CHUNK_ROWS, CHUNK_BYTES // (4 * dim or 1)))
