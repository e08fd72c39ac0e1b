"""Vectors, answers and errors as REST carries them, in both directions."""

import binascii
import struct
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from annservice.core.arrays import Array
from annservice.core.errors import Error, InvalidInput, TooLarge
from annservice.core.metrics import Metric
from annservice.core.results import Promise
from annservice.core.scalars import shown
from annservice.model.records import Answer, Hit, Point, Vector, Vectors

MAX_BODY_BYTES = 64 << 20
MAX_PROJECTED_NUMBERS = 1 << 26
"""In one request. A few bytes of text or of a sparse vector become a whole row, so the body's size is no bound."""

Record = TypeVar("Record")

_FLOAT32 = np.dtype("<f4")
_ERRORS = {kind.code: kind for kind in Error.__subclasses__()}


def to_base64(stored: Array, dim: int, metric: Metric) -> bytes:
    """One row in stored form."""
    row = stored[: -(-dim // 8)] if metric.is_binary else stored.astype(_FLOAT32, copy=False)
    return binascii.b2a_base64(row.data, newline=False)


def vector_from_json(value: Any, dim: int, metric: Metric, name: str = "vector") -> Vector:
    """Decode one vector. Its values are left for the collection to check.

    >>> from annservice.core.metrics import HAMMING, L2
    >>> vector_from_json("AACAPwAAAEA=", 2, L2), vector_from_json("oA==", 3, HAMMING)
    (array([1., 2.], dtype=float32), array([1, 0, 1], dtype=uint8))
    """
    if isinstance(value, list):
        return _from_numbers(value, name)
    if isinstance(value, str):
        return _from_base64(value, dim, metric, name)
    if isinstance(value, dict):
        return {
            key: _only_numbers(part, f"{name}.{key}") if key in ("indices", "values") else part
            for key, part in value.items()
        }
    raise InvalidInput(f"{name} is {shown(value)}. Pass a list of {dim} numbers, or their base64.")


def vectors_from_json(
    values: Any,
    dim: int,
    metric: Metric,
    projected_dim: int | None,
    name: str = "vectors",
    with_gaps: bool = False,
) -> Vectors:
    """`with_gaps` lets null stand for no value."""
    if not isinstance(values, list):
        raise InvalidInput(f"{name} is {shown(values)}. Pass a list of vectors.")
    check_growth(len(values), projected_dim or 0)
    vectors = []
    for row, value in enumerate(values):
        vector = (
            None if with_gaps and value is None else vector_from_json(value, dim, metric, f"{name}[{row}]")
        )
        if isinstance(vector, np.ndarray) and len(vector) != dim:
            raise InvalidInput(
                f"{name}[{row}] has {len(vector)} values, but dim is {dim}. Pass {dim} values."
            )
        vectors.append(vector)
    return vectors or np.empty((0, dim), np.float32)


def check_growth(count: int, dim: int) -> None:
    """Of a request that becomes so many rows of `dim` numbers."""
    if count * dim > MAX_PROJECTED_NUMBERS:
        raise TooLarge(
            f"Once projected or embedded, {count:,} vectors pass the limit of {MAX_PROJECTED_NUMBERS:,} numbers "
            f"in one request. Send at most {MAX_PROJECTED_NUMBERS // dim:,} at a time."
        )


def _from_numbers(values: list[Any], name: str) -> Array:
    # Unlike `np.asarray`, this gives up at the first string, instead of widening every value to its length.
    try:
        return np.frombuffer(struct.pack(f"{len(values)}d", *values))
    except (struct.error, OverflowError):
        _only_numbers(values, name)
        raise InvalidInput(
            f"{name} holds {shown(max(values, key=abs))}. Pass magnitudes of at most 1e15."
        ) from None


def _only_numbers(values: Any, name: str) -> Any:
    for value in values if isinstance(values, list) else ():
        if not isinstance(value, int | float):
            raise InvalidInput(f"{name} holds {shown(value)}, which is not a real number. Pass numbers only.")
    return values


def _from_base64(text: str, dim: int, metric: Metric, name: str) -> Array:
    form = "bits packed high bit first" if metric.is_binary else "little-endian float32 values"
    try:
        raw = binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        raise InvalidInput(
            f"{name} is {shown(text)}, which is not base64. Pass numbers, or base64 of {dim} {form}."
        ) from None
    size = -(-dim // 8) if metric.is_binary else dim * _FLOAT32.itemsize
    if len(raw) != size:
        raise InvalidInput(
            f"{name} decodes to {len(raw)} bytes, but dim is {dim}. Pass {size} bytes of {form}."
        )
    if not metric.is_binary:
        return np.frombuffer(bytearray(raw), _FLOAT32)
    bits = np.unpackbits(np.frombuffer(raw, np.uint8))
    if bits[dim:].any():
        raise InvalidInput(f"{name} has bits set beyond dim, which is {dim}. Pass {form}, padded with zeros.")
    return bits[:dim]


def point_to_json(point: Point) -> dict[str, Any]:
    """`fields` appears only in a collection that has further ones, and `embedded` in one that embeds."""
    shaped = {"id": point.id, "vector": point.vector, "payload": point.payload}
    further = {"fields": point.fields, "embedded": point.embedded}
    return shaped | {name: value for name, value in further.items() if value is not None}


def answer_to_json(answer: Answer) -> dict[str, Any]:
    """What an answer may lack appears only where it has a value."""
    hits: list[dict[str, Any]] = []
    for hit in answer.hits:
        shaped: dict[str, Any] = {"id": hit.id, "distance": hit.distance, "payload": hit.payload}
        hits.append(shaped)
        if hit.vector is not None:
            shaped["vector"] = hit.vector
        if hit.score is not None:
            shaped["score"] = hit.score
        if hit.group is not None:
            shaped["group"] = hit.group
        if hit.fields is not None:
            shaped["fields"] = hit.fields
    document: dict[str, Any] = {"hits": hits, "promise": _promise_to_json(answer.promise)}
    if answer.more is not None:
        document["more"] = answer.more
    if answer.promises is not None:
        document["promises"] = list(map(_promise_to_json, answer.promises))
    return document if answer.explain is None else {**document, "explain": answer.explain}


def _promise_to_json(kept: Promise | None) -> dict[str, Any] | None:
    if kept is None:
        return None
    return {"eps": kept.eps, "delta": kept.delta, "guarantee": kept.guarantee, "space": kept.space}


def answer_from_json(document: Mapping[str, Any]) -> Answer:
    hits = [
        Hit(
            hit["id"],
            hit["distance"],
            hit.get("payload"),
            hit.get("vector"),
            hit.get("score"),
            hit.get("group"),
            hit.get("fields"),
        )
        for hit in document["hits"]
    ]
    promise, *promises = (
        each and record_from_json(Promise, each)
        for each in (document["promise"], *document.get("promises", ()))
    )
    return Answer(hits, promise, document.get("explain"), document.get("more"), promises or None)


def record_from_json(kind: type[Record], document: Mapping[str, Any]) -> Record:
    """A dataclass from its attributes. Those that a newer server may have added are ignored."""
    return kind(**{field.name: document[field.name] for field in fields(kind) if field.name in document})  # type: ignore[arg-type]


def error_from_json(document: Mapping[str, Any]) -> Error:
    """The exception that a problem document, or a failed job's `error`, stands for."""
    return _ERRORS.get(document["code"], Error)(document["detail"])
