"""What a collection is asked, once it has been checked. Python's arguments and REST's bodies both become these."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import orjson

from annservice.core.declarations import Kind, Option, integer, required, switch
from annservice.core.errors import InvalidInput
from annservice.core.options import MAX_ID, WITH_PAYLOAD, check_key
from annservice.model.conditions import EVERYTHING
from annservice.model.filters import ParsedFilter, parse_filter
from annservice.model.ids import MAX_ID_BYTES, check_ids
from annservice.model.payloads import check_keys, encode_payload
from annservice.model.records import Id, Payload

MAX_HITS = 1_000_000
MAX_FIELDS = 16
VECTOR = "vector"
"""The field that a collection's `dim` and `metric` describe."""

_EVERYTHING = ParsedFilter(EVERYTHING, set())
_CHANGES_ALL = 'change every point. To do that, pass {"$not": {"$id": []}}.'
_OBJECT = {"type": "object"}
# Readers of JSON take bounds as floats, which hold 2⁶³ exactly but not 2⁶³ − 1.
ID_SCHEMA = {
    "anyOf": [
        {"type": "integer", "minimum": 0, "exclusiveMaximum": MAX_ID + 1},
        {"type": "string", "minLength": 1, "maxLength": MAX_ID_BYTES},
    ]
}
_IDS = Kind({"type": "array", "items": ID_SCHEMA}, lambda _, ids: check_ids(ids))
_LIMIT = integer(1, MAX_HITS)._replace(schema={"type": "integer", "minimum": 1})
_KEYS = Kind({"type": "array", "items": {"type": "string"}}, lambda _, keys: set(check_keys(keys)))
_WRITE_FILTER = Kind(_OBJECT, lambda _, filter: parse_filter(filter, writes=True) or _EVERYTHING)
FILTER = Option(
    Kind(_OBJECT, lambda _, filter: parse_filter(filter)),
    'Only matching points count, as in `{"year": {"$gte": 2000}}`.',
)
WHERE = Option(
    Kind(_OBJECT, lambda name, filter: parse_filter(filter, writes=True, name=name)),
    "A point that exists is replaced only if it matches this filter. The others are inserted.",
)
_ChosenIds = Annotated[list[Id] | None, Option(_IDS, "Pass either these or a filter that is not empty.")]
_ChosenFilter = Annotated[ParsedFilter | None, FILTER._replace(kind=_WRITE_FILTER)]
_WithPayload = Annotated[bool | tuple[str, ...], WITH_PAYLOAD]


class Order(NamedTuple):
    key: str
    falling: bool


def _check_update(name: str, payload: Any) -> Payload:
    if payload is None:
        raise InvalidInput("payload is None. Pass a JSON object, or remove keys with delete_payload.")
    return orjson.loads(encode_payload(payload))


def _check_order(name: str, value: Any) -> Order:
    falling = isinstance(value, str) and value.startswith("-")
    return Order(check_key(name, value[1:] if falling else value), falling)


def _check_choice(call: str, request: "Delete | SetPayload | DeletePayload", if_empty: str) -> None:
    if (request.ids is None) == (request.filter is None):
        raise InvalidInput(f"{call} takes either ids or a filter. Pass exactly one of them.")
    if request.filter is _EVERYTHING:
        raise InvalidInput(f"filter is empty, and would {if_empty}")


class Ids(NamedTuple):
    ids: Annotated[list[Id], required(_IDS, "Missing ids are skipped.")]
    with_payload: _WithPayload = True


@dataclass
class SetPayload:
    filter: _ChosenFilter
    ids: _ChosenIds
    payload: Annotated[
        Payload, required(Kind(_OBJECT, _check_update), "Merged into each point's payload, at the top level.")
    ]
    replace: Annotated[bool, switch("Whether the payload takes the old one's place instead.")]

    def __post_init__(self) -> None:
        _check_choice("set_payload", self, _CHANGES_ALL)

    def edit(self, old: Payload) -> Payload:
        return self.payload if self.replace else old | self.payload


@dataclass
class DeletePayload:
    filter: _ChosenFilter
    ids: _ChosenIds
    keys: Annotated[set[str], required(_KEYS, "Top-level keys to remove.")]

    def __post_init__(self) -> None:
        _check_choice("delete_payload", self, _CHANGES_ALL)

    def edit(self, old: Payload) -> Payload:
        return {key: value for key, value in old.items() if key not in self.keys}


class EditPayload(NamedTuple):
    """Any other change, which `edit` makes without touching the payload that it is given."""

    filter: ParsedFilter | None
    ids: list[Id] | None
    edit: Callable[[Payload], Payload]


class Count(NamedTuple):
    filter: Annotated[ParsedFilter | None, FILTER]


@dataclass
class Delete:
    filter: _ChosenFilter
    ids: _ChosenIds

    def __post_init__(self) -> None:
        _check_choice("delete", self, "delete every point. To do that, drop the collection.")


class Scroll(NamedTuple):
    filter: Annotated[ParsedFilter | None, FILTER]
    limit: Annotated[int, Option(_LIMIT, "Points in a page.", 100, nullable=False)]
    cursor: Annotated[str | None, Option(Kind({"type": "string"}), "The previous page's.")]
    with_payload: _WithPayload
    with_vector: Annotated[bool, switch("Whether points come with vectors.", True)]
    order_by: Annotated[
        Order | None,
        Option(
            Kind({"type": "string"}, _check_order),
            "A payload's key, or `-key` for falling. By default, the id.",
        ),
    ]


class Facets(NamedTuple):
    key: Annotated[str, required(Kind({"type": "string"}, check_key), "With dots for nesting.")]
    filter: Annotated[ParsedFilter | None, FILTER]
    limit: Annotated[int, Option(integer(1, MAX_HITS), "How many values.", 10, nullable=False)]
