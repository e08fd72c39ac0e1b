"""What collections take and return. Attributes are named as in the REST answers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from annservice.core.arrays import Array
from annservice.core.results import Promise

Id = int | str
Payload = dict[str, Any]
Filter = dict[str, Any]
Info = dict[str, Any]
Vector = Any
"""Numbers; where the collection has a projection, also `{"indices", "values"}` or a SciPy sparse row.

As a query, `{"id": ...}` stands for the vector of a stored point.
"""
Vectors = Any
"""A matrix, or a sequence of `Vector`."""
FieldValues = Mapping[str, Any]
"""By the name of a field, its value for each point of a batch, or None where a point has none."""


_SHOWN_VALUES = 4


def _readable(record: Any) -> str:
    """Without the optional attributes that are None, and with only the start of a long vector."""
    parts = (
        f"{each.name}={_brief(value) if each.name in ('vector', 'fields') else repr(value)}"
        for each in fields(record)
        if (value := getattr(record, each.name)) is not None or each.default is not None
    )
    return f"{type(record).__name__}({', '.join(parts)})"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, list):
        return repr(value)
    if len(value) <= 2 * _SHOWN_VALUES:
        return f"[{', '.join(map(_brief, value))}]"
    return f"[{', '.join(map(_brief, value[:_SHOWN_VALUES]))}, ... {len(value) - _SHOWN_VALUES:,} more]"


@dataclass(slots=True)
class Hit:
    """One neighbour. `payload`, `vector` and `fields` are None unless the search asked for them.

    `score` is −`distance`, in fused hits and those of exact fields. `group` is the value of `group_by`'s key.
    """

    id: Id
    distance: float
    payload: Payload | None = None
    vector: list[float] | None = None
    score: float | None = None
    group: str | float | bool | None = None
    fields: dict[str, Any] | None = None

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        Hit.__init__(self, **state[1])

    __repr__ = _readable


@dataclass(slots=True)
class Answer:
    """The hits of one query, nearest first, and the promise that they keep.

    `more` says whether a further hit lies within the search's `radius`, and is None if it had none.
    No promise covers a fused or a diverse order. A `query` has `promises` instead, one for each search.
    """

    hits: list[Hit]
    promise: Promise | None
    explain: dict[str, Any] | None = None
    more: bool | None = None
    promises: list[Promise | None] | None = None

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        # A slot has no default of its own, so one that an older pickle lacks would stay unset.
        Answer.__init__(self, **state[1])

    def __iter__(self) -> Iterator[Hit]:
        return iter(self.hits)

    __repr__ = _readable


@dataclass(slots=True)
class Point:
    """A stored point. One written without a payload has an empty one.

    In a collection with further fields, `fields` has the point's value in each where it has one, except for text.
    In one that embeds, `embedded` names the fields whose value was made from the point's text.
    """

    id: Id
    vector: list[float] | None
    payload: Payload | None
    fields: dict[str, Any] | None = None
    embedded: list[str] | None = None

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        Point.__init__(self, **state[1])

    __repr__ = _readable


@dataclass(slots=True)
class Page:
    """One page of `scroll`. `cursor` fetches the next, and is None at the end."""

    points: list[Point]
    cursor: str | None


@dataclass(slots=True)
class Job:
    """Long work in the background. `state` is `running`, `done` or `failed`; `progress` runs from 0 to 1."""

    id: str
    state: str
    progress: float = 0.0
    error: dict[str, Any] | None = None
    result: dict[str, Any] | None = None


@dataclass(slots=True)
class Batch:
    """Consecutive rows of a bulk import or export.

    Without `ids`, rows are numbered on from the collection's highest integer id. `projected` marks vectors
    that have already been through the collection's projection. `skipped` numbers are left unused before
    the first row, so that ids stay row numbers when bad rows are left out.
    """

    vectors: Vectors
    ids: Sequence[Id] | Array | None = None
    payloads: Sequence[Payload | None] | None = None
    projected: bool = False
    skipped: int = 0
    fields: FieldValues | None = None

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        Batch.__init__(self, **state[1])
