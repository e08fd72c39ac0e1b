"""Ids and payloads from a second file, joined to the vectors row by row."""

from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import islice, repeat
from typing import Any

from annservice.core.errors import InvalidInput
from annservice.core.scalars import shown
from annservice.formats import BadRow, ReadOptions, Source
from annservice.formats.options import picks_none
from annservice.formats.source import Chunk, fields_at
from annservice.formats.tabular.names import UNNAMED
from annservice.model.ids import key_of

Chunks = Iterator[Chunk | BadRow]

_SHEETS = ("csv", "tsv", "xlsx")


def for_vectors(options: ReadOptions) -> ReadOptions:
    """The options about ids and payloads are for the second file, except that no ids means none at all."""
    id_column = "none" if picks_none(options.id_column) else None
    return replace(options, id_column=id_column, payload_columns=None, text_columns=None, json_columns=None)


def joined(
    sources: Iterator[Source],
    open_payloads: Callable[[ReadOptions], AbstractContextManager[Source]],
    options: ReadOptions,
) -> Generator[Source, None, None]:
    """The same sources. Reading the last to its end fails if the files differ in their numbers of rows."""
    source: Source | None = next(sources)
    assert source is not None
    options = replace(options, format=None, dataset=None, vector_column=None, dim=None)
    if source.file.format in _SHEETS:
        options = replace(options, header_row=None, delimiter=None, decimal=None)
    with open_payloads(options) as second:
        if source.id_column is not None and options.id_column is None and second.id_column == UNNAMED:
            # Labels that have no name do not take the place of ids.
            second = second.file.resources.enter_context(open_payloads(replace(options, id_column="none")))
        join = _Join(second, sources)
        while source is not None:
            yield join.attached(source)
            source = next(sources, None)
        join.finish()


class _Join:
    def __init__(self, second: Source, later: Iterator[Source]) -> None:
        self._second, self._later, self._rows = second, later, rows_of(second)
        self._vectors = self._payloads = 0
        # What an option picks in the second file takes the place of what the first has.
        self._compares_ids = second.file.options.id_column is None
        self._keeps_payloads = second.file.options.payload_columns is None

    def attached(self, source: Source) -> Source:
        second = self._second
        self._add_notes(source)
        source.chunks = partial(self._chunks, source, source.chunks)
        source.fields |= second.fields
        source.id_column = source.id_column if second.id_column is None else second.id_column
        source.payload_columns = list(
            dict.fromkeys(source.payload_columns * self._keeps_payloads + second.payload_columns)
        )
        return source

    def finish(self) -> None:
        self._payloads += sum(1 for _ in self._rows)
        if self._vectors != self._payloads:
            raise InvalidInput(
                f"The vectors number {self._vectors:,}, but the rows of {self._second.file.name} number "
                f"{self._payloads:,}. Give --payloads one row for each vector. Its header and empty rows do not "
                "count, and a single column has a header only if that is a usual name, such as id or label."
            )

    def _chunks(self, source: Source, own: Callable[[], Chunks]) -> Chunks:
        chunks = own()
        for chunk in chunks:
            rows = list(islice(self._rows, size := _size(chunk)))
            self._vectors, self._payloads = self._vectors + size, self._payloads + len(rows)
            if len(rows) < size:
                self._vectors += sum(map(_size, chunks))
                self._vectors += sum(_size(each) for later in self._later for each in later.chunks())
                self.finish()
            if isinstance(chunk, BadRow):
                yield chunk
                continue
            start = 0
            for stop in [*(at for at, row in enumerate(rows) if isinstance(row, BadRow)), size]:
                if start < stop:
                    yield self._merged(source, chunk, slice(start, stop), rows[start:stop])
                yield from rows[stop : stop + 1]
                start = stop + 1
        self._add_notes(source)

    def _add_notes(self, source: Source) -> None:
        for note in f"Joined row by row with {self._second.file.name}.", *self._second.file.notes:
            source.file.note(note)

    def _merged(self, source: Source, chunk: Chunk, part: slice, rows: list[Any]) -> Chunk:
        numbers, ids = chunk.numbers[part], chunk.ids and chunk.ids[part]
        if self._second.id_column is not None:
            for number, own, (id, _) in zip(numbers, ids or (), rows, strict=False):
                if self._compares_ids and key_of(own) != key_of(id):
                    raise source.file.invalid(
                        f"has the id {shown(own)} in row {number}, where {self._second.file.name} has "
                        f"{shown(id)}. Sort both alike, or take the second's ids with --id-column."
                    )
            ids = [id for id, _ in rows]
        own_payloads = chunk.payloads[part] if chunk.payloads and self._keeps_payloads else repeat(None)
        payloads = [
            {**(own or {}), **(more or {})} for own, (_, more) in zip(own_payloads, rows, strict=False)
        ]
        return Chunk(
            numbers,
            chunk.vectors[part],
            ids,
            payloads if any(payloads) else None,
            fields=fields_at(chunk.fields, part),
        )


def _size(chunk: Chunk | BadRow) -> int:
    return 1 if isinstance(chunk, BadRow) else len(chunk.numbers)


def rows_of(source: Source) -> Iterator[Any]:
    """An id and a payload, or a bad row."""
    for chunk in source.chunks():
        if isinstance(chunk, BadRow):
            yield chunk
        else:
            nothing = [None] * len(chunk.numbers)
            yield from zip(chunk.ids or nothing, chunk.payloads or nothing, strict=True)
