"""Filters judged one payload at a time, and strategies whose values often collide."""

import operator

from hypothesis import strategies as st

scalars = st.sampled_from(
    [0, 1, 1.0, 2.5, 2**53 + 1, 2.0**53, 2**53 + 3, 2.0**53 + 4, "1", "b", "é", True, False, None]
)
_keys = st.sampled_from("ab")
_values = scalars | st.lists(scalars, max_size=2) | st.dictionaries(_keys, scalars)
payloads = st.dictionaries(_keys, _values)

_RANGES = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
_tests = st.one_of(
    st.tuples(st.sampled_from(["$eq", "$ne", *_RANGES]), scalars),
    st.tuples(st.sampled_from(["$in", "$nin"]), st.lists(scalars, max_size=3)),
    st.tuples(st.just("$exists"), st.booleans()),
)
_conditions = st.builds(lambda field, test: {field: dict([test])}, st.sampled_from(["a", "b", "a.b"]), _tests)
filters = st.one_of(
    _conditions,
    st.builds(lambda inner: {"$not": inner}, _conditions),
    st.builds(
        lambda op, *parts: {op: list(parts)}, st.sampled_from(["$and", "$or"]), _conditions, _conditions
    ),
)


def matches(filter, payload):
    [(key, test)] = filter.items()
    if key == "$not":
        return not matches(test, payload)
    if key in ("$and", "$or"):
        return (all if key == "$and" else any)(matches(part, payload) for part in test)
    [(op, operand)] = test.items()
    value = payload
    for step in key.split("."):
        value = value.get(step, ...) if isinstance(value, dict) else ...
    if op == "$exists":
        return (value is not ...) == operand
    values = value if isinstance(value, list) else [value]
    if op in _RANGES:
        return any(_type(v) == _type(operand) in (float, str) and _RANGES[op](v, operand) for v in values)
    operands = operand if op in ("$in", "$nin") else [operand]
    return any(_type(v) == _type(o) and v == o for v in values for o in operands) == (op in ("$eq", "$in"))


def has_mistyped_bound(filter):
    if isinstance(filter, list):
        return any(map(has_mistyped_bound, filter))
    return isinstance(filter, dict) and any(
        _type(value) not in (float, str) if key in _RANGES else has_mistyped_bound(value)
        for key, value in filter.items()
    )


def _type(value):
    return float if type(value) is int else type(value)
