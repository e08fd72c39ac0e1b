"""Filters, checked and reduced to `conditions`."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from annservice.core.concurrency.hurry import afford
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.options import MAX_KEY_LENGTH
from annservice.core.scalars import check_flag, check_integer, shown
from annservice.model import terms
from annservice.model.analysis import check_length
from annservice.model.conditions import (
    EVERYTHING,
    Among,
    Checked,
    Condition,
    Contains,
    Element,
    Has,
    Junction,
    Not,
    Phrase,
    Terms,
    Words,
    one_of,
)
from annservice.model.ids import check_ids
from annservice.model.payloads import MAX_DEPTH, json_scalar

MAX_FILTER_VALUES = 100_000
MAX_INDEXED_KEYS = 64
_WORK_OF_A_VALUE = 1 << 14
_RANGES = {"$gt": (True, b"\0"), "$gte": (True, b""), "$lt": (False, b""), "$lte": (False, b"\0")}
"""Whether each keeps what lies above its bound, and what moves the edge just past an equal term."""
_NESTED = list, tuple, dict
_JOINERS = ("$and", "$or")


@dataclass(slots=True)
class ParsedFilter:
    """It needs the indexes of `keys`. `listed` are the conditions whose points are listed first, in this order."""

    condition: Condition
    keys: set[str]
    listed: list[Among | Has | Contains | Words | Checked] = field(default_factory=list)


def parse_filter(filter: object, *, writes: bool = False, name: str = "filter") -> ParsedFilter | None:
    """None stands for a filter that leaves nothing out: None or `{}`.

    A null or boolean bound matches nothing, and so everything under `$not`. A call that `writes` refuses it.
    """
    if filter is None or (isinstance(filter, dict) and not filter):
        return None
    condition = _Parser(writes).filter(filter, name, 1)
    parsed = ParsedFilter(condition, set())
    _note_needs(condition, parsed)
    return _within_limits(parsed, set())


def with_key(filter: ParsedFilter | None, key: str) -> ParsedFilter:
    """The same points, with the index of one more key, which `check_key` has passed."""
    filter = filter or ParsedFilter(EVERYTHING, set())
    return _within_limits(ParsedFilter(filter.condition, filter.keys | {key}, filter.listed), {key})


def both(first: ParsedFilter | None, second: ParsedFilter | None) -> ParsedFilter | None:
    if first is None or second is None:
        return first or second
    condition = Junction(True, [first.condition, second.condition])
    return _within_limits(
        ParsedFilter(condition, first.keys | second.keys, first.listed + second.listed), set()
    )


def needs_of(filters: Iterable[ParsedFilter | None]) -> ParsedFilter | None:
    """A snapshot that is ready for this filter is ready for each of these."""
    if not (given := [each for each in filters if each is not None]):
        return None
    keys = set().union(*(each.keys for each in given))
    if len(keys) > MAX_INDEXED_KEYS:
        raise TooLarge(
            f"The filters of one query name {len(keys):,} keys, but the limit is {MAX_INDEXED_KEYS}. Name fewer."
        )
    return ParsedFilter(EVERYTHING, keys, list(dict.fromkeys(c for each in given for c in each.listed)))


def _within_limits(parsed: ParsedFilter, needed: set[str]) -> ParsedFilter:
    if len(parsed.keys) <= MAX_INDEXED_KEYS and max([0, *map(len, parsed.keys)]) <= MAX_KEY_LENGTH:
        return parsed
    scan = Checked(parsed.condition, EVERYTHING)
    return ParsedFilter(
        scan, needed, [*(each for each in parsed.listed if isinstance(each, Among | Has)), scan]
    )


def exists(key: str) -> Terms:
    return Terms(key, [terms.NUMBER, terms.VALUES_END])


class _Parser:
    """Each `name` says where in the filter a part stands."""

    def __init__(self, writes: bool) -> None:
        self._writes = writes
        self._values = 0
        self._elements: list[str] = []
        """What each `$elemMatch` around the present part puts before its keys."""

    def filter(self, filter: object, name: str, depth: int) -> Condition:
        if not isinstance(filter, dict) or not filter:
            raise InvalidInput(
                f'{name} is {shown(filter)}. Pass an object with a condition, such as {{"year": 1999}}.'
            )
        _check_depth(depth)
        return _joined(True, [self._entry(key, value, name, depth) for key, value in filter.items()])

    def _entry(self, key: object, value: Any, parent: str, depth: int) -> Condition:
        if not isinstance(key, str):
            raise InvalidInput(f"{parent} has the key {shown(key)}. Use strings as keys.")
        name = f"{parent}[{repr(key) if len(key) < 28 and type(key) is str else shown(key)}]"
        if not key.startswith("$"):
            return self._tests(
                key if key.isascii() else str(json_scalar(key, f"A key of {parent}")), value, name, depth
            )
        if key == "$not":
            return Not(self.filter(value, name, depth + 1))
        if key == "$id" and not self._elements:
            self._count(len(ids := check_ids(value, name)))
            return Among(ids)
        if key == "$has" and not self._elements:
            self._count(1)
            if not isinstance(value, str):
                raise InvalidInput(f"{name} is {shown(value)}. Pass the name of a field.")
            return Has(value)
        if key not in _JOINERS:
            known = "$and, $or or $not" if self._elements else "$and, $or, $not, $id or $has"
            raise InvalidInput(f"{parent} has the key {shown(key)}. Pass a payload's key, {known}.")
        if not isinstance(value, list | tuple) or not value:
            raise InvalidInput(f"{name} is {shown(value)}. Pass a list of one or more filters.")
        return _joined(
            key == "$and", [self.filter(part, f"{name}[{at}]", depth + 1) for at, part in enumerate(value)]
        )

    def _tests(self, key: str, value: Any, name: str, depth: int) -> Condition:
        if not isinstance(value, dict):
            self._count(1)
            return self._equal(key, value, name, depth)
        if not value:
            raise InvalidInput(f"{name} is empty. Pass a value, or one of: {', '.join(_OPERATORS)}.")
        tests = []
        for operator, operand in value.items():
            if operator not in _OPERATORS:
                raise InvalidInput(
                    f"{name} has the operator {shown(operator)}. Pass one of: {', '.join(_OPERATORS)}. "
                    'To reach into an object, use a dot: {"author.name": "Ada"}.'
                )
            self._count(1)
            tests.append(_OPERATORS[operator](self, key, operand, f"{name}['{operator}']", depth))
        return _joined(True, tests)

    def _equal(self, key: str, operand: Any, name: str, depth: int) -> Condition:
        term = _term(operand, name)
        return Terms(key, [term, term + b"\0"])

    def _any_of(self, key: str, operand: Any, name: str, depth: int) -> Condition:
        if isinstance(operand, np.ndarray):
            operand = operand.tolist()
        if not isinstance(operand, list | tuple):
            raise InvalidInput(f"{name} is {shown(operand)}. Pass a list of values.")
        self._count(max(0, len(operand) - 1))
        return one_of(key, [_term(value, f"{name}[{at}]") for at, value in enumerate(operand)])

    def _exists(self, key: str, operand: Any, name: str, depth: int) -> Condition:
        return exists(key) if check_flag(name, operand) else Not(exists(key))

    def _range(self, key: str, operand: Any, name: str, depth: int, operator: str) -> Condition:
        nested = isinstance(operand, _NESTED)
        bound = None if nested else json_scalar(operand, name)
        if type(bound) is float or type(bound) is int:
            return Terms(key, _side(operator, terms.NUMBER, terms.number_bytes(bound)))
        if not isinstance(bound, str):
            if nested or self._writes:
                raise InvalidInput(f"{name} is {shown(operand)}. Pass a number or a string as the bound.")
            return Terms(key, [])
        cuts, family = dict.fromkeys(terms.STRINGS, bound.encode()), "value"
        instant, zone = terms.time_of(bound) or (b"", "")
        if zone:
            del cuts[terms.ZONED]
            cuts[terms.ZONED_INSTANT], family = instant, "offset"
        if zone == "Z":
            del cuts[terms.NAIVE]
            cuts[terms.NAIVE_INSTANT], family = instant, "utc"
        return Terms(key, [edge for tag, cut in cuts.items() for edge in _side(operator, tag, cut)], family)

    def _prefix(self, key: str, operand: Any, name: str, depth: int) -> Condition:
        text = _text(operand, name)
        # UTF-8 never has this byte.
        return Terms(key, [tag + text + end for tag in terms.STRINGS for end in (b"", b"\xff")])

    def _contains(self, key: str, operand: Any, name: str, depth: int) -> Condition:
        return Contains(key, _text(operand, name))

    def _words(self, key: str, operand: Any, name: str, depth: int) -> Words:
        return Words(key, check_length(_text(operand, name).decode(), name), "".join([*self._elements, key]))

    def _phrase(self, key: str, operand: Any, name: str, depth: int) -> Condition:
        phrase = Phrase(self._words(key, operand, name, depth))
        return phrase if self._elements else Checked(phrase, phrase.words)

    def _size(self, key: str, operand: Any, name: str, depth: int) -> Condition:
        if not isinstance(operand, dict):
            operand = dict.fromkeys(("$gte", "$lte"), check_integer(name, operand, 0, 2**63 - 1))
        if not operand or not operand.keys() <= set(_RANGES):
            raise InvalidInput(f"{name} is {shown(operand)}. Pass a length, or any of: {', '.join(_RANGES)}.")
        sides = []
        for operator, bound in operand.items():
            number = json_scalar(bound, f"{name}['{operator}']")
            if type(number) is not int and type(number) is not float:
                raise InvalidInput(f"{name}['{operator}'] is {shown(bound)}. Pass a number.")
            sides.append(Terms(key, _side(operator, terms.SIZE, terms.number_bytes(number)), "size"))
        return reduce(Terms.intersected, sides)

    def _element(self, key: str, operand: Any, name: str, depth: int) -> Condition:
        _check_depth(depth + 1)
        is_value = isinstance(operand, dict) and any(each in _OPERATORS for each in operand)
        self._elements.append(key if is_value else f"{key}.")
        inner = (
            self._tests("", operand, name, depth + 1) if is_value else self.filter(operand, name, depth + 1)
        )
        self._elements.pop()
        element = Element(key, inner, is_value, is_value and operand.keys() <= _RANGES.keys())
        if element.is_range:
            sides: list[Any] = inner.conditions if isinstance(inner, Junction) else [inner]
            if len({side.family for side in sides}) == 1:
                return replace(reduce(Terms.intersected, sides), key=key)
        return element if self._elements else _with_few_reads(element)

    def _count(self, values: int) -> None:
        self._values += values
        afford(_WORK_OF_A_VALUE * self._values)
        if self._values > MAX_FILTER_VALUES:
            raise TooLarge(
                f"filter holds more than {MAX_FILTER_VALUES:,} values. Split it into several calls."
            )


_OPERATORS: dict[str, Callable[[_Parser, str, Any, str, int], Condition]] = {
    "$eq": _Parser._equal,
    "$ne": lambda *arguments: Not(_Parser._equal(*arguments)),
    **{operator: partial(_Parser._range, operator=operator) for operator in _RANGES},
    "$in": _Parser._any_of,
    "$nin": lambda *arguments: Not(_Parser._any_of(*arguments)),
    "$exists": _Parser._exists,
    "$prefix": _Parser._prefix,
    "$contains": _Parser._contains,
    "$text": _Parser._words,
    "$phrase": _Parser._phrase,
    "$size": _Parser._size,
    "$elemMatch": _Parser._element,
}


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InvalidInput(f"filter is nested more than {MAX_DEPTH} deep. Flatten it.")


def _term(value: object, name: str) -> bytes:
    if isinstance(value, _NESTED):
        raise InvalidInput(
            f"{name} is {shown(value)}. Pass a string, number, boolean or null. "
            "To match any of several values use $in, and to reach into an object use a dot."
        )
    return terms.terms_of(json_scalar(value, name))[0]


def _text(value: object, name: str) -> bytes:
    if not isinstance(value, str):
        raise InvalidInput(f"{name} is {shown(value)}. Pass a string.")
    return str(json_scalar(value, name)).encode()


def _side(operator: str, tag: bytes, cut: bytes) -> list[bytes]:
    """The terms of one tag on one side of a cut."""
    is_above, end = _RANGES[operator]
    return [tag + cut + end, terms.AFTER[tag]] if is_above else [tag, tag + cut + end]


def _joined(every: bool, conditions: list[Condition]) -> Condition:
    """Each condition is tested in turn, so the alternatives of one key become one."""
    if len(conditions) == 1:
        return conditions[0]
    if every and {*map(type, conditions)} == {Terms}:
        return Junction(True, conditions)
    kept: list[Condition] = []
    alternatives: dict[str, list[bytes]] = defaultdict(list)
    for condition in conditions:
        test = condition.condition if isinstance(condition, Not) else condition
        if (test is not condition) == every and isinstance(test, Terms) and _is_one_of(test):
            alternatives[test.key] += test.bounds[::2]
        elif isinstance(condition, Junction) and condition.every == every:
            kept += condition.conditions
        else:
            kept.append(condition)
    merged = [one_of(key, found) for key, found in alternatives.items()]
    return Junction(every, [*(map(Not, merged) if every else merged), *kept])


def _is_one_of(test: Terms) -> bool:
    return test.family == "value" and [term + b"\0" for term in test.bounds[::2]] == test.bounds[1::2]


def _with_few_reads(element: Element) -> Condition:
    """Where a key has a single value, the index tells as much of that element as the payload would."""
    key, candidates = element.key, _necessary(element, "")
    if not element.is_value or (alone := _at_key(element.condition, key)) is None:
        return Checked(element, candidates)
    several, empty = Terms(key, [terms.MANY, terms.MANY + b"\0"], "many"), terms.SIZE + terms.number_bytes(0)
    single = [alone, exists(key), Not(several), Not(Terms(key, [empty, empty + b"\0"], "size"))]
    return Junction(False, [_joined(True, single), Checked(element, Junction(True, [several, candidates]))])


def _at_key(condition: Condition, key: str) -> Condition | None:
    """A condition on an element's own value, as one on the key. None if it needs more than the key's terms."""
    match condition:
        case Terms(_, bounds, family) if family != "size":
            return Terms(key, bounds, family)
        case Not(inner) if (moved := _at_key(inner, key)) is not None:
            return Not(moved)
        case Junction(every, conditions):
            parts = [part for each in conditions if (part := _at_key(each, key)) is not None]
            return Junction(every, parts) if len(parts) == len(conditions) else None
    return None


def _necessary(condition: Condition, path: str) -> Condition:
    """What the indexes can tell of a condition on the elements at `path`: it holds at least wherever that does."""
    match condition:
        case Element(key, inner, is_value):
            inside = _necessary(inner, path + key if is_value else f"{path}{key}.")
            return exists(path + key) if inside is EVERYTHING else inside
        case Terms(key, bounds, family) if family != "size":
            return Terms(path + key, bounds, family)
        case Words(key, text) | Phrase(Words(key, text)):
            return Words(path + key, text, path + key)
        case Junction(every, conditions):
            parts = [_necessary(each, path) for each in conditions]
            known = [part for part in parts if part is not EVERYTHING]
            return Junction(every, known) if known and (every or len(known) == len(parts)) else EVERYTHING
    return EVERYTHING


def _note_needs(condition: Condition, parsed: ParsedFilter) -> None:
    if type(condition) is Terms:
        parsed.keys.add(condition.key)
    elif type(condition) is Junction:
        for each in condition.conditions:
            _note_needs(each, parsed)
    elif type(condition) is Not:
        _note_needs(condition.condition, parsed)
    elif isinstance(condition, Among | Has | Words):
        parsed.listed.append(condition)
    elif type(condition) is Contains:
        parsed.keys.add(condition.key)
        parsed.listed.append(condition)
    elif type(condition) is Checked:
        _note_needs(condition.candidates, parsed)
        parsed.listed.append(condition)
