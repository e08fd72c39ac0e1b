"""A collection into a file."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from annservice.bulk.target import metadata_of
from annservice.core.errors import TooLarge
from annservice.formats import Metadata, write_vectors
from annservice.formats.fields import valued, width_of
from annservice.formats.metadata import written_dtype
from annservice.formats.registry import FilePath
from annservice.model.embedding import as_marks, embedded_column
from annservice.model.interface import Collection
from annservice.model.records import Batch

_PAGE_VALUES = 1 << 19
_PAGE_ROWS = 1000


def export(
    collection: Collection,
    path: FilePath,
    *,
    format: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> int:
    """Write every point to a file, whose name gives the format. Returns how many were written.

    Parquet and JSON Lines keep everything that `build` needs to make the collection again: ids, vectors,
    payloads, the settings, and all fields with their definitions. A format that holds only vectors leaves
    out the points that have none. `progress` is given the share that is done.
    """
    info = collection.info()
    metadata = metadata_of(info)
    local: Any = getattr(collection, "export_batches", None)

    def batches() -> Iterator[Batch]:
        done = 0
        for batch in local() if local else _pages(collection, metadata):
            if batch.vectors is None:
                batch.vectors = [None] * len(batch.payloads or ())
            yield batch
            done += len(batch.vectors)
            if progress:
                progress(done / max(done, info["count"], 1))

    return write_vectors(path, batches(), metadata, format)


def _column(values: list[Any], metric: str | None) -> Any:
    return [np.array(value, written_dtype(metric)) if isinstance(value, list) else value for value in values]


def _pages(collection: Collection, metadata: Metadata) -> Iterator[Batch]:
    fields = valued(metadata.fields)
    width = metadata.width + sum(map(width_of, fields.values()))
    limit, cursor = max(1, min(_PAGE_ROWS, _PAGE_VALUES // max(1, width))), None
    while True:
        try:
            page = collection.scroll(limit=limit, cursor=cursor)
        except TooLarge:
            # Sparse and multi values differ widely in size.
            if not (limit := limit // 2):
                raise
            continue
        points = page.points
        vectors = _column([point.vector for point in points], metadata.metric)
        values = {
            name: _column([(point.fields or {}).get(name) for point in points], each.get("metric"))
            for name, each in fields.items()
        }
        for name in metadata.embeds:
            values[embedded_column(name)] = as_marks(name in (point.embedded or ()) for point in points)
        vectors = vectors if any(each is None for each in vectors) else np.array(vectors)
        yield Batch(
            vectors, [point.id for point in points], [point.payload for point in points], fields=values
        )
        if (cursor := page.cursor) is None:
            return
