"""Qdrant's vectors as our fields: their names, their definitions, their values and their scores."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from annservice.core.errors import InvalidInput
from annservice.core.metrics import COSINE, DOT, HAMMING, L2, METRICS, Metric
from annservice.core.scalars import check_choice, shown
from annservice.model.names import NAME
from annservice.model.requests import VECTOR
from annservice.server.qdrant.documents import Document, check_text, members, unsupported
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Field
from annservice.store.fields.multi import MultiField
from annservice.store.fields.sparse import SparseField
from annservice.store.open_collection import OpenCollection

AnyField = Field[Any, Any]
UNNAMED = ""
MEANINGFUL = ("size", "distance", "multivector_config", "modifier")
"""The members of a vector's parameters that its field's definition stands for."""


class Distance(NamedTuple):
    """Qdrant's name of a metric. Its score is `shift` + `sign` · our distance."""

    name: str
    shift: float
    sign: float


# Between vectors of zeros and ones, the Manhattan distance is Hamming's.
DISTANCES = {
    COSINE: Distance("Cosine", 1.0, -1.0),
    DOT: Distance("Dot", 0.0, -1.0),
    L2: Distance("Euclid", 0.0, 1.0),
    HAMMING: Distance("Manhattan", 0.0, 1.0),
}
SCORE = DISTANCES[DOT]
_METRICS = {distance.name: metric for metric, distance in DISTANCES.items() if not metric.is_binary}
_ESCAPED = "qdrant."


def field_name(name: str) -> str:
    """A name that a further field cannot have is spelt out after a prefix.

    >>> field_name("text-dense"), field_name("vector"), field_name("org/model")
    ('text-dense', 'qdrant.vector', 'qdrant.org_2fmodel')
    """
    if NAME.fullmatch(name) and name != VECTOR and not name.startswith(_ESCAPED):
        return name
    return _ESCAPED + re.sub(r"[^A-Za-z0-9-]+", _escape, name)


def _escape(found: re.Match[str]) -> str:
    return "".join(f"_{byte:02x}" for byte in found[0].encode(errors="surrogatepass"))


def vector_name(field: str) -> str:
    if field.startswith(_ESCAPED):
        name = unquote(field.removeprefix(_ESCAPED).replace("_", "%"))
        return name if field_name(name) == field else field
    return UNNAMED if field == VECTOR else field


def vector_fields(collection: OpenCollection) -> dict[str, AnyField]:
    """By their names in Qdrant. A text field has no vectors."""
    return {vector_name(name): field for name, field in collection.fields.items() if field.source is None}


def named_field(collection: OpenCollection, name: object) -> AnyField:
    if (field := (fields := vector_fields(collection)).get(check_text(name, "The name of a vector"))) is None:
        fix = f"Pass one of: {', '.join(map(repr, fields))}." if fields else "Create one first."
        raise InvalidInput(f"Not existing vector name: the collection has no vector {shown(name)}. {fix}")
    return field


def metric_of(field: AnyField) -> Metric:
    if isinstance(field, DenseField):
        return field.definition.settings.metric
    return METRICS[field.definition.public().get("metric", DOT.name)]


def distance_of(field: AnyField) -> Distance:
    """The distance of any field but a dense one is its negated score."""
    return DISTANCES[field.definition.settings.metric] if isinstance(field, DenseField) else SCORE


def radius_of(field: AnyField, threshold: float) -> float | None:
    """Within it lie the scores that are strictly better than the threshold. None if no distance is so small."""
    _, shift, sign = distance_of(field)
    radius = math.nextafter(sign * (threshold - shift), -math.inf)
    return radius if radius >= 0 or field.is_exact or metric_of(field).is_signed else None


def dense_definition(given: Document, place: str) -> Document:
    dtype = _datatype(given, place, "float32", "float16")
    if given["distance"] == DISTANCES[HAMMING].name:
        raise unsupported(f"the Manhattan distance in {place}", f"Pass one of: {', '.join(_METRICS)}.")
    metric = _METRICS[check_choice(f"{place}.distance", given["distance"], list(_METRICS))]
    settings = {"dim": given["size"], "metric": metric.name, "dtype": dtype}
    if "multivector_config" not in given:
        return {"type": DenseField.type, **settings, "on_disk": wants_disk(given)}
    comparator = members(given["multivector_config"], f"{place}.multivector_config", (), "comparator")
    check_choice("comparator", comparator["comparator"], ["max_sim"])
    if metric is L2:
        raise unsupported(f"the Euclid distance for the multivectors in {place}", "Pass Cosine or Dot.")
    return {"type": MultiField.type, **settings}


def wants_disk(params: Document) -> bool:
    """`memory` is the successor of `on_disk`, and overrules it."""
    return params["memory"] == "cold" if "memory" in params else bool(params.get("on_disk"))


def sparse_definition(given: Document, place: str) -> Document:
    _datatype(given, place, "float32")
    modifier = check_choice(f"{place}.modifier", given.get("modifier", "none"), ["none", "idf"])
    return {"type": SparseField.type, "idf": modifier == "idf"}


def _datatype(given: Document, place: str, *built: str) -> str:
    if (datatype := given.get("datatype", "float32")) not in built:
        raise unsupported(f"the datatype {shown(datatype)} in {place}", f"Pass {' or '.join(built)}.")
    return datatype


def parameters_of(field: AnyField) -> Document:
    """The inverse of the two definitions."""
    settings = field.definition.public()
    if isinstance(field, SparseField):
        return {"modifier": "idf"} if settings["idf"] else {}
    multi = {"multivector_config": {"comparator": "max_sim"}} if isinstance(field, MultiField) else {}
    datatype = {} if settings["dtype"] == "float32" else {"datatype": settings["dtype"]}
    return {"size": settings["dim"], "distance": DISTANCES[metric_of(field)].name, **multi, **datatype}


def by_name(vectors: Any) -> Document:
    """A point's vectors, or a batch's, where a bare list is the unnamed one's."""
    is_named = isinstance(vectors, dict) and not _is_for_a_model(vectors)
    return vectors if is_named else {UNNAMED: vectors}


def read_value(field: AnyField, value: Any, place: str) -> Any:
    """As a collection takes it."""
    if isinstance(value, list):
        is_one_of_many = isinstance(field, MultiField) and value and not isinstance(value[0], list)
        return field.from_json([value] if is_one_of_many else value, place)
    if _is_for_a_model(value):
        raise unsupported(
            f"inference by a model, which {place} asks for", "Embed it yourself, and pass vectors."
        )
    if not isinstance(value, dict):
        raise InvalidInput(f"{place} is {shown(value)}. Pass a list of numbers, or indices and values.")
    return field.from_json(members(value, place, (), "indices", "values"), place)


def _is_for_a_model(value: object) -> bool:
    return isinstance(value, dict) and isinstance(value.get("model"), str)


def value_writer(field: AnyField) -> Callable[[Any], Any]:
    """For values as a collection returns them. In float32, they are encoded with no more digits than they have."""
    if isinstance(field, SparseField):
        return lambda value: value | {"values": np.array(value["values"], np.float32)}
    if metric_of(field).normalizes:
        return lambda value: (value / np.linalg.norm(value, axis=-1, keepdims=True)).astype(np.float32)
    return lambda value: np.array(value, np.float32)
