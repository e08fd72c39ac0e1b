"""Files into a collection: all their rows, or none."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from annservice.bulk.descriptions import FIELDS, SETTINGS
from annservice.bulk.filling import Filling
from annservice.bulk.joining import for_vectors, joined
from annservice.bulk.remote import upload
from annservice.bulk.target import Target, check_settings
from annservice.bulk.watching import Watcher
from annservice.core.errors import InvalidInput, NotFound
from annservice.core.metrics import METRICS
from annservice.core.projections import SparseRows
from annservice.core.scalars import check_flag
from annservice.formats import BadRow, ReadOptions, Source, open_vectors
from annservice.formats.fields import FieldOptions
from annservice.formats.reading import File, Named, regular_file
from annservice.formats.source import BadRowError
from annservice.formats.tabular.names import INDEX_NAME, listed
from annservice.model.interface import Database
from annservice.model.names import check_name
from annservice.model.records import Batch

MAX_LISTED_BAD_ROWS = 1000


def build(
    database: Database,
    name: str,
    files: File | Iterable[File],
    *,
    payloads: File | None = None,
    skip_bad_rows: bool = False,
    progress: Callable[[float], None] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Import files into a collection, which is created if need be, and optimize it.

    `options` are a collection's settings, such as `metric`, and the options for reading, such as `id_column`.
    `field=["NAME=COLUMN"]` and `text_field=["COLUMN"]` fill further fields, and `embed="COLUMN"` embeds a text.
    `payloads` is a further file, with the id and payload of each row. `progress` is given the share that is
    done. Returns a report: the `rows` read, how many of them `replaced` a point, how many were `skipped` and
    which `bad_rows`, the collection's `count`, and what was inferred about the `files`.
    """
    one = isinstance(files, str | os.PathLike) or hasattr(files, "read") or not isinstance(files, Iterable)
    each: list[Any] = [files] if one else list(files)  # type: ignore[arg-type]
    return Build(name, options, skip_bad_rows).run(database, each, Watcher(progress), payloads)


class Build:
    """A build whose options have been checked. It runs once."""

    def __init__(
        self, name: str, options: dict[str, Any], skip_bad_rows: bool, is_upload: bool = False
    ) -> None:
        self._name, self._is_upload = check_name(name), is_upload
        self._skips = check_flag("skip_bad_rows", skip_bad_rows)
        self._reading = ReadOptions.of({key: options[key] for key in options if key not in SETTINGS | FIELDS})
        self._filling = Filling(
            FieldOptions.of(options.get("field"), options.get("text_field"), options.get("embed")),
            options.get("language"),
        )
        self._settings = check_settings(
            {key: options[key] for key in SETTINGS if options.get(key) is not None}
        )
        self._watcher = Watcher()
        self._scratch: Path | None = None
        self._described: list[dict[str, Any]] = []
        self._bad_rows: list[str] = []
        self._rows = self._skipped = 0

    def run(
        self, database: Any, files: Sequence[File], watcher: Watcher, payloads: File | None = None
    ) -> dict[str, Any]:
        is_local = hasattr(database, "import_batches")
        self._watcher, self._scratch = watcher, database.scratch_folder() if is_local else None
        if not files:
            raise InvalidInput("files is empty. Pass at least one.")
        try:
            info = database.collection(self._name).info()
        except NotFound:
            info = None
        target = None if info is None else Target.existing(info, self._settings)
        if target is not None:
            self._expect_fields_of(target)
        with ExitStack() as resources:
            paths = [regular_file(file, self._scratch, resources) for file in files]
            sources = self._sources(paths, self._reading if payloads is None else for_vectors(self._reading))
            resources.enter_context(closing(sources))
            if payloads is not None:
                path, name = regular_file(payloads, self._scratch, resources)
                opener = partial(self._open, path, name, has_vectors=False)
                sources = resources.enter_context(closing(joined(sources, opener, self._reading)))
            first = next(sources)
            if target is None:
                if first.open_dim:
                    first.dim = max(
                        [first.dim, *(other.dim for other in self._sources(paths[1:], first.file.options))]
                    )
                self._filling.complete(first)
                target = Target.new(self._name, first, self._settings)
                self._expect_fields_of(target)
            self._admit(target, first)
            batches = self._batches(target, first, sources, [path.stat().st_size for path, _ in paths])
            if is_local:
                database.import_batches(self._name, batches, target.create)
            else:
                upload(database, target, first, batches, self._settings, watcher)
        collection = database.collection(self._name)
        if is_local:
            collection.optimize()
        count = collection.count()
        self._watcher.finished()
        return {
            "name": self._name,
            "rows": self._rows,
            "replaced": max(0, (info["count"] if info else 0) + self._rows - count),
            "skipped": self._skipped,
            "count": count,
            "bad_rows": self._bad_rows,
            "files": self._described,
        }

    def _expect_fields_of(self, target: Target) -> None:
        """In the files that are opened from now on."""
        self._filling.options = replace(
            self._filling.options, known=target.fields, dim=target.dim, known_embeds=target.embeds
        )

    def _sources(self, paths: Sequence[Named], options: ReadOptions) -> Generator[Source, None, None]:
        """Each file in turn, open only until the next is asked for."""
        for path, name in paths:
            with self._open(path, name, options) as source:
                yield source

    def _open(
        self, path: Path, name: str, options: ReadOptions, has_vectors: bool = True
    ) -> AbstractContextManager[Source]:
        return open_vectors(
            path,
            options,
            name=name,
            scratch=self._scratch,
            isolated=self._is_upload,
            has_vectors=has_vectors,
            fields=self._filling.options,
        )

    def _admit(self, target: Target, source: Source) -> None:
        self._filling.complete(source)
        target.admit(source)
        if self._described:
            first = self._described[0]
            if (first["id_column"] is None) != (source.id_column is None) and not self._may_count_on(source):
                raise self._ids_clash(source)
            columns = first["vector_columns"]
            if columns != source.vector_columns and sorted(columns) == sorted(source.vector_columns):
                raise source.file.invalid(
                    f"has the columns {listed(source.vector_columns)}, but {first['file']} has them in the "
                    f"order {listed(columns)}. Name them in order with --vector-column."
                )
        self._described.append(source.describe())
        self._watcher.opened(self._described[-1])

    def _may_count_on(self, source: Source) -> bool:
        """In the parts of one pandas frame, the index goes on with the row numbers of the first."""
        is_index = source.id_column is not None and bool(INDEX_NAME.fullmatch(source.id_column))
        return is_index and self._described[0]["id_column"] is None

    def _ids_clash(self, source: Source) -> InvalidInput:
        return source.file.invalid(
            f"and {self._described[0]['file']} do not both have ids, so row numbers could clash with "
            "them. Pass --id-column with a column or none, or build from them one after the other."
        )

    def _batches(
        self, target: Target, first: Source, others: Iterator[Source], sizes: list[int]
    ) -> Iterator[Batch]:
        done, total, accounted, share = 0, sum(sizes), 0, 0.0
        skip = self._skip if self._skips else None
        # The sources are read to their end, where a join compares its counts.
        for source, size in zip(chain([first], others), sizes, strict=True):
            if source is not first:
                self._admit(target, source)
            with _naming_the_way_out():
                for batch in source.batches(METRICS[target.metric], skip, target.dtype):
                    # Bad rows keep their numbers, so that the ids of the others still say where they stood.
                    batch.skipped += self._skipped - accounted
                    accounted = self._skipped
                    if batch.ids is not None and self._may_count_on(source):
                        start = self._rows + self._skipped
                        if list(batch.ids) != list(range(start, start + len(batch.ids))):
                            raise self._ids_clash(source)
                        batch.ids = None
                    self._rows += len(batch.vectors)
                    self._filling.count(batch)
                    if self._is_upload:
                        # A few bytes of sparse rows can stand for many on the server's disk. Spark's come dense.
                        value_bytes = 4 if isinstance(batch.vectors, SparseRows) else 1
                        source.file.check_expanded(
                            self._rows * target.stored_dim * value_bytes + self._filling.dense_values
                        )
                    reached, left = (done + size * source.progress) / total, len(batch.vectors)
                    for piece in target.shaped(batch):
                        yield piece
                        share = reached - (reached - share) * (1 - len(piece.vectors) / left)
                        left -= len(piece.vectors)
                        self._watcher.reading(source.file.name, share)
            self._filling.note_gaps(source)
            self._watcher.closed(source.describe())
            done += size
        if self._skipped and not self._rows:
            raise InvalidInput(f"Every row is bad, so nothing was imported. The first: {self._bad_rows[0]}")
        self._filling.check_texts()
        self._watcher.indexing()

    def _skip(self, row: BadRow) -> None:
        self._skipped += 1
        if len(self._bad_rows) < MAX_LISTED_BAD_ROWS:
            self._bad_rows.append(str(row))
        self._watcher.skipped(row)


@contextmanager
def _naming_the_way_out() -> Iterator[None]:
    try:
        yield
    except BadRowError as error:
        raise InvalidInput(f"{error} Nothing was imported. Mend the row, or pass --skip-bad-rows.") from None
