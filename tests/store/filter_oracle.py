"""Filters, orders and facets judged one payload at a time, and random ones whose values often collide."""

import operator
import re
from collections import Counter
from datetime import UTC, datetime
from fractions import Fraction
from functools import cache

from hypothesis import strategies as st

scalars = st.sampled_from(
    [0, 1, 1.0, 2.5, 2**53 + 1, 2.0**53, 2**53 + 3, 2.0**53 + 4, "1", "b", "é", True, False, None]
)
# Several spell one instant, and their order as text is not that of their instants.
TIMES = [
    "2025-03-02T00:00:00Z",
    "2025-03-02 00:00Z",
    "2025-03-02T09:00:00.000+09:00",
    "2025-03-02T00:00:00+00:00",
    "2025-03-01T23:30:00-05:00",
    "2025-03-02T01:00:00+09:00",
    "2025-03-02T00:00:00.500Z",
    "2025-03-02T00:00:00.0000001Z",
    "2025-03-01T23:59-00:30",
    "1969-12-31T23:59:59.9Z",
    "2025-03-02T00:00:00",
    "2025-03-02 04:30",
    "2025-03-02",
    "2025-03-01",
    "2025-02-30T00:00:00Z",
    "2025-03-02T00Z",
]
_STRINGS = [
    "",
    "1",
    "b",
    "ab",
    "b\0",
    "é",
    "\U0001f600",
    "\uffff",
    "2025-03-02T",
    "Z",
    "1 b",
    "B, 1",
    "b ab 1",
]
_NUMBERS = [-1, -0.0, 2, 3, -2.5, 1e300, 2**64 - 1, -(2**63)]
_POOLS = [list(scalars.elements), TIMES, _STRINGS, _NUMBERS, [0, 1, 2, 3]]
IDS = [*range(10), "3", "4", "03", "a", "b", 2**60 + 1]
KEYS = ["a", "b", "a.b"]
_RANGES = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_JOINERS = {"$and": all, "$or": any}


def _scalar(rng):
    return rng.choice(rng.choice(_POOLS))


def _value(rng, depth):
    shape = rng.random() if depth else 1
    if shape < 0.3:
        return [_value(rng, depth - 1) for _ in range(rng.randrange(4))]
    return random_payload(rng, depth - 1) if shape < 0.55 else _scalar(rng)


def random_payload(rng, depth=3):
    return {
        key: _value(rng, depth)
        for key, share in zip(KEYS, (0.8, 0.7, 0.2), strict=True)
        if rng.random() < share
    }


def _tests(rng, depth):
    operands = {
        **dict.fromkeys(["$eq", "$ne", *_RANGES], lambda: _scalar(rng)),
        **dict.fromkeys(["$in", "$nin"], lambda: [_scalar(rng) for _ in range(rng.randrange(5))]),
        **dict.fromkeys(["$prefix", "$contains"], lambda: rng.choice(_STRINGS)),
        **dict.fromkeys(["$text", "$phrase"], lambda: rng.choice(_STRINGS)),
        "$exists": lambda: rng.random() < 0.5,
        "$size": lambda: rng.choice(
            [rng.randrange(4), {op: rng.randrange(4) for op in rng.sample([*_RANGES], 2)}]
        ),
    }
    shape = rng.random()
    if shape < 0.2 and depth:
        return {
            "$elemMatch": _tests(rng, depth - 1) if shape < 0.1 else random_filter(rng, depth - 1, ids=False)
        }
    if shape < 0.4:
        pool = rng.choice([TIMES, [0, 1, 2, 3]])
        return {rng.choice(side): rng.choice(pool) for side in (["$gt", "$gte"], ["$lt", "$lte"])}
    return {op: operands[op]() for op in rng.sample([*operands], rng.choice([1, 1, 1, 2]))}


def random_filter(rng, depth=2, ids=True):
    shape = rng.random()
    if shape < 0.15 and depth:
        return {"$not": random_filter(rng, depth - 1, ids)}
    if shape < 0.4 and depth:
        return {
            rng.choice([*_JOINERS]): [random_filter(rng, depth - 1, ids) for _ in range(rng.randint(1, 3))]
        }
    if shape < 0.45 and ids:
        return {"$id": rng.sample(IDS, rng.randrange(6))}
    keys = rng.sample(KEYS, rng.choice([1, 1, 1, 2]))
    return {key: _tests(rng, depth) if rng.random() < 0.9 else _scalar(rng) for key in keys}


payloads = st.randoms(use_true_random=True).map(random_payload)
filters = st.randoms(use_true_random=True).map(random_filter)


def matches(filter, payload, id=None):
    def entry(key, test):
        if key == "$id":
            return str(id) in map(str, test)
        if key == "$not":
            return not matches(test, payload, id)
        if key in _JOINERS:
            return _JOINERS[key](matches(part, payload, id) for part in test)
        return _meets(_at(payload, key), test if isinstance(test, dict) else {"$eq": test})

    return all(entry(*each) for each in filter.items())


def _at(value, key):
    """All that stands at a key. Each dot may be a step or a part of a name."""
    if isinstance(value, list):
        return [found for item in value for found in _at(item, key)]
    if not isinstance(value, dict):
        return []
    steps = [(key[:at], key[at + 1 :]) for at, char in enumerate(key) if char == "."]
    deeper = [found for name, rest in steps if name in value for found in _at(value[name], rest)]
    return [value[key], *deeper] if key in value else deeper


def _scalars(value):
    if isinstance(value, list):
        return [scalar for item in value for scalar in _scalars(item)]
    return [] if isinstance(value, dict) else [value]


def _meets(found, tests):
    values = _scalars(found)

    def holds(op, operand):
        if op == "$exists":
            return bool(found) == operand
        if op == "$size":
            sides = operand if isinstance(operand, dict) else {"$gte": operand, "$lte": operand}
            lengths = [len(each) for each in found if isinstance(each, list)]
            return any(all(_RANGES[side](n, bound) for side, bound in sides.items()) for n in lengths)
        if op == "$elemMatch":
            elements = [item for each in found for item in (each if isinstance(each, list) else [each])]
            if operand.keys() <= _RANGES.keys():
                elements = values
            if all(key.startswith("$") and key not in ("$not", *_JOINERS) for key in operand):
                return any(_meets([element], operand) for element in elements)
            return any(isinstance(element, dict) and matches(operand, element) for element in elements)
        if op in ("$prefix", "$contains"):
            test = str.startswith if op == "$prefix" else operator.contains
            return any(isinstance(value, str) and test(value, operand) for value in values)
        if op == "$text":
            return any(isinstance(value, str) and {*_words(operand)} <= {*_words(value)} for value in values)
        if op == "$phrase":
            run, texts = _words(operand), [_words(value) for value in values if isinstance(value, str)]
            return any(text[at : at + len(run)] == run for text in texts for at in range(len(text) + 1))
        if op in _RANGES:
            return any(_in_range(value, _RANGES[op], operand) for value in values)
        wanted = operand if op in ("$in", "$nin") else [operand]
        return any(_type(v) == _type(w) and v == w for v in values for w in wanted) == (op in ("$eq", "$in"))

    return all(holds(*each) for each in tests.items())


def _words(text):
    return re.findall(r"[^\W_]+", text.lower())


def _in_range(value, compare, bound):
    if not _type(value) == _type(bound) in (float, str):
        return False
    if isinstance(bound, str) and _instant(bound) is not None:
        instant = _instant(value, zoneless=bound.endswith("Z"))
        if instant is not None:
            return compare(instant, _instant(bound))
    return compare(value, bound)


@cache
def _instant(text, zoneless=False):
    """Exact seconds since 1970, or None."""
    form = re.fullmatch(
        r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(?P<part>\.\d+)?)?(?P<zone>Z|[+-]\d\d:\d\d)?)?", text
    )
    if not form or not (form["zone"] or zoneless):
        return None
    try:
        time = datetime.fromisoformat(text).replace(microsecond=0)
    except ValueError:
        return None
    return int(time.replace(tzinfo=time.tzinfo or UTC).timestamp()) + Fraction(form["part"] or 0)


def ordered(points, order_by):
    key, falling = order_by.removeprefix("-"), order_by.startswith("-")

    def place(value):
        if _type(value) is float:
            return 0, value
        return (2, value) if _instant(value) is None else (1, _instant(value))

    def places(point):
        return [place(value) for value in _scalars(_at(point.payload, key)) if _type(value) in (float, str)]

    def by_id(point):
        is_number = re.fullmatch(r"0|[1-9]\d*", str(point.id))
        return (0, int(point.id)) if is_number else (1, point.id)

    points = sorted(points, key=by_id)
    valued = sorted(
        filter(places, points), key=lambda p: (max if falling else min)(places(p)), reverse=falling
    )
    return valued + [point for point in points if not places(point)]


def scrolled(collection, filter, limit, order_by):
    page = collection.scroll(filter, limit, order_by=order_by)
    points = page.points
    while page.cursor is not None:
        assert len(page.points) == limit
        page = collection.scroll(filter, limit, page.cursor, order_by=order_by)
        assert page.points and page.points[0] not in points[-limit:]
        points += page.points
    return points


def assert_facets(collection, points, key, filter, limit):
    """`points` are those that match."""

    def typed(value):
        return [float, str, type(None), bool].index(_type(value)), value

    counts = Counter(each for point in points for each in set(map(typed, _scalars(_at(point.payload, key)))))
    expected = sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))[:limit]
    assert [
        (typed(each["value"]), each["count"]) for each in collection.facets(key, filter, limit)
    ] == expected


def has_mistyped_bound(filter):
    if isinstance(filter, list):
        return any(map(has_mistyped_bound, filter))
    return isinstance(filter, dict) and any(
        _type(value) not in (float, str) if key in _RANGES else has_mistyped_bound(value)
        for key, value in filter.items()
    )


def _type(value):
    return float if type(value) is int else type(value)
