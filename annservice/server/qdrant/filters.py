"""Qdrant's filters, as our own."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from annservice.core.concurrency.hurry import afford
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.scalars import check_flag, check_number, shown
from annservice.model.filters import MAX_FILTER_VALUES, ParsedFilter, parse_filter
from annservice.model.records import Filter
from annservice.model.terms import time_of
from annservice.server.qdrant.documents import (
    Document,
    check_list,
    check_object,
    check_text,
    count_in,
    members,
    only_member,
    placed,
    unsupported,
)
from annservice.server.qdrant.ids import stored_ids
from annservice.server.qdrant.paths import EACH, Path, key_of_path, parse_path
from annservice.server.qdrant.payload_indexes import ANY_LENGTH, word_lengths
from annservice.server.qdrant.vectors import vector_fields
from annservice.store.open_collection import OpenCollection

Clause = Filter | bool
"""A filter, or the outcome of one that is the same for every point."""
Test = Callable[[str], Clause]
"""Given a key, the filter for "a value there passes"."""

_BOUNDS = ("gt", "gte", "lt", "lte")
_TESTS = ("match", "range", "values_count", "is_empty", "is_null")
_MATCHES = ("value", "any", "except", "text", "text_any", "phrase", "prefix", "substring")
_CLAUSES = ("must", "should", "must_not", "min_should")
_ALL_NUMBERS = {"$gte": -1.7976931348623157e308}
_ALL_TIMES = {"$gte": "0001-01-01T00:00Z", "$lte": "9999-12-31T23:59:59.999999999Z"}
_WORK_OF_A_CONDITION = 1 << 16
_WORD = re.compile(r"[^\W_]+")


def translate(collection: OpenCollection, filter: object, place: str = "filter") -> Clause:
    return True if filter is None else _Translator(collection).filter(filter, place)


def as_filter(clause: Clause) -> Filter:
    return {"$not": {"$id": []}} if clause is True else clause or {"$id": []}


def parsed(clause: Clause) -> ParsedFilter | None:
    return None if clause is True else parse_filter(as_filter(clause))


def all_of(*clauses: Clause) -> Clause:
    return _joined("$and", True, clauses)


def any_of(*clauses: Clause) -> Clause:
    return _joined("$or", False, clauses)


def negated(clause: Clause) -> Clause:
    return not clause if isinstance(clause, bool) else {"$not": clause}


def in_range(path: Path, bounds: Document, place: str) -> Clause:
    """Without bounds, any number."""
    operators: Document = _ALL_NUMBERS
    if any(isinstance(bound, str) for bound in bounds.values()):
        # Both ends are closed, because a string that is no time would be compared by code point.
        operators = _ALL_TIMES | {
            f"${name}": _time(bound, f"{place}.{name}") for name, bound in bounds.items()
        }
    elif bounds:
        operators = {f"${name}": _number(bound, f"{place}.{name}") for name, bound in bounds.items()}
    return _somewhere(path, lambda key: {key: {"$elemMatch": operators} if len(operators) > 1 else operators})


def is_time(path: Path) -> Clause:
    return _somewhere(path, lambda key: {key: {"$elemMatch": _ALL_TIMES}})


def fits_path(path: Path) -> Clause:
    """The points in which the path meets a list at each `[]`, and none on the way elsewhere."""
    return _somewhere(path, lambda key: True)


def is_among(path: Path, values: list[Any]) -> Clause:
    return _somewhere(path, lambda key: {key: {"$in": values}})


def utc_time(value: object) -> datetime | None:
    """None for anything but a time. One with no zone counts as UTC."""
    if isinstance(value, str) and time_of(value):
        with suppress(ValueError, OverflowError):
            time = datetime.fromisoformat(value)
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    return None


class _Translator:
    def __init__(self, collection: OpenCollection) -> None:
        self._collection = collection
        self._outer: Path = ()
        """The path of the `nested` conditions around the present one."""
        self._conditions = 0

    @cached_property
    def _word_lengths(self) -> dict[str, range]:
        return word_lengths(self._collection)

    def filter(self, value: object, place: str) -> Clause:
        clauses: list[Clause] = []
        for name, member in members(value, place, _CLAUSES).items():
            if name == "min_should":
                rule = members(member, f"{place}.{name}", (), "conditions", "min_count")
                some = self._each(rule["conditions"], f"{place}.{name}.conditions")
                clauses.append(self._at_least(count_in(rule, "min_count", 1), some))
            elif not (some := self._each(member, f"{place}.{name}")) or name == "must":
                clauses += some
            else:
                clauses += [any_of(*some)] if name == "should" else map(negated, some)
        return all_of(*clauses)

    def _each(self, conditions: object, place: str) -> list[Clause]:
        self._count(len(conditions) if isinstance(conditions, list) else 1)
        return [self._condition(*each) for each in placed(conditions, place)]

    def _count(self, conditions: int) -> None:
        """Before they are translated, since the limits of our own filters apply only afterwards."""
        self._conditions += conditions
        afford(_WORK_OF_A_CONDITION * self._conditions)
        if self._conditions > MAX_FILTER_VALUES:
            raise TooLarge(
                f"The filter has more than {MAX_FILTER_VALUES:,} conditions, counting each way to meet a "
                "min_should. Pass fewer."
            )

    def _condition(self, value: object, place: str) -> Clause:
        if (condition := check_object(value, place)).get("key") is not None:
            given = members(value, place, _TESTS, "key")
            path = parse_path(given.pop("key"), f"{place}.key")
            if not given:
                raise InvalidInput(f"{place} has only a key. Add one of: {', '.join(_TESTS)}.")
            return any_of(*[self._test(path, name, given[name], f"{place}.{name}") for name in given])
        names = {name for name, member in condition.items() if member is not None}
        if not names or not names.isdisjoint(_CLAUSES):
            return self.filter(value, place)
        name, operand = only_member(value, place, ("has_id", "has_vector", "is_empty", "is_null", "nested"))
        place += f".{name}"
        if name == "nested":
            return self._nested(members(operand, place, (), "key", "filter"), place)
        if name in _TESTS:
            path = parse_path(members(operand, place, (), "key")["key"], f"{place}.key")
            return self._test(path, name, True, place)
        if self._outer:
            raise unsupported(f"{name} inside nested", "Put it beside the nested condition.")
        if name == "has_id":
            return {"$id": stored_ids(self._collection, operand, place)}
        field = vector_fields(self._collection).get(check_text(operand, place))
        return field is not None and {"$has": field.name}

    def _nested(self, given: Document, place: str) -> Clause:
        path, outer = parse_path(given["key"], f"{place}.key"), self._outer
        path = path[:-1] if path[-1] is EACH else path
        self._outer = (*outer, *path, EACH)
        inner = self.filter(given["filter"], f"{place}.filter")
        self._outer = outer
        return _somewhere(path, lambda key: _some_object(key, inner), is_whole=True)

    def _test(self, path: Path, name: str, operand: Any, place: str) -> Clause:
        if name == "match":
            return _somewhere(path, self._match(path, *only_member(operand, place, _MATCHES), place))
        if name == "range":
            return in_range(path, members(operand, place, _BOUNDS), place)
        if name == "values_count":
            return _counted(path, members(operand, place, _BOUNDS), place)
        if name == "is_null":
            holds = _somewhere(path, lambda key: {key: None})
        else:
            holds = negated(_counted(path, {"gt": 0}, place))
        return holds if check_flag(place, operand) else negated(holds)

    def _match(self, path: Path, name: str, operand: Any, place: str) -> Test:
        place += f".{name}"
        if name in ("value", "any", "except"):
            values = [operand] if name == "value" else check_list(operand, place)
            if not {*map(type, values)} <= {str, int, bool}:
                raise InvalidInput(f"{place} is {shown(operand)}. Match only strings, integers and booleans.")
            if name == "except":
                return lambda key: {key: {"$elemMatch": {"$nin": [*values, None]}}}
            return lambda key: {key: operand if name == "value" else {"$in": values}}
        text = check_text(operand, place)
        if name in ("prefix", "substring"):
            return lambda key: {key: {"$prefix" if name == "prefix" else "$contains": text}}
        lengths = self._word_lengths.get(key_of_path((*self._outer, *path)), ANY_LENGTH)
        words = [word for word in _WORD.findall(text) if name == "phrase" or len(word) in lengths]
        if name == "text_any":
            self._count(len(words))
            return lambda key: any_of(*({key: {"$text": word}} for word in words))
        return lambda key: bool(words) and {key: {f"${name}": " ".join(words)}}

    def _at_least(self, count: int, clauses: list[Clause]) -> Clause:
        """It lists the ways to share the count between two halves, which are far fewer than the subsets."""
        if not 0 < count <= len(clauses):
            return count <= 0
        if count in (1, len(clauses)):
            self._count(sum(map(_width, clauses)))
            return any_of(*clauses) if count == 1 else all_of(*clauses)
        left, right = clauses[: len(clauses) // 2], clauses[len(clauses) // 2 :]
        shares = range(max(0, count - len(right)), min(count, len(left)) + 1)
        return any_of(*(all_of(self._at_least(n, left), self._at_least(count - n, right)) for n in shares))


def _somewhere(path: Path, test: Test, *, is_whole: bool = False, start: int = 1) -> Clause:
    """Qdrant enters a list only at `[]`, and there only a list, so each step gets a guard.

    A test that `is_whole` speaks of one value as a whole, and so must see the elements of a list one at a time.
    """
    key = key_of_path(path[:start])
    if start == len(path):
        return test(key)
    if path[start] is not EACH:
        return all_of(negated(_is_list(key)), _somewhere(path, test, is_whole=is_whole, start=start + 1))
    rest = path[start + 1 :]
    if rest[:1] == (EACH,) or (is_whole and not rest):
        raise unsupported(f"this condition on the lists inside {shown(key)}", "Leave out the last [].")
    if is_whole or len(rest) > 1:
        return _some_object(key, _somewhere(rest, test, is_whole=is_whole))
    return all_of(_is_list(key), test(key_of_path(path)))


def _some_object(key: str, inner: Clause) -> Clause:
    """The key holds a list, in which one object meets `inner`."""
    if inner is True:
        inner = {"id": {"$nin": []}}  # Any object meets this, and `$elemMatch` needs some condition.
    return inner and all_of(_is_list(key), {key: {"$elemMatch": inner}})


def _is_list(key: str) -> Filter:
    return {key: {"$size": {"$gte": 0}}}


def _counted(path: Path, bounds: Document, place: str) -> Clause:
    """A list counts its elements, a null or a missing key counts 0, and anything else 1."""
    limits = {name: count_in(bounds, name, 0, least=0) for name in bounds}
    low = max(limits.get("gte", 0), limits.get("gt", -1) + 1)
    high = min(limits.get("lte", 2**63), limits.get("lt", 2**63) - 1)

    def test(key: str) -> Clause:
        is_null: Filter = {key: None}
        is_other = all_of({key: {"$exists": True}}, negated(is_null))
        alone = any_of(low <= 0 <= high and is_null, low <= 1 <= high and is_other)
        return any_of({key: {"$size": {"$gte": low, "$lte": high}}}, all_of(alone, negated(_is_list(key))))

    missing = low <= 0 <= high and negated(_somewhere(path, lambda key: {key: {"$exists": True}}))
    return any_of(_somewhere(path, test, is_whole=True), missing)


def _number(bound: Any, place: str) -> Any:
    check_number(place, bound)
    return bound if abs(bound) < 2**63 else float(bound)


def _time(bound: Any, place: str) -> str:
    """In UTC with a Z, against which a value with no zone counts as UTC too."""
    if (time := utc_time(bound)) is None:
        raise InvalidInput(
            f'{place} is {shown(bound)}. Pass numbers, or times such as "2025-03-01T12:00:00Z".'
        )
    return time.replace(tzinfo=None).isoformat() + "Z"


def _width(clause: Clause) -> int:
    """How many filters `_joined` may copy out of it."""
    return 1 if isinstance(clause, bool) else len(clause.get("$and") or clause.get("$or") or clause)


def _joined(joiner: str, neutral: bool, clauses: Sequence[Clause]) -> Clause:
    """A clause that is `neutral` is left out, and the opposite one decides."""
    if len(clauses) == 1:
        return clauses[0]
    kept: list[Filter] = []
    for clause in clauses:
        if isinstance(clause, dict):
            kept += clause.get(joiner, [clause])
        elif clause is not neutral:
            return clause
    return {joiner: kept} if len(kept) > 1 else kept[0] if kept else neutral
