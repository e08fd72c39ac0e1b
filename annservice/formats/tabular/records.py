"""From the rows of any table to ids, vectors and payloads."""

import re
from collections.abc import Iterable, Iterator, Sequence

from annservice.formats.fields import width_of
from annservice.formats.inputs import Input
from annservice.formats.metadata import Metadata
from annservice.formats.source import BadRow, Chunk, Source
from annservice.formats.tabular.layout import Layout, find_layout
from annservice.formats.tabular.paths import value_at
from annservice.formats.tabular.payloads import Convert, Payloads
from annservice.formats.tabular.profiles import Column
from annservice.formats.tabular.rows import Parsed, Row, gathered, wrong_length
from annservice.formats.tabular.values import BadCell, is_absent, text_to_id, to_id, to_numbers
from annservice.formats.tabular.vectors import to_vector
from annservice.model.names import NAME

_FLOAT_ID = re.compile(r"\s*(?:\d{1,15}\.0)?\s*", re.ASCII)


class Table:
    """A table whose layout has been inferred from a sample. `untyped` and `sheet` are as in `Payloads`."""

    def __init__(
        self,
        file: Input,
        names: Sequence[str],
        sample: Sequence[Row],
        *,
        named: bool = True,
        untyped: bool = False,
        sheet: bool = False,
        decimal_mark: str = ".",
        recorded: Metadata | None = None,
    ) -> None:
        self._file, self._decimal_mark, self._recorded = file, decimal_mark, recorded
        cells = zip(names, zip(*(row.cells for row in sample), strict=False), strict=False)
        columns = [Column(at, (name,), column, decimal_mark) for at, (name, column) in enumerate(cells)]
        self.layout = layout = find_layout(file, columns, named, recorded)
        self.payloads = Payloads(file, layout, untyped, sheet)
        self.to_id = _id_converter(layout, untyped)
        self._places = [column.at for column in layout.vector]
        self._is_nested = any(column.path[1:] for column in layout.vector)

    def source(self, items: Iterator[Row | BadRow]) -> Source:
        layout = self.layout
        texts = {name: {"type": "text", "source": column.name} for name, column in layout.sources.items()}
        # An export's marks of embedded values are read like fields, but are none.
        fields = {name: each for name, each in layout.fields.items() if NAME.fullmatch(name)}
        return Source(
            self._file,
            layout.dim,
            lambda: self.chunks(items),
            metadata=self._recorded,
            id_column=layout.id.name if layout.id else None,
            vector_columns=[column.name for column in layout.vector],
            payload_columns=[column.name for column in layout.payload],
            fields={name: each.definition for name, each in fields.items()} | texts,
            field_columns={name: [c.name for c in each.columns] for name, each in fields.items()},
        )

    def chunks(self, items: Iterable[Row | BadRow]) -> Iterator[Chunk | BadRow]:
        layout = self.layout
        further = sum(width_of(each.definition) for each in layout.fields.values())
        return gathered(map(self.parse, items), layout.dim, layout.id is not None, further)

    def parse(self, row: Row | BadRow) -> Parsed | BadRow:
        if isinstance(row, BadRow):
            return row
        layout, cells = self.layout, row.cells
        if self._is_nested:
            parts = [value_at(cells[column.at], column.path[1:]) for column in layout.vector]
        else:
            parts = [cells[self._places[0]]] if layout.in_one_cell else [cells[at] for at in self._places]
        vector, values = None, {}
        try:
            if not (layout.may_lack_vector and parts and all(map(is_absent, parts))):
                vector = to_vector(parts[0]) if layout.in_one_cell else to_numbers(parts, self._decimal_mark)
                if len(vector) != layout.dim:
                    raise BadCell(wrong_length(len(vector), layout.dim))
        except BadCell as error:
            column = layout.vector[0 if layout.in_one_cell else error.position]
            return BadRow(self._file.name, row.number, column.name, str(error))
        for name, field in layout.fields.items():
            try:
                values[name] = field.value(cells)
            except BadCell as error:
                column = field.columns[error.position if field.columns[1:] else 0]
                return BadRow(self._file.name, row.number, column.name, str(error))
        try:
            payload = self.payloads.of(cells, row.rest)
        except BadCell as error:
            return BadRow(self._file.name, row.number, None, str(error))
        except RecursionError:
            return BadRow(self._file.name, row.number, None, "The payload is nested too deep.")
        return Parsed(
            row.number, row.size, vector, layout.id and self.to_id(cells[layout.id.at]), payload, values
        )


def _id_converter(layout: Layout, untyped: bool) -> Convert:
    if (column := layout.id) is None or not untyped:
        path = column.path[1:] if column else ()
        return (lambda cell: to_id(value_at(cell, path))) if path else to_id
    if column in layout.texts:
        return lambda cell: cell.strip() or None
    if all(_FLOAT_ID.fullmatch(cell) for cell in column.cells):
        # pandas writes integers so once a column has had a gap.
        return lambda cell: text_to_id(cell.strip().removesuffix(".0"))
    return text_to_id
