"""Every setting of an index and every option of a search, each declared once."""

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple, Self, TypedDict

import numpy as np

from annservice.core.concurrency.forking import cached_property
from annservice.core.declarations import (
    FLAG,
    Kind,
    Option,
    Options,
    checked,
    choice,
    declared,
    integer,
    number,
    refuse_others,
    required,
    switch,
    without,
)
from annservice.core.errors import InvalidInput
from annservice.core.metrics import L2, METRICS, Metric
from annservice.core.scalars import check_flag, check_number, shown

METHOD_NAMES = ("exact", "ladder", "tables", "cells", "graph")
MAX_DIM = 65_536
MAX_K = 16_384
MAX_ID = 2**63 - 1
MAX_REPLICAS = 16
MAX_BITS = 2048
MAX_KEY_LENGTH = 1024

_EPS = Option(
    number(0, 1e6)._replace(schema={"type": "number", "minimum": 0}),
    "Each hit is within 1 + ε of the true distance at its rank.",
    0.05,
)
_DELTA = Option(
    number(0, 1, below_high=True), "The chance that an answer breaks that promise. 0 is exact.", 0.01
)
_GUARANTEE = Option(
    choice(["proven", "calibrated"]), "`calibrated` is faster, for queries like its sample.", "proven"
)
_RECALL = Option(number(0, 1), "For `calibrated`: the mean recall to reach as well.", 0.99)
_METRIC = Option(
    choice(list(METRICS), METRICS.__getitem__), "Smaller distances are always nearer.", L2.name, False
)
DTYPE = Option(
    choice(["float32", "float16"]), "float16 rounds the stored vectors, which halves their size.", "float32"
)
_LADDER = Option(FLAG, "Whether to build the ladder and its tables.", True)
_ON_DISK = Option(FLAG, "Whether to keep only codes in memory, and read vectors as they are needed.", False)
_METHOD = Option(
    choice(["auto", *METHOD_NAMES]), "Forces a method. The promise holds for any.", "auto", False
)
_RADIUS = Option(
    Kind({"type": "number"}, check_number, float), "Only hits at most this far. k still caps them."
)


def _check_with_payload(name: str, value: object) -> bool | tuple[str, ...]:
    if not isinstance(value, list | tuple | str):
        return check_flag(name, value)
    if isinstance(value, str) or not all(isinstance(key, str) for key in value):
        raise InvalidInput(f'{name} is {shown(value)}. Pass true, false, or a list of keys such as ["year"].')
    return tuple(value)


WITH_PAYLOAD = Option(
    Kind({"anyOf": [FLAG.schema, {"type": "array", "items": {"type": "string"}}]}, _check_with_payload),
    "Whether to return payloads, or which of their keys, with dots for nesting.",
    True,
    nullable=False,
)


def check_key(name: str, key: object) -> str:
    """A payload's key that can be indexed."""
    if not isinstance(key, str) or not 0 < len(key) <= MAX_KEY_LENGTH or key.startswith("$"):
        raise InvalidInput(
            f"{name} is {shown(key)}. Pass a payload's key of 1 to {MAX_KEY_LENGTH:,} characters, "
            'such as "year".'
        )
    try:
        return key.encode().decode()
    except UnicodeEncodeError:
        raise InvalidInput(f"{name} is {shown(key)}. Pass valid Unicode.") from None


_GROUP_BY = Option(
    Kind({"type": "string"}, check_key), "A payload's key. k then counts its values, each with its best hits."
)
_GROUP_SIZE = Option(integer(1, MAX_K), "How many hits each group has.", 1, nullable=False)
_DIVERSITY = Option(number(0, 1), "From 0 to 1: how much to prefer hits that are unlike the earlier ones.")


class SearchOptions(NamedTuple):
    """Make them with `Settings.search`. `near` stops at the first hit within radius + ε|radius|."""

    k: Annotated[int, Option(integer(1, MAX_K), "How many hits.", 10, nullable=False)]
    eps: Annotated[float, _EPS]
    delta: Annotated[float, _DELTA]
    guarantee: Annotated[str, _GUARANTEE]
    recall: Annotated[float, _RECALL]
    method: Annotated[str, _METHOD]
    radius: Annotated[float | None, _RADIUS]
    with_payload: Annotated[bool | tuple[str, ...], WITH_PAYLOAD]
    with_vector: Annotated[bool, switch("Whether hits come with vectors.")]
    explain: Annotated[bool, switch("Whether the answer says how it was found.")]
    offset: Annotated[int, Option(integer(0, MAX_K - 1), "How many hits to skip first.", 0, nullable=False)]
    group_by: Annotated[str | None, _GROUP_BY]
    group_size: Annotated[int, _GROUP_SIZE]
    diversity: Annotated[float | None, _DIVERSITY]
    near: bool

    @property
    def candidates(self) -> int:
        """How many hits the answer is taken from. They count for the limits."""
        end = self.offset + self.k
        return end * self.group_size if self.diversity is None else max(100, 4 * end)


# The options that each call takes.
SEARCH = declared(SearchOptions)
ARRANGING = ("offset", "group_by", "group_size", "diversity")
NEAR = {
    **without(SEARCH, "k", *ARRANGING),
    "radius": required(_RADIUS.kind, "If a point is this near, there is a hit within radius + ε|radius|."),
}
INDEX_SEARCH = without(SEARCH, "with_payload", "with_vector", "explain", *ARRANGING)
INDEX_NEAR = {name: option for name, option in NEAR.items() if name in INDEX_SEARCH}
CALLS = {"search": SEARCH, "near": NEAR, "audit": without(INDEX_SEARCH, "radius")}


@dataclass(frozen=True)
class Settings:
    """Make them with `Settings.of`."""

    dim: Annotated[int, required(integer(1, MAX_DIM), "Values in a vector.")]
    metric: Annotated[Metric, _METRIC]
    eps: Annotated[float, _EPS]
    delta: Annotated[float, _DELTA]
    guarantee: Annotated[str, _GUARANTEE]
    recall: Annotated[float, _RECALL]
    graph: Annotated[bool, Option(FLAG, "Whether to build the graph, which about doubles the memory.")]
    replicas: Annotated[int, Option(integer(1, MAX_REPLICAS), "The ladder's codes for each point and rung.")]
    bits: Annotated[int, Option(integer(32, MAX_BITS), "The bits in each replica.")]
    seed: Annotated[int, Option(integer(0, 2**128 - 1), "For reproducible builds. It is never shown.")] = (
        field(repr=False)
    )
    dtype: Annotated[str, DTYPE]
    ladder: Annotated[bool, _LADDER]
    on_disk: Annotated[bool, _ON_DISK]

    @classmethod
    def of(cls, dim: int, metric: str = L2.name, **given: Any) -> Self:
        refuse_others(given, declared(cls))
        values = checked(declared(cls), {"dim": dim, "metric": metric, **given})
        _check_eps(values["eps"], values["metric"])
        if values["metric"].is_binary and values["dtype"] != DTYPE.default:
            raise InvalidInput(f"dtype is {values['dtype']!r}, but {metric} stores bits. Leave dtype out.")
        replicas, bits = _ladder_shape(values["dim"], values["metric"])
        graph = values["guarantee"] == "calibrated" and not values["on_disk"]
        chosen: dict[str, Any] = {
            "graph": graph,
            "replicas": replicas,
            "bits": bits,
            "seed": secrets.randbits(128),
        }
        return cls(**chosen | {name: value for name, value in values.items() if value is not None})

    @cached_property
    def usual_search(self) -> SearchOptions:
        return self.search()

    @property
    def layout(self) -> tuple[int, np.dtype[Any]]:
        """The columns and the dtype of stored vectors. Queries have the metric's own."""
        columns, dtype = self.metric.layout(self.dim)
        return columns, dtype if self.metric.is_binary else np.dtype(self.dtype)

    @property
    def keeps_on_disk(self) -> bool:
        """Bit vectors are no larger than their codes would be, so they stay in memory."""
        return self.on_disk and not self.metric.is_binary

    def record(self) -> dict[str, Any]:
        """The stored form, which `of` takes back."""
        return {name: getattr(self, name) for name in declared(Settings)} | {"metric": self.metric.name}

    def configured(self, given: Mapping[str, Any]) -> Self:
        """These settings with the given ones changed.

        Turning to `calibrated` in memory turns the graph on. Turning to `on_disk` turns it off, since it is larger
        than the vectors.
        """
        changed = replace(self, **checked(CONFIGURABLE, given, self))
        _check_eps(changed.eps, self.metric)
        before, after = (each.guarantee == "calibrated" and not each.on_disk for each in (self, changed))
        if given.get("graph") is None and (after > before or changed.on_disk > self.on_disk):
            return replace(changed, graph=after)
        return changed

    def search(self, call: Options = SEARCH, /, **given: Any) -> SearchOptions:
        """Check the options of one call, and fill the missing ones from these settings."""
        refuse_others(given, call)
        near = "k" not in call
        if near or given.get("radius") is not None:
            check_number("radius", given.get("radius"), -math.inf if self.metric.is_signed else 0.0)
        options = SearchOptions(**checked(SEARCH, {"k": 1, **given} if near else given, self), near=near)
        _check_eps(options.eps, self.metric)
        return _check_arrangement(options)


def exact_search(call: Options = SEARCH, /, **given: Any) -> SearchOptions:
    """Check the options of a call that has no settings, since its answers are exact whatever it asks for."""
    refuse_others(given, call)
    options = SearchOptions(**checked(SEARCH, given), near=False)
    return _check_arrangement(options._replace(eps=0.0, delta=0.0, guarantee="proven"))


def _check_arrangement(options: SearchOptions) -> SearchOptions:
    if options.group_by is None and options.group_size > 1:
        raise InvalidInput(f"group_size is {options.group_size:,}, but there is no group_by. Name a key.")
    if options.group_by is not None and options.diversity is not None:
        raise InvalidInput("group_by and diversity do not go together. Pass one of them.")
    if (end := options.offset + options.k) > MAX_K:
        raise InvalidInput(f"offset + k is {end:,}. Keep it to {MAX_K:,}, or use scroll to go further.")
    if options.candidates > MAX_K:
        factor = "group_size" if options.diversity is None else "the 4 candidates that diversity needs"
        raise InvalidInput(f"offset + k, times {factor}, is {options.candidates:,}. Keep it to {MAX_K:,}.")
    return options


CONFIGURABLE = without(declared(Settings), "dim", "metric", "replicas", "bits", "seed", "dtype")

# A collection has three settings more. Its projection is checked against `dim` and `metric`, where it is drawn.
_PROJECTION = {
    "type": "object",
    "properties": {"kind": {"type": "string"}, "dim": {"type": "integer", "minimum": 1}},
    "required": ["kind", "dim"],
}
AUDIT_SHARE = {
    "audit_share": Option(
        number(0, 1),
        "The share of searches to score exactly in the background. If on disk and proven, it is 0 unless given.",
        0.01,
    )
}
METADATA = {
    "metadata": Option(Kind({"type": "object"}), "Your own JSON object, kept whole with the collection.")
}
CONFIGURE = {**CONFIGURABLE, **AUDIT_SHARE, **METADATA}
CREATE = {
    **declared(Settings),
    "dim": required(integer(1, 1 << 24), "Values in a vector: up to 65,536, or 2²⁴ with a projection."),
    "projection": Option(Kind(_PROJECTION), "Store only this random projection. As a flag it is KIND:DIM."),
    **AUDIT_SHARE,
    **METADATA,
}


def _ladder_shape(dim: int, metric: Metric) -> tuple[int, int]:
    """Replicas, and bits in each. Distances crowd together in many dimensions, which takes more bits."""
    if metric.is_binary:
        return (2 if dim <= 512 else 4), 256
    return (4, 256) if dim <= 256 else (3, 512)


def _check_eps(eps: float, metric: Metric) -> None:
    if metric.is_signed and eps >= 1:
        raise InvalidInput(
            f"eps is {eps:g}, but {metric.name} distances can be negative. Pass an eps below 1."
        )


# The same names as keyword arguments, for editors and type checkers. Nothing reads these when it runs.


class PromiseKeywords(TypedDict, total=False):
    eps: float | None
    delta: float | None
    guarantee: str | None
    recall: float | None


class ConfigureKeywords(PromiseKeywords, total=False):
    graph: bool | None
    ladder: bool | None
    on_disk: bool | None
    audit_share: float | None
    metadata: dict[str, Any] | None


class SettingKeywords(PromiseKeywords, total=False):
    graph: bool | None
    replicas: int | None
    bits: int | None
    seed: int | None
    dtype: str | None
    ladder: bool | None


class CreateKeywords(SettingKeywords, ConfigureKeywords, total=False):
    projection: dict[str, Any] | None


class MethodKeywords(PromiseKeywords, total=False):
    method: str


class IndexSearchKeywords(MethodKeywords, total=False):
    radius: float | None


class AuditKeywords(MethodKeywords, total=False):
    field: str
    filter: dict[str, Any] | None


class NearKeywords(AuditKeywords, total=False):
    with_payload: bool | Sequence[str]
    with_vector: bool
    explain: bool


class SearchKeywords(NearKeywords, IndexSearchKeywords, total=False):
    offset: int
    group_by: str | None
    group_size: int
    diversity: float | None
