"""Checks of a request's shape. A member that is not known is refused, so that none is ever ignored."""

from collections.abc import Collection
from typing import Any

from annservice.core.errors import InvalidInput
from annservice.core.scalars import check_integer, shown
from annservice.store.open_collection import OpenCollection

Document = dict[str, Any]
_LARGEST = 2**64 - 1


def members(value: object, place: str, known: Collection[str], *required: str) -> Document:
    """The members of an object, without the null ones, which stand for their defaults."""
    given = {name: member for name, member in check_object(value, place).items() if member is not None}
    for name in given:
        if name not in known and name not in required:
            raise unsupported(f"{shown(name)} in {place}", f"Pass only: {', '.join([*required, *known])}.")
    for name in required:
        if name not in given:
            raise InvalidInput(f"{name!r} is missing from {place}. Add it.")
    return given


def only_member(value: object, place: str, known: Collection[str]) -> tuple[str, Any]:
    """The name and the value of an object that is one of several kinds."""
    if len(given := members(value, place, known)) != 1:
        raise InvalidInput(f"{place} is {shown(value)}. Pass exactly one of: {', '.join(known)}.")
    return given.popitem()


def check_object(value: object, place: str) -> Document:
    if not isinstance(value, dict):
        raise InvalidInput(f"{place} is {shown(value)}. Pass a JSON object.")
    return value


def check_list(value: object, place: str) -> list[Any]:
    if not isinstance(value, list):
        raise InvalidInput(f"{place} is {shown(value)}. Pass a list.")
    return value


def check_text(value: object, place: str) -> str:
    if not isinstance(value, str):
        raise InvalidInput(f"{place} is {shown(value)}. Pass a string.")
    return value


def count_in(given: Document, name: str, default: int, least: int = 1) -> int:
    return check_integer(name, given.get(name, default), least, _LARGEST)


def placed(value: object, place: str) -> list[tuple[Any, str]]:
    """Each item of a list with its place. An object stands for a list of itself."""
    if isinstance(value, dict):
        return [(value, place)]
    return [(item, f"{place}[{at}]") for at, item in enumerate(check_list(value, place))]


def section(document: Document, name: str) -> Document:
    """An object in stored metadata, where our own API may have put anything."""
    return found if isinstance(found := document.get(name), dict) else {}


def without(document: Document, *names: str) -> Document:
    return {name: value for name, value in document.items() if name not in names}


def completed(collection: OpenCollection) -> Document:
    """The answer to a write."""
    return {"operation_id": collection.snapshot.generation, "status": "completed"}


def unsupported(what: str, fix: str) -> InvalidInput:
    return InvalidInput(f"annservice does not support {what}. {fix}")
