"""Payloads: JSON objects, checked and encoded where they enter."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date
from enum import Enum
from functools import cache
from typing import Any
from uuid import UUID

import numpy as np
import orjson

from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.scalars import shown
from annservice.model.lists import as_list, common_size
from annservice.model.records import Payload

MAX_PAYLOAD_BYTES = 1 << 20
MAX_DEPTH = 32
EMPTY = b"{}"
# A dataclass would come back as a dict, so it is refused. orjson's own form of a time is not always `isoformat`'s.
_JSON_TYPES_ONLY = orjson.OPT_PASSTHROUGH_DATETIME | orjson.OPT_PASSTHROUGH_DATACLASS


def encode_payload(payload: object, name: str = "payload") -> bytes:
    """Compact JSON on one line. None is the empty payload."""
    if payload is None:
        return EMPTY
    if not isinstance(payload, dict):
        raise InvalidInput(f'{name} is {shown(payload)}. Pass a JSON object, such as {{"year": 1999}}.')
    try:
        encoded = orjson.dumps(payload, default=as_json, option=_JSON_TYPES_ONLY)
    except TypeError:
        encoded = None
    # The slow walk judges a null, which is how orjson writes NaN, enough brackets to nest too deep, and a line
    # break, which only an `orjson.Fragment` can bring.
    if (
        encoded is None
        or b"null" in encoded
        or encoded.count(b"{") + encoded.count(b"[") > MAX_DEPTH
        or b"\n" in encoded
    ):
        encoded = orjson.dumps(_plain(payload, name, 1))
    if len(encoded) > MAX_PAYLOAD_BYTES:
        raise TooLarge(
            f"{name} takes {len(encoded):,} bytes as JSON, but the limit is 1 MiB. "
            "Keep large content elsewhere, and a reference to it here."
        )
    return encoded


def encode_payloads(payloads: object, count: int) -> list[bytes] | None:
    """The payloads of `count` points."""
    if payloads is None:
        return None
    listed = as_list(payloads, "payloads", "JSON objects")
    common_size({"vectors": count}, payloads=listed)
    return [encode_payload(payload, f"payloads[{row}]") for row, payload in enumerate(listed)]


def encode_metadata(settings: Mapping[str, Any]) -> bytes | None:
    """A collection's metadata, if it is among these settings. It follows the rules for a payload."""
    return None if (metadata := settings.get("metadata")) is None else encode_payload(metadata, "metadata")


def check_keys(keys: object) -> list[str]:
    listed = as_list(keys, "keys", "strings")
    return [_check_key(key, "keys") for key in listed]


def as_json(value: object) -> Any:
    """The `default` of a JSON encoder: what stands for a time, a UUID or an enum's member."""
    if isinstance(value, date) and value == value:  # pandas' missing time is a `date` that equals nothing.
        return value.isoformat()
    if isinstance(value, Enum | UUID):
        return value.value if isinstance(value, Enum) else str(value)
    raise TypeError


def json_scalar(value: Any, name: str) -> str | float | bool | None:
    """A string, a number, a boolean or None, in the type that it has after a trip through JSON."""
    kind = type(value)
    if (kind is str and value.isascii()) or ((kind is float or kind is int) and abs(value) < 2**63):
        return value
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        try:
            return value.encode().decode()
        except UnicodeEncodeError:
            fix = "Pass valid Unicode."
    elif isinstance(value, int):
        if -(2**63) <= value < 2**64:
            return int(value)
        fix = "Pass an integer that fits in 64 bits, or a string."
    elif isinstance(value, float):
        if math.isfinite(value):
            return float(value)
        fix = "JSON has no such number: pass a finite one, or null."
    else:
        with suppress(TypeError):
            return json_scalar(as_json(value), name)
        fix = "Pass a JSON value: a string, number, boolean, null, list or object."
    raise InvalidInput(f"{name} is {shown(value)}. {fix}")


def with_only(keys: Iterable[str], payloads: Iterable[Payload]) -> list[Payload]:
    """The parts of each payload that a filter on these keys would look at, nested as they were.

    >>> with_only(["cast.name", "lost"], [{"cast": [{"name": "Ash", "age": 48}, {"age": 30}], "year": 1979}])
    [{'cast': [{'name': 'Ash'}]}]
    """
    wanted = set(keys)
    ordered = sorted(wanted)

    def within(value: Any, prefix: str) -> Any:
        if isinstance(value, list):
            return [part for item in value if (part := within(item, prefix))]
        kept = {}
        for key, item in value.items() if isinstance(value, dict) else ():
            if (path := prefix + key) in wanted:
                kept[key] = item
            elif leads_on(path + ".") and (part := within(item, path + ".")):
                kept[key] = part
        return kept

    @cache
    def leads_on(prefix: str) -> bool:
        at = bisect_left(ordered, prefix)
        return at < len(ordered) and ordered[at].startswith(prefix)

    return [within(payload, "") for payload in payloads]


def _check_key(key: object, name: str) -> str:
    if not isinstance(key, str):
        raise InvalidInput(f"{name} has the key {shown(key)}. Use strings as keys.")
    return str(json_scalar(key, f"A key of {name}"))


def _plain(value: Any, name: str, depth: int) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    elif isinstance(value, Enum):  # Its value may be a list.
        return _plain(value.value, name, depth)
    if not isinstance(value, dict | list | tuple):
        return json_scalar(value, name)
    if depth > MAX_DEPTH:
        raise InvalidInput(f"{name} is nested more than {MAX_DEPTH} deep. Flatten it.")
    if isinstance(value, dict):
        return {
            _check_key(key, name): _plain(item, f"{name}[{shown(key)}]", depth + 1)
            for key, item in value.items()
        }
    return [_plain(item, f"{name}[{at}]", depth + 1) for at, item in enumerate(value)]
