"""A file as the queries of a collection, and the recall of their answers where the file knows the truth."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from annservice.bulk.joining import rows_of
from annservice.bulk.target import Target, check_dim
from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput
from annservice.core.metrics import METRICS
from annservice.core.projections.rows import slices_of
from annservice.formats import BadRow, ReadOptions, Source, open_vectors
from annservice.formats.fields import FIELDS, Definitions, FieldOptions
from annservice.formats.reading import File
from annservice.formats.tabular.field_values import to_value
from annservice.formats.tabular.names import UNNAMED, listed
from annservice.formats.tabular.paths import value_at
from annservice.formats.tabular.values import MISSING, BadCell
from annservice.model.columns import no_such_field
from annservice.model.records import Answer, Batch, Info
from annservice.model.requests import VECTOR

# Files hold distances as float32.
_TIE = 1 + 1e-6


def definitions_of(info: Info) -> Definitions:
    """Of all fields, `vector` included."""
    settings = info["settings"]
    own = {VECTOR: settings | {"type": "dense"}} if settings["dim"] else {}
    return own | (settings.get("fields") or {})


def field_of(info: Info, field: str | None) -> tuple[str, dict[str, Any]]:
    """The name and the definition of the field to search: by default `vector`, or else the only one."""
    known = definitions_of(info)
    if field is None and VECTOR not in known and len(known) > 1:
        raise InvalidInput(
            f"The collection has no field {VECTOR!r}. Pass --field with one of: {', '.join(known)}."
        )
    if (name := next(iter(known), VECTOR) if field is None else field) not in known:
        raise no_such_field(name, known)
    return name, known[name]


@contextmanager
def open_queries(file: File, options: ReadOptions, info: Info, field: str | None = None) -> Iterator[Source]:
    name, definition = field_of(info, field)
    if definition["type"] != "dense":
        # Such a query is read like a payload, and converted afterwards.
        columns = options.vector_column
        texts = {title: title for title in ([columns] if isinstance(columns, str) else (name, "query"))}
        options = replace(options, vector_column=None, payload_columns=columns, text_columns=None)
        with open_vectors(
            file, options, has_vectors=False, fields=FieldOptions(texts=texts), query_field=name
        ) as source:
            yield source
        return
    dim = definition["dim"]
    with open_vectors(file, options, query_dim=dim, query_field=None if name == VECTOR else name) as source:
        if source.metadata and name in source.metadata.projections:
            raise source.file.invalid(
                "holds projected vectors. Search with vectors from before the projection."
            )
        if source.rows == 0:
            raise source.file.no_vectors()
        check_dim(source, info["name"], dim, name)
        yield source


def query_blocks(
    source: Source, info: Info, rows: int, limit: int | None, field: str | None = None
) -> Iterator[Batch]:
    """At most `rows` queries at a time, and `limit` in all."""
    name, definition = field_of(info, field)
    if definition["type"] != "dense":
        queries = islice(_exact_queries(source, name, definition), limit)
        while block := list(islice(queries, rows)):
            ids = [id for id, _ in block]
            yield Batch([query for _, query in block], None if None in ids else ids)
        return
    target, done = Target(name, definition["dim"], definition["metric"], definition["projection"], None), 0
    for whole in source.batches(METRICS[target.metric]):
        for batch in target.shaped(whole):
            count = len(batch.vectors) if limit is None else min(len(batch.vectors), limit - done)
            for part in slices_of(count, rows):
                yield Batch(batch.vectors[part], None if batch.ids is None else batch.ids[part])
            if (done := done + count) == limit:
                return


def _exact_queries(source: Source, name: str, definition: dict[str, Any]) -> Iterator[tuple[Any, Any]]:
    """The id and the query of each row, for a sparse, multi or text field."""
    for number, row in enumerate(rows_of(source), 1):
        if isinstance(row, BadRow):
            raise InvalidInput(str(row))
        id, payload = row
        # Lines of text that are all distinct pass for ids.
        id, cell = (id, _query_in(source, payload, name, definition)) if payload else (None, id)
        try:
            if definition["type"] != "text":
                cell = to_value(cell, definition["type"], definition.get("dim", 0))
            elif isinstance(cell, int | float):
                cell = str(cell)
            if cell is None or not (source.payload_columns or source.id_column == UNNAMED):
                raise BadCell("It is empty.")
        except BadCell as error:
            fix = 'In JSON, give each as {"query": …}.'
            raise source.file.invalid(f"has a bad query, number {number}: {error} {fix}") from None
        yield id, cell


def _query_in(source: Source, payload: dict[str, Any], name: str, definition: dict[str, Any]) -> Any:
    if definition["type"] == "sparse" and {"indices", "values"} <= payload.keys():
        return {key: payload[key] for key in ("indices", "values")}
    if definition["type"] == "sparse" and all(map(str.isdigit, payload)):
        return payload
    if len(columns := source.payload_columns) == 1 and columns[0].lower() not in ("payload", FIELDS):
        paths = [columns, columns[0].split(".")]
    else:
        usual = ["query", "text" if definition["type"] == "text" else VECTOR]
        paths = [
            [FIELDS, name],
            [name],
            definition.get("source", name).split("."),
            *([each] for each in usual),
        ]
    for path in paths:
        if (cell := value_at(payload, path)) is not MISSING:
            return cell
    raise source.file.invalid(
        f"has a row with no query for {name!r} among {listed(payload)}. Name its column with --vector-column."
    )


@dataclass
class Recall:
    """A hit is right if it is among the k true neighbours, or ties with the last of them."""

    neighbors: Array
    radii: Array
    queries: int = 0
    right: int = 0

    @classmethod
    def of(cls, source: Source, info: Info, k: int) -> "Recall | None":
        """None, with a note that says why, if the file's neighbours are not this collection's."""
        if source.truth is None:
            return None
        points, neighbors, distances = source.truth()
        settings, metric = info["settings"], source.metadata and source.metadata.metric
        if points != info["count"] or metric not in (None, settings["metric"]):
            source.file.note(
                "Its true neighbours are for other points or another metric, so there is no recall."
            )
            return None
        if (k := min(k, points)) > neighbors.shape[1]:
            source.file.note(
                f"It lists {neighbors.shape[1]} true neighbours, so there is no recall at k={k}."
            )
            return None
        radii = np.full(len(neighbors), -np.inf)
        # Files differ on what a dot distance is, and a projection changes every distance.
        if distances is not None and metric and not METRICS[metric].is_signed and not settings["projection"]:
            radii = distances.reshape(neighbors.shape)[:, k - 1] * _TIE
            if METRICS[metric].is_binary and (distances % 1).any():
                radii = radii * source.dim
        return cls(neighbors[:, :k], radii)

    def add(self, answers: list[Answer]) -> None:
        """The answers to the next queries."""
        for answer in answers:
            true, radius = set(self.neighbors[self.queries].tolist()), self.radii[self.queries]
            self.right += sum(hit.id in true or bool(hit.distance <= radius) for hit in answer.hits)
            self.queries += 1

    @property
    def mean(self) -> float:
        return self.right / (self.queries * self.neighbors.shape[1])
