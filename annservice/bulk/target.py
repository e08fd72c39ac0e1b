"""The collection that a build fills: the one that exists, or the one that the first file calls for."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import orjson

from annservice.core.arrays import row_slices
from annservice.core.declarations import declared
from annservice.core.errors import Conflict, InvalidInput
from annservice.core.metrics import COSINE, DOT, L2, METRICS
from annservice.core.options import DTYPE, MAX_DIM, Settings
from annservice.core.projections import SparseRows
from annservice.core.projections.rows import slices_of
from annservice.core.scalars import shown
from annservice.formats import Metadata, Source
from annservice.formats.faults import rounding_of
from annservice.formats.fields import Definitions, marks_of
from annservice.formats.source import fields_at
from annservice.formats.tabular.names import listed, may_hold
from annservice.model.embedding import source_of
from annservice.model.payloads import encode_metadata
from annservice.model.records import Batch, Info
from annservice.model.requests import VECTOR

_OF_THE_COLLECTION = ("seed", "metadata")
_SHAPE = ("dim", "metric", "projection", "fields")
_ROWS_TO_EMBED = 256


@dataclass(frozen=True)
class Target:
    """`create` holds the arguments of `create_collection`, and is None if the collection exists.

    `fields` defines the further fields. With them, a `dim` of 0 says that there is no `vector`.
    `dtype` is what the values of `vector` must fit, and `embed` is its setting of that name.
    """

    name: str
    dim: int
    metric: str
    projection: dict[str, Any] | None
    create: dict[str, Any] | None
    fields: Definitions | None = None
    dtype: str = DTYPE.default
    embed: dict[str, Any] | None = None

    @classmethod
    def existing(cls, info: Info, asked: dict[str, Any]) -> "Target":
        name, settings = info["name"], info["settings"]
        holders = [settings] if settings["dim"] else list(settings["fields"].values())
        for setting, value in asked.items():
            present = [each[setting] for each in holders if setting in each] or [None]
            # Like `create_collection`, this lets the metadata differ, and the seed, which nobody can look up.
            if setting not in _OF_THE_COLLECTION and value not in present:
                raise Conflict(
                    f"Collection {name!r} exists with {setting}={present[0]!r}, not {shown(value)}. "
                    f"Leave out --{setting.replace('_', '-')}, choose another name, or drop it first."
                )
        own = metadata_of(info)
        metric, dtype, embed = own.metric or L2.name, rounding_of(settings), own.embeds.get(VECTOR)
        return cls(name, own.dim, metric, own.projection, None, own.fields, dtype, embed)

    @classmethod
    def new(cls, name: str, first: Source, asked: dict[str, Any]) -> "Target":
        file, recorded = first.file, first.metadata
        dim, projection = first.dim, asked.get("projection")
        fields = _new_fields(first, asked)
        settings = _overridden(recorded.settings if recorded else {}, asked)
        if embedding := first.fields.get(VECTOR):
            if asked.get("metric", embedding["metric"]) != embedding["metric"]:
                raise InvalidInput(f"With --embed, the metric is {embedding['metric']}. Leave out --metric.")
            dim, settings["embed"] = embedding["dim"], embedding["embed"]
            asked = asked | {"metric": embedding["metric"]}
        if not dim:
            _check_taken(first, asked, fields or {})
            create = {key: value for key, value in settings.items() if key in _OF_THE_COLLECTION}
            return cls(name, 0, L2.name, None, create | {"fields": fields}, fields)
        if recorded and recorded.projection:
            if projection not in (None, {key: recorded.projection[key] for key in ("kind", "dim")}):
                raise file.invalid("holds vectors that are projected already. Leave out --projection.")
            dim, projection = recorded.dim, recorded.projection
        if first.foreign_metric and "metric" not in asked:
            raise file.invalid(
                f"is meant for the distance {shown(first.foreign_metric)}. "
                f"Pass --metric with one of: {', '.join(METRICS)}."
            )
        if dim > MAX_DIM and projection is None:
            raise file.invalid(
                f"has {dim:,} dimensions, but a collection stores at most {MAX_DIM:,}. "
                f"Pass one such as --projection {'countsketch' if first.sparse else 'fjlt'}:512."
            )
        metric = asked.get("metric", recorded and recorded.metric) or L2.name
        create = settings | {"dim": dim, "metric": metric, "projection": projection, "fields": fields}
        return cls(name, dim, metric, projection, create, fields, rounding_of(create), create.get("embed"))

    @property
    def embeds(self) -> Definitions:
        return Metadata(self.dim, fields=self.fields, settings={"embed": self.embed}).embeds

    @property
    def stored_dim(self) -> int:
        return self.projection["dim"] if self.projection else self.dim

    def admit(self, source: Source) -> None:
        """Refuse a file that does not fit."""
        file, recorded = source.file, source.metadata
        self._admit_embeds(source)
        self._admit_fields(source)
        if projected := recorded.projections if recorded else {}:
            own = Metadata(self.dim, self.metric, self.projection, self.fields).projections
            filled = [*_further(source), *[VECTOR] * bool(source.dim)]
            if any(projected.get(name) != own.get(name) for name in filled):
                raise file.invalid(
                    f"holds vectors from a projection that collection {self.name!r} does not have. "
                    "Build a new collection from it."
                )
        if not source.dim:
            # Whole points are replaced, so an overlooked column would take their vectors away.
            key = self.embed and self.embed["source"]
            has_texts = key and may_hold(source.payload_columns, key)
            if self.dim and not (recorded or has_texts) and file.options.vector_column is None:
                raise file.invalid(
                    f"has no column of vectors{f' and no {key!r}' if key else ''}, "
                    f"but collection {self.name!r} has dim={self.dim}. "
                    "Pass --vector-column with one, or with none for points without a vector."
                )
        elif not self.dim:
            raise file.invalid(
                f"has vectors in {listed(source.vector_columns) or 'its rows'}, but collection {self.name!r} has "
                f"no field {VECTOR!r}. Pass --field NAME=COLUMN, or --vector-column none."
            )
        elif VECTOR not in projected:
            check_dim(source, self.name, self.dim)
        if self.dim and recorded and recorded.metric not in (None, self.metric):
            file.note(f"It is meant for the {recorded.metric} metric, but the collection's is {self.metric}.")

    def _admit_embeds(self, source: Source) -> None:
        """The vectors of one text must not pass for those of another."""
        own, recorded = self.embeds, source.metadata.embeds if source.metadata else {}
        asked = {name: each["embed"] for name, each in source.fields.items() if each.get("embed")}
        for name, embed in ({name: recorded[name] for name in recorded.keys() & own} | asked).items():
            if own.get(name) != embed:
                present = repr(own[name]["source"]) if name in own else "nothing"
                raise Conflict(
                    f"The field {name!r} of collection {self.name!r} embeds {present}, but {source.file.name} "
                    f"calls for {shown(embed['source'])}. Check --embed, or build a new collection."
                )

    def _admit_fields(self, source: Source) -> None:
        """The values are then checked as the collection's fields would check them."""
        own = self.fields or {}
        for name, found in _further(source).items():
            if name not in own:
                raise Conflict(
                    f"Collection {self.name!r} has no field {name!r}. Its further fields are: "
                    f"{listed(own) or 'none'}. Name one of those, add it with add_field, or build a new collection."
                )
            for setting in ("type", "dim", "source", "language"):
                if setting in found and own[name].get(setting) != found[setting]:
                    raise Conflict(
                        f"The field {name!r} of collection {self.name!r} has {setting}={own[name].get(setting)!r}, "
                        f"but {source.file.name} calls for {shown(found[setting])}. "
                        "Check the flags, or build a new collection."
                    )
            source.fields[name] = own[name]
        for name in (name for name in own if name not in source.fields):
            if (key := source_of(own[name])) and not may_hold(source.payload_columns, key):
                source.file.note(f"It has no column {key!r}, so the field {name!r} finds none of its points.")
            elif not key and name in source.payload_columns:
                source.file.note(f"{name!r} goes into the payload. To fill that field, pass --field {name}.")

    def shaped(self, batch: Batch) -> Iterator[Batch]:
        """In pieces that stay small as they are stored, or are soon embedded. Only a projection takes sparse rows."""
        rows, embeds = batch.vectors, self.embeds
        if isinstance(rows, np.ndarray) and not rows.size:
            rows = [None] * len(rows)  # A file without vectors gives vectors of no values.
        parts = (
            row_slices(len(rows), 4 * self.stored_dim) if isinstance(rows, SparseRows) else [slice(0, None)]
        )
        wanted = {*(self.fields or ()), *marks_of(embeds)}
        fields = {name: values for name, values in (batch.fields or {}).items() if name in wanted}
        for part in slices_of(len(rows), _ROWS_TO_EMBED) if embeds else parts:
            is_ready = self.projection or not isinstance(rows, SparseRows)
            yield replace(
                batch,
                vectors=rows[part] if is_ready else rows[part].to_dense(np.float32),
                ids=None if batch.ids is None else batch.ids[part],
                payloads=batch.payloads and batch.payloads[part],
                fields=fields_at(fields, part),
                skipped=0 if part.start else batch.skipped,
            )


def metadata_of(info: Info) -> Metadata:
    """A collection's definition as an export records it, with the id of each projection."""

    def with_id(settings: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
        projection = settings.get("projection")
        return settings | ({"projection": projection | {"id": state["projection_id"]}} if projection else {})

    own = with_id(info["settings"], info)
    fields = own.get("fields") and {
        name: with_id(each, info["fields"][name]) for name, each in own["fields"].items()
    }
    others = own | {"metadata": info.get("metadata") or None}
    settings = {key: value for key, value in others.items() if key not in _SHAPE and value is not None}
    return Metadata(own["dim"] or 0, own["metric"], own["projection"], fields, settings)


def _further(source: Source) -> Definitions:
    return {name: each for name, each in source.fields.items() if name != VECTOR}


def _new_fields(first: Source, asked: dict[str, Any]) -> Definitions | None:
    """Each takes those of the build's settings that it has, but one that an export defined keeps its metric."""
    if not first.fields and (first.metadata is None or first.metadata.fields is None):
        return None
    dense = {key: value for key, value in asked.items() if key not in (*_OF_THE_COLLECTION, "projection")}
    metric = METRICS[asked.get("metric", L2.name)]
    if metric.is_binary and first.dim:
        dense = {}

    def defined(field: dict[str, Any]) -> dict[str, Any]:
        taken = dense.keys() if field["type"] == "dense" else set()
        if field["type"] == "multi":
            taken = {"dtype", "metric"} if metric in (COSINE, DOT) else {"dtype"}
        if field.get("metric"):
            taken = taken - ({"metric", "dtype"} if METRICS[field["metric"]].is_binary else {"metric"})
        return _overridden(field, {key: value for key, value in dense.items() if key in taken})

    return {name: defined(field) for name, field in _further(first).items()}


def _overridden(recorded: dict[str, Any], asked: dict[str, Any]) -> dict[str, Any]:
    """The defaults of `graph` and `audit_share` follow two other settings, so they are chosen anew with those."""
    changes = any(asked.get(key) not in (None, recorded.get(key)) for key in ("guarantee", "on_disk"))
    stale = ("graph", "audit_share") if changes else ()
    return {key: value for key, value in recorded.items() if key not in stale} | asked


def _check_taken(first: Source, asked: dict[str, Any], fields: Definitions) -> None:
    """Where there is no `vector`, a setting that no other field has taken would be lost."""
    for key, value in asked.items():
        if key not in _OF_THE_COLLECTION and not any(each.get(key) == value for each in fields.values()):
            raise first.file.invalid(
                f"has no vectors that --{key.replace('_', '-')} could apply to. "
                "Leave it out, or name their column with --vector-column."
            )


def check_dim(source: Source, name: str, dim: int, field: str = VECTOR) -> None:
    """Refuse vectors of another dimension than the field's. A file that leaves its own open takes that one."""
    if source.open_dim:
        source.dim = dim
    if source.dim != dim:
        columns = f", in {listed(source.vector_columns)}" if source.vector_columns else ""
        fix = "Check --vector-column" if columns else "Check the file"
        owner = f"collection {name!r}" if field == VECTOR else f"the field {field!r}"
        raise source.file.invalid(
            f"has vectors of {source.dim:,} values{columns}, but {owner} has dim={dim}. "
            f"{fix}, or use another collection."
        )


def check_settings(asked: dict[str, Any]) -> dict[str, Any]:
    """Check what can be checked before any file is read."""
    Settings.of(1, **{name: value for name, value in asked.items() if name in declared(Settings)})
    if isinstance(text := asked.get("metadata"), str):
        # Text that is not JSON stays text, and is refused as no object.
        with suppress(orjson.JSONDecodeError):
            asked = asked | {"metadata": orjson.loads(text)}
    encode_metadata(asked)
    return asked | ({"projection": parse_projection(asked["projection"])} if "projection" in asked else {})


def parse_projection(value: object) -> dict[str, Any]:
    """A projection as a setting, from itself or from text.

    >>> parse_projection("countsketch:512")
    {'kind': 'countsketch', 'dim': 512}
    """
    if isinstance(value, dict) and isinstance(value.get("dim"), int) and value["dim"] > 0:
        return value
    kind, _, dim = str(value).partition(":")
    if not (dim.isascii() and dim.isdigit() and len(dim) < 10 and int(dim)):
        raise InvalidInput(
            f"projection is {shown(value)}. Pass a kind and a dimension, as in countsketch:512."
        )
    return {"kind": kind, "dim": int(dim)}
