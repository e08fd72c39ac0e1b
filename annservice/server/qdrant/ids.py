"""Qdrant's ids, which are unsigned 64-bit integers or UUIDs, and the ids that they are stored under."""

import re
from uuid import UUID

from annservice.core.concurrency.hurry import afford
from annservice.core.errors import InvalidInput, NotFound
from annservice.core.options import MAX_ID
from annservice.core.scalars import shown
from annservice.model.ids import check_id, key_of
from annservice.model.records import Id, Point
from annservice.model.requests import Ids
from annservice.server.qdrant.documents import check_list
from annservice.store.open_collection import OpenCollection
from annservice.store.query import fetching

_LIMIT = 2**64
_WORK_OF_AN_ID = 1 << 13
# With the sign and the padding, these sort by value, after all integers and before all UUIDs.
_LARGE_FORM, _LARGE = "+{:020}", re.compile(r"\+[0-9]{20}")
_GROUPS = "-".join(f"[0-9a-f]{{{length}}}" for length in (8, 4, 4, 4, 12))
_CANONICAL_UUID = re.compile(_GROUPS)
_UUID = re.compile(rf"(?i:[0-9a-f]{{32}}|{_GROUPS}|\{{{_GROUPS}\}})|urn:uuid:(?i:{_GROUPS})", re.ASCII)


def public_id(id: Id) -> Id:
    """
    >>> public_id(7), public_id("+18446744073709551615"), public_id("dune")
    (7, 18446744073709551615, 'dune')
    """
    if type(id) is str and id[0] == "+" and _LARGE.fullmatch(id) and MAX_ID < int(id) < _LIMIT:
        return int(id)
    return id


def stored_ids(collection: OpenCollection, values: object, place: str, *, new: bool = False) -> list[Id]:
    """A UUID gets its usual spelling, unless our own API has written a point under this one.

    For the same reason any other string may name a point. But it cannot name a `new` one.
    """
    afford(_WORK_OF_AN_ID * len(given := check_list(values, place)))
    ids = [_stored(value, place) for value in given]
    odd = {at: id for at, id in enumerate(given) if type(id) is str and not _CANONICAL_UUID.fullmatch(id)}
    taken = _existing(collection, [*odd.values()])
    for at, id in odd.items():
        if key_of(id) in taken:
            continue
        if _UUID.fullmatch(id):
            ids[at] = str(UUID(id))
        elif new:
            raise InvalidInput(f"{shown(id)} is not a valid id for a new point. Pass an integer or a UUID.")
    return ids


def found(
    collection: OpenCollection, ids: list[Id], with_payload: bool = False, with_vector: bool = False
) -> list[Point]:
    """Those that exist, each once."""
    points = fetching.get(collection, Ids(list(dict.fromkeys(ids)), with_payload), with_vector)
    return list(filter(None, points))


def require_points(collection: OpenCollection, ids: list[Id]) -> None:
    taken = _existing(collection, ids)
    for id in ids:
        if key_of(id) not in taken:
            raise no_such_point(id)


def no_such_point(id: Id) -> NotFound:
    return NotFound(f"No point with id {shown(public_id(id))} was found. Check the id.")


def _existing(collection: OpenCollection, ids: list[Id]) -> set[Id]:
    return {key_of(point.id) for point in found(collection, ids)} if ids else set()


def _stored(value: object, place: str) -> Id:
    if type(value) is str:
        return check_id(value, f"An id in {place}")
    if type(value) is not int or not 0 <= value < _LIMIT:
        raise InvalidInput(f"An id in {place} is {shown(value)}. Pass an unsigned 64-bit integer or a UUID.")
    return value if value <= MAX_ID else _LARGE_FORM.format(value)
