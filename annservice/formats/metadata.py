"""What an export records about its collection, so that a build from it makes the same one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from annservice.core.errors import InvalidInput
from annservice.core.metrics import L2, METRICS
from annservice.core.options import MAX_DIM
from annservice.core.scalars import check_choice, check_integer, shown
from annservice.formats.fields import TYPES, Definitions, marks_of, valued
from annservice.formats.options import MAX_COLUMNS
from annservice.model.embedding import Embed
from annservice.model.names import check_name
from annservice.model.requests import MAX_FIELDS, VECTOR

KEY = "annservice"
# A file with fields has version 2, so that a release that would lose them refuses it.
_VERSIONS = (1, 2)


@dataclass(frozen=True)
class Metadata:
    """With a `projection` (kind, dim and id), the vectors have been through it, and `dim` is its input's.

    `fields` defines the further fields, whose projections mean the same. With them, a `dim` of 0 is no `vector`.
    `settings` are the other arguments of `create_collection`, such as `dtype` and `metadata`.
    """

    dim: int
    metric: str | None = None
    projection: dict[str, Any] | None = None
    fields: Definitions | None = None
    settings: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def projections(self) -> dict[str, dict[str, Any]]:
        """By field, those that the values have been through."""
        further = {name: each.get("projection") for name, each in (self.fields or {}).items()}
        return {name: each for name, each in {VECTOR: self.projection, **further}.items() if each}

    @property
    def embeds(self) -> Definitions:
        """By field, the setting `embed` of those that have it."""
        described = {VECTOR: self.settings, **(self.fields or {})}
        return {name: each["embed"] for name, each in described.items() if each.get("embed")}

    @property
    def columns(self) -> Definitions:
        """What each point's `fields` may hold."""
        return valued(self.fields) | marks_of(self.embeds)

    @property
    def dtype(self) -> np.dtype[Any]:
        return written_dtype(self.metric)

    @property
    def width(self) -> int:
        """How many values each vector has in the file."""
        return self.projection["dim"] if self.projection else self.dim

    def to_json(self) -> dict[str, Any]:
        record = {"version": 1, "dim": self.dim or None, "metric": self.metric, "projection": self.projection}
        further = {} if self.fields is None else {"version": 2, "fields": self.fields}
        return record | further | ({"settings": self.settings} if self.settings else {})

    @classmethod
    def from_json(cls, document: Any, file: str) -> "Metadata":
        name = f"{file}: {KEY}"
        if not isinstance(document, dict) or document.get("version") not in _VERSIONS:
            raise InvalidInput(
                f"{name} is {shown(document)}, not a record of version 1 or 2. "
                "Read the file with the annservice that wrote it, or a later one."
            )
        if not isinstance(settings := document.get("settings", {}), dict):
            raise InvalidInput(f"{name}.settings is {shown(settings)}. Export the file again.")
        _check_embed(settings, f"{name}.settings")
        if (fields := document.get("fields")) is not None:
            _check_fields(fields, f"{name}.fields")
            if document.get("dim") is None:
                return cls(0, fields=fields, settings=settings)
        _check_vectors(document, name)
        return cls(document["dim"], document.get("metric"), document.get("projection"), fields, settings)


def written_dtype(metric: str | None) -> np.dtype[Any]:
    return METRICS.get(metric or "", L2).written_dtype


def _check_vectors(record: dict[str, Any], name: str) -> None:
    check_integer(f"{name}.dim", record.get("dim"), 1, MAX_COLUMNS)
    if record.get("metric") is not None:
        check_choice(f"{name}.metric", record["metric"], list(METRICS))
    if (projection := record.get("projection")) is not None:
        if not isinstance(projection, dict) or set(projection) != {"kind", "dim", "id"}:
            raise InvalidInput(f"{name}.projection is {shown(projection)}. Export the file again.")
        check_integer(f"{name}.projection.dim", projection["dim"], 1, MAX_DIM)


def _check_embed(settings: dict[str, Any], name: str) -> None:
    if (embed := settings.get("embed")) is not None and Embed.of(embed, "")._asdict() != embed:
        raise InvalidInput(f"{name}.embed is {shown(embed)}. Export the file again.")


def _check_fields(fields: Any, name: str) -> None:
    """As far as reading relies on them. The collection checks the rest."""
    is_object = isinstance(fields, dict) and len(fields) <= MAX_FIELDS and VECTOR not in fields
    if not is_object or not all(isinstance(each, dict) for each in fields.values()):
        raise InvalidInput(f"{name} is {shown(fields)}. Export the file again.")
    for key, each in fields.items():
        place = f"{name}.{check_name(key, 'field')}"
        _check_embed(each, place)
        if check_choice(f"{place}.type", each.get("type"), [*TYPES, "text"]) in ("dense", "multi"):
            _check_vectors(each, place)
        elif each.keys() & {"dim", "metric", "projection"} or not isinstance(each.get("source", ""), str):
            raise InvalidInput(f"{place} is {shown(each)}. Export the file again.")
