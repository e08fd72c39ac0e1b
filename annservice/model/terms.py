"""A payload's values as terms: byte strings that sort as the values do, so that most conditions are ranges of them.

A term's first byte is its tag. Each value has one term with a tag below `VALUES_END`. The tags from there on say
more about it: the instant that a time stands for, the length of a list, and that a key has several values.
"""

import re
import struct
from collections.abc import Iterator
from datetime import datetime
from typing import Any

NUMBER, PLAIN, ZONED, NAIVE, CONSTANT, CONTAINER, ZONED_INSTANT, NAIVE_INSTANT, SIZE, MANY = (
    bytes([tag]) for tag in range(1, 11)
)
STRINGS = PLAIN, ZONED, NAIVE
"""Times with a zone, and those without, are kept apart from other strings, since ranges treat them differently."""
VALUES_END = ZONED_INSTANT
AFTER = {bytes([tag]): bytes([tag + 1]) for tag in range(MANY[0])}
"""Where the terms of each tag end."""

Scalar = str | float | bool | None

_CONSTANTS = None, False, True
_DOUBLE = struct.Struct(">d")
_FLIPPED = bytes(range(255, -1, -1))
_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?:(:\d\d)(?:\.(\d+))?)?(Z|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?)?)?",
    re.ASCII,
)


def number_bytes(number: float) -> bytes:
    """The nearest float64, and then what that misses of a 64-bit integer."""
    nearest = number + 0.0
    rest = b"\x80\0" if nearest == number else (int(number) - int(nearest) + 0x8000).to_bytes(2)
    # Floats sort as their bytes do, once the sign bit is flipped, and for negative ones all the others too.
    return (_DOUBLE.pack(-nearest) if nearest >= 0 else _DOUBLE.pack(nearest).translate(_FLIPPED)) + rest


def time_of(text: str) -> tuple[bytes, str] | None:
    """Its instant as bytes that sort, and its zone as written. Without one it counts as UTC.

    >>> time_of("2025-03-01T23:30-05:00")[0] == time_of("2025-03-02 04:30:00.000Z")[0]
    True
    """
    if not (found := _TIME.fullmatch(text)):
        return None
    day, minute, second, fraction, zone, sign, hours, minutes = found.groups("")
    try:
        local = datetime.fromisoformat(f"{day}T{minute or '00:00'}{second}")
    except ValueError:
        return None
    offset = int(f"{sign}{60 * int(hours or 0) + int(minutes or 0)}")
    seconds = 60 * (1440 * local.toordinal() + 60 * local.hour + local.minute - offset) + local.second
    return seconds.to_bytes(6) + fraction.rstrip("0").encode(), zone


def terms_of(value: Any) -> list[bytes]:
    """Those of anything but a list that has elements. The value's own comes first."""
    if type(value) is str:
        if (time := time_of(value)) is None:
            return [PLAIN + value.encode()]
        text, instant = (ZONED, ZONED_INSTANT) if time[1] else (NAIVE, NAIVE_INSTANT)
        return [text + value.encode(), instant + time[0]]
    if type(value) in (int, float):
        return [NUMBER + number_bytes(value)]
    return [CONTAINER if type(value) in (dict, list) else CONSTANT + bytes([_CONSTANTS.index(value)])]


def value_of(term: bytes) -> Scalar:
    """The inverse of a scalar's own term. A whole number comes back as an integer, if one of 64 bits holds it.

    >>> [value_of(terms_of(value)[0]) for value in (-2.5, 3.0, 2**64 - 1, "é", True)]
    [-2.5, 3, 18446744073709551615, 'é', True]
    """
    if term[:1] != NUMBER:
        return _CONSTANTS[term[1]] if term[:1] == CONSTANT else term[1:].decode()
    nearest = (
        -_DOUBLE.unpack(term[1:9])[0] if term[1] >= 0x80 else _DOUBLE.unpack(term[1:9].translate(_FLIPPED))[0]
    )
    whole = int(nearest) + int.from_bytes(term[9:]) - 0x8000
    return whole if nearest.is_integer() and -(2**63) <= whole < 2**64 else nearest


def found_at(value: Any, key: str) -> Iterator[Any]:
    """What stands at a key, in an object or in those of a list. A dot means nesting, or is part of a name."""
    if type(value) is list:
        for item in value:
            yield from found_at(item, key)
    elif type(value) is dict:
        if key in value:
            yield value[key]
        for name in value if "." in key else ():
            if key.startswith(name) and key.startswith(".", len(name)):
                yield from found_at(value[name], key[len(name) + 1 :])


def strings_at(payload: Any, key: str) -> list[str]:
    """Those at the key, and in its lists."""
    return [value for value in leaves_at(payload, key) if type(value) is str]


def leaves_at(payload: Any, key: str) -> list[Any]:
    """The values at the key in their order, with its lists taken apart at any depth."""
    leaves, waiting = [], list(found_at(payload, key))
    while waiting:
        if type(value := waiting.pop()) is list:
            waiting += value
        else:
            leaves.append(value)
    return leaves[::-1]


def terms_at(payload: Any, key: str) -> list[bytes]:
    terms, values = [], 0
    for found in found_at(payload, key):
        if type(found) is list:
            terms.append(SIZE + number_bytes(len(found)))
        waiting = [found]
        while waiting:
            if type(value := waiting.pop()) is list and value:
                waiting += value
            else:
                terms += terms_of(value)
                values += 1
    return [*terms, MANY] if values > 1 else terms
