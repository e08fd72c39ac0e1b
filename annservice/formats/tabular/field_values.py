"""A field's value in one cell, and the type of field that a column calls for."""

import re
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import orjson

from annservice.core.arrays import Array
from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.tabular.profiles import Column
from annservice.formats.tabular.values import MISSING, BadCell, is_absent, payload_literal, to_numbers
from annservice.formats.tabular.vectors import to_vector, vector_length

_SAMPLE = 64
_NESTED = re.compile(r"(?:\w+\()?[\[{]\s*(?:\w+\()?[\[{]")
_INNERMOST = re.compile(r"[\[{][^][{}]*[\]}]")
_INDEX = re.compile(r"\d{1,10}", re.ASCII)


class FlatMatrix(list[Any]):
    """A cell of Arrow's tensors with two axes. It is one vector, unless a field may take it row by row."""

    def __init__(self, values: list[Any], shape: list[int], permutation: list[int] | None) -> None:
        super().__init__(values)
        self._shape, self._permutation = shape, permutation or [0, 1]

    def rows(self) -> list[list[Any]]:
        return np.reshape(self, self._shape).transpose(self._permutation).tolist()


def to_value(cell: Any, type: str, dim: int) -> Any:
    """As `upsert` takes it, or None for an empty cell. Vectors have `dim` values.

    >>> to_value("{7: 0.5}", "sparse", 0), to_value("[[1. 2.]\\n [3. 4.]]", "multi", 2).tolist()
    ({'indices': [7], 'values': [0.5]}, [[1.0, 2.0], [3.0, 4.0]])
    """
    if is_absent(cell):
        return None
    if type == "dense":
        return _dense(cell, dim)
    return _sparse(_parsed(cell)) if type == "sparse" else _multi(_parsed(cell), dim)


def definition_of(file: Input, name: str, column: Column, type: str | None) -> dict[str, Any]:
    """The type and size that most of the column's first values have."""
    cells = [_parsed(cell) for cell in column.present[:_SAMPLE]]
    shapes = Counter(shape for cell in cells if (shape := _shape(cell)) and type in (None, shape[0]))
    if type == "sparse":
        return {"type": type}
    if type == "dense":
        return {"type": type, "dim": column.dim} if column.dim else _refuse(file, name, column)
    if not shapes or 2 * shapes.total() < len(cells):
        return _refuse(file, name, column)
    found, dim = max(shapes, key=shapes.__getitem__)
    if type is None and found == "multi" and (other := _other_reading(cells)):
        readings = {f"{name}:{each}={column.name}": f"as a {each} field" for each in (found, other)}
        file.the_one(shown(column.name), "--field", readings)
    return {"type": found} | ({"dim": dim} if dim else {})


def _refuse(file: Input, name: str, column: Column) -> Any:
    if not column.present:
        raise file.invalid(
            f"has no value in the first rows of {shown(column.name)} to tell the type and size of the field "
            f"{name!r} from. Move a row with one up, or create the collection first."
        )
    raise file.invalid(
        f"has {shown(column.present[0])} in {shown(column.name)}, but --field takes vectors, lists of vectors, "
        'or sparse ones such as {"indices": [7], "values": [0.5]}. For words, pass --text-field.'
    )


def _shape(cell: Any) -> tuple[str, int] | None:
    with suppress(BadCell):
        if isinstance(cell, dict) and cell.get("type") != 1:
            _sparse(cell)
            return "sparse", 0
    if isinstance(cell, list) and cell and (length := vector_length(cell[0])):
        return "multi", length
    return ("dense", length) if (length := vector_length(cell, expected=True)) else None


def _other_reading(cells: list[Any]) -> str | None:
    """Lists of lists may also be one wrapped vector each, or pairs of an index and a weight."""
    lists = [cell for cell in cells if isinstance(cell, list)]
    if all(len(cell) == 1 for cell in lists):
        return "dense"
    rows = [row for cell in lists for row in cell]
    are_pairs = all(_is_pair(row) and row[0] >= 0 and row[0] % 1 == 0 for row in rows)
    return "sparse" if are_pairs and any(row[1] % 1 for row in rows) and max(rows)[0] > 1 else None


def _is_pair(row: Any) -> bool:
    return isinstance(row, list) and len(row) == 2 and all(isinstance(x, int | float) for x in row)


def _parsed(cell: Any) -> Any:
    """A matrix, or text that spells an object or a list of lists, as that."""
    if isinstance(cell, FlatMatrix):
        return cell.rows()
    if not isinstance(cell, str) or not (text := cell.strip()).startswith(("[", "{", "array(", "tensor(")):
        return cell
    with suppress(orjson.JSONDecodeError):
        return orjson.loads(text)
    if _NESTED.match(text):
        is_whole = text.count("[") == text.count("]") and text.count("{") == text.count("}")
        return _INNERMOST.findall(text) if is_whole and "..." not in text else cell
    if (":" in text or text.startswith("[(")) and (value := payload_literal(text)) is not MISSING:
        return value
    return cell


def _dense(cell: Any, dim: int) -> Array:
    if len(vector := to_vector(cell)) != dim:
        raise BadCell(f"The vector has {len(vector):,} values, but the field's have {dim:,}.")
    return np.frombuffer(vector, np.float32)


def _multi(cell: Any, dim: int) -> Array | None:
    if isinstance(cell, list) and not any(isinstance(each, int | float) for each in cell[:1]):
        return np.stack([_dense(each, dim) for each in cell]) if cell else None
    # REST's form is the base64 of all the vectors.
    if (
        isinstance(cell, str)
        and " " not in cell
        and "," not in cell
        and not len(flat := to_vector(cell)) % dim
    ):
        return np.frombuffer(flat, np.float32).reshape(-1, dim)
    raise BadCell(f"{shown(cell)} is not a list of whole vectors with {dim:,} values each.")


def _sparse(cell: Any) -> dict[str, list[Any]]:
    indices = values = None
    if isinstance(cell, list) and all(map(_is_pair, cell)):
        indices, values = [int(i) if i % 1 == 0 else i for i, _ in cell], [value for _, value in cell]
    elif isinstance(cell, dict) and all(_INDEX.fullmatch(str(key)) for key in cell):
        # A table gives each object the keys of all the others, with nulls.
        entries = {key: value for key, value in cell.items() if value is not None}
        indices, values = list(map(int, entries)), list(entries.values())
    elif isinstance(cell, dict) and cell.keys() <= {"indices", "values", "size", "type"}:
        indices, values = cell.get("indices"), cell.get("values")
    if not (isinstance(indices, list) and isinstance(values, list)):
        raise BadCell(f'{shown(cell)} is not a sparse vector, such as {{"indices": [7], "values": [0.5]}}.')
    return {"indices": indices, "values": to_numbers(values).tolist()}
