"""What makes a row bad, whatever the format: an id or a value that a collection would refuse."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.metrics import COSINE, L2, METRICS, Metric
from annservice.core.options import DTYPE, MAX_ID
from annservice.core.projections import SparseRows
from annservice.core.scalars import shown
from annservice.core.vectors import unbounded
from annservice.model.ids import all_integers, check_id
from annservice.model.ragged import MultiInput, SparseInput


def rounding_of(definition: dict[str, Any]) -> str:
    """The dtype that a field's values must fit. With a projection, only their projections must."""
    return DTYPE.default if definition.get("projection") else definition.get("dtype", DTYPE.default)


def field_faults(values: Any, name: str, definition: dict[str, Any]) -> Iterator[tuple[int, str]]:
    metric = METRICS[definition.get("metric") or (L2 if definition["type"] == "dense" else COSINE).name]
    dtype = rounding_of(definition)
    if definition["type"] == "dense":
        yield from ((row, problem) for row, _, problem in vector_faults(values, metric, dtype))
        return
    input = MultiInput(name, definition["dim"], metric, dtype) if "dim" in definition else SparseInput(name)
    for row, value in enumerate(values):
        try:
            if value is not None:
                input.row(value, "The value")
        except (InvalidInput, TooLarge) as error:
            yield row, str(error)


def id_faults(ids: list[Any]) -> Iterator[tuple[int, str]]:
    if ids and not (all_integers(ids) and 0 <= min(ids) <= max(ids) <= MAX_ID):
        for row, id in enumerate(ids):
            try:
                check_id(id, "The id")
            except InvalidInput as error:
                yield row, "The id is missing." if id is None else str(error)


def vector_faults(
    vectors: Array | SparseRows | list[Any], metric: Metric, dtype: str
) -> Iterator[tuple[int, int | None, str]]:
    """The row, the position in it, and the problem. A list has None where a row has no vector."""
    if isinstance(vectors, list):
        if rows := [row for row, vector in enumerate(vectors) if vector is not None]:
            for at, position, problem in vector_faults(
                np.stack([vectors[row] for row in rows]), metric, dtype
            ):
                yield rows[at], position, problem
        return
    values = vectors.values if isinstance(vectors, SparseRows) else vectors
    if metric.is_binary:
        refused, wanted = (values != 0) & (values != 1), "0 or 1, which the hamming metric takes"
    elif dtype != DTYPE.default:
        with np.errstate(over="ignore"):
            refused = ~np.isfinite(values.astype(dtype))
        wanted = f"a finite number of magnitude at most {np.finfo(dtype).max:,.0f}, which {dtype} takes"
    elif (beyond := unbounded(values)) is not None:
        refused, wanted = beyond, "a finite number of magnitude at most 1e15"
    else:
        refused, wanted = np.zeros((0, 1), bool), ""
    if isinstance(vectors, SparseRows):
        if (entries := np.flatnonzero(refused)).size:
            for row, entry in zip(vectors.entry_rows()[entries].tolist(), entries, strict=True):
                yield row, int(vectors.indices[entry]), f"{shown(values[entry])} is not {wanted}."
    else:
        for row in np.flatnonzero(refused.any(axis=1)).tolist():
            position = int(refused[row].argmax())
            yield row, position, f"{shown(values[row, position])} is not {wanted}."
    if metric.normalizes:
        with np.errstate(over="ignore"):
            stored = values.astype(dtype, copy=False)
        if isinstance(vectors, SparseRows):
            has_direction = np.bincount(vectors.entry_rows()[stored != 0], minlength=len(vectors)) > 0
        else:
            has_direction = np.asarray(stored.any(axis=1))
        for row in np.flatnonzero(~has_direction).tolist():
            yield row, None, "The vector is zero, or rounds to it, and so has no cosine distance."
