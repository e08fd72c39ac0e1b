"""Request bodies: their fields, an example, and how each becomes the typed request that a route is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any
from uuid import uuid4

from fastapi import Path

from annservice.core.declarations import (
    Kind,
    Option,
    Options,
    checked,
    choice,
    declared,
    read,
    required,
    switch,
)
from annservice.core.errors import InvalidInput
from annservice.core.options import CALLS, CONFIGURE, CREATE
from annservice.core.scalars import shown
from annservice.model import queries, requests
from annservice.model.embedding import EMBED
from annservice.model.filters import ParsedFilter
from annservice.model.names import NAME
from annservice.model.wire import check_growth
from annservice.server.http.bodies import check_shape
from annservice.store.editing import check_points
from annservice.store.fields import FIELD_TYPES
from annservice.store.open_collection import OpenCollection
from annservice.store.query import requests as typed
from annservice.store.query.requests import check_batch, check_query, check_search
from annservice.store.write import batches

Document = dict[str, Any]
Name = Annotated[str, Path(description="The collection.", pattern=f"^{NAME.pattern}$", examples=["films"])]
FieldName = Annotated[str, Path(description="The field.", pattern=f"^{NAME.pattern}$", examples=["title"])]


@dataclass(frozen=True, eq=False)
class Body:
    """`read` is given the route's collection, if it has one, and a document of the right shape."""

    name: str
    fields: Options
    read: Callable[[Any, Document], object]
    example: Document


def _record(request: type, **example: Any) -> Body:
    return Body(request.__name__, declared(request), lambda _, document: read(request, document), example)


_NUMBERS = {"type": "array", "items": {"anyOf": [{"type": "number"}, {"type": "boolean"}]}}
_SPARSE = {
    "indices": {"type": "array", "items": {"type": "integer", "minimum": 0}},
    "values": {"type": "array", "items": {"type": "number"}},
}
_CLOSED = {"type": "object", "additionalProperties": False}
_FORMS = [
    _NUMBERS,
    {"type": "string", "contentEncoding": "base64"},
    {**_CLOSED, "properties": _SPARSE, "required": list(_SPARSE)},
]
_STORED_POINT = {**_CLOSED, "properties": {"id": requests.ID_SCHEMA}, "required": ["id"]}
_FORMS_TEXT = (
    "Numbers; or base64 of little-endian float32, or for `hamming` of the bits packed high bit first; "
    "or, with a projection, `indices` and `values`."
)
_SEVERAL = {"type": "array", "items": {"anyOf": _FORMS[:2]}}
_WORDS = {**_CLOSED, "properties": {"text": {"type": "string"}}, "required": ["text"]}
_QUERY_FORMS = [*_FORMS, _SEVERAL, _WORDS, {"type": "string"}]
_QUERY_TEXT = (
    f"{_FORMS_TEXT} A `sparse` field takes that last form, a `multi` field a list of vectors, "
    'and a `text` field a string. Both it and a field with `embed` take `{"text": WORDS}`.'
)
_QUERY = required(
    Kind({"anyOf": [*_QUERY_FORMS, _STORED_POINT]}),
    f'{_QUERY_TEXT} `{{"id": ID}}` stands for a stored point.',
)
_QUERIES = required(Kind({"type": "array", "items": {"anyOf": _QUERY_FORMS}}), _QUERY_TEXT)
_SCOPE = {"filter": requests.FILTER, "field": queries.FIELD}
_INNER = {"anyOf": [{"$ref": f"#/components/schemas/{name}"} for name in ("InnerSearch", "InnerQuery")]}
_TREE = {
    "searches": required(
        Kind({"type": "array", "items": _INNER, "minItems": 1, "maxItems": queries.MAX_SEARCHES}),
        f"Each is a search, or itself a query, to a depth of {queries.MAX_QUERY_DEPTH}.",
    ),
    "rerank": Option(
        Kind({"$ref": "#/components/schemas/Rerank"}),
        "Orders the candidates by their exact distances in a field.",
    ),
}
_VALUE = {"anyOf": [*_FORMS, _SEVERAL, {"type": "null"}]}
_VALUE_TEXT = (
    "A `dense` value is a vector, a `sparse` one has `indices` and `values`, and a `multi` one is a list of vectors "
    "or the base64 of all of them."
)
_TYPE = required(choice(list(FIELD_TYPES)), "Each type takes only its own settings.")


def _field_settings() -> Options:
    """Those of all types together. A setting of several is described as the first has it, which allows the most."""
    settings: dict[str, Option] = {}
    for name in {name: None for kind in FIELD_TYPES.values() for name in kind.OPTIONS}:
        kinds = [kind for kind in FIELD_TYPES.values() if name in kind.OPTIONS]
        option = kinds[0].OPTIONS[name]
        settings[name] = Option(
            option.kind, f"For {' and '.join(f'`{k.type}`' for k in kinds)}. {option.text}"
        )
    return settings


_DEFINITION = {"type": _TYPE, **_field_settings()}
_CREATE = {
    **CREATE,
    "dim": Option(CREATE["dim"].kind, f"{CREATE['dim'].text} It may be left out with `fields` or `embed`."),
    "embed": EMBED,
    "fields": Option(
        Kind({"type": "object", "additionalProperties": {"$ref": "#/components/schemas/FieldDefinition"}}),
        f"Up to {requests.MAX_FIELDS} further fields, by name.",
    ),
}
_CONFIGURE = {**CONFIGURE, "field": Option(Kind({"type": "string"}), "A dense field. By default, `vector`.")}
_NEW_VALUES = {
    "ids": declared(requests.Ids)["ids"],
    "fields": required(
        Kind({"type": "object", "additionalProperties": {"type": ["array", "null"], "items": _VALUE}}),
        f"By field, a value for each id, or null to remove it. {_VALUE_TEXT}",
    ),
}
NEW_POINT = {
    "id": Option(Kind(requests.ID_SCHEMA), "Without one, the point gets a UUID."),
    "vector": Option(Kind({"anyOf": _FORMS}), f"{_FORMS_TEXT} Required, unless there are further fields."),
    "payload": Option(Kind({"type": "object"}), "Any JSON object of up to 1 MiB."),
    "fields": Option(Kind({"type": "object", "additionalProperties": _VALUE}), f"By field. {_VALUE_TEXT}"),
}
_WITH_VECTOR = {**NEW_POINT, "vector": required(*NEW_POINT["vector"][:2])}
PARTS = {
    "NewPoint": NEW_POINT,
    "InnerSearch": {"vector": _QUERY, **queries.INNER_SEARCH},
    "InnerQuery": {**_TREE, **queries.INNER_QUERY},
    "Rerank": {"vector": _QUERY, "field": queries.FIELD},
}
"""The objects inside bodies."""
_POINTS = required(
    Kind({"type": "array", "items": {"$ref": "#/components/schemas/NewPoint"}}), "Whole points."
)
_REPAIR = {"repair": switch("Rebuild damaged derived structures from the vectors.")}
_RECALIBRATE = {"recalibrate": switch("Then calibrate on these queries. Needs the full key.")}


def _create(_: None, document: Document) -> Document:
    return document if document.keys() & {"fields", "embed"} else check_shape(document, CREATE)


def _from_json(collection: OpenCollection, columns: object) -> object:
    """The values of each field, from their form in REST."""
    if not isinstance(columns, dict):
        return columns
    return {
        name: None
        if values is None
        else collection.field(name).many_from_json(values, f"fields[{name!r}]", with_gaps=True)
        for name, values in columns.items()
    }


def _set_fields(collection: OpenCollection, document: Document) -> batches.Upsert:
    columns = _from_json(collection, document["fields"])
    return batches.check_values(collection.snapshot.schema, document["ids"], columns)


def read_upsert(collection: OpenCollection, document: Document) -> tuple[batches.Upsert, ParsedFilter | None]:
    if not isinstance(listed := document["points"], list):
        raise InvalidInput(f"Found {shown(listed)} as points. Pass a list.")
    schema = collection.snapshot.schema
    check_growth(len(listed), sum(field.definition.dim for field in schema.embedded))
    shape = _WITH_VECTOR if schema.requires_vector else NEW_POINT
    points = [check_shape(point, shape, f"points[{at}]") for at, point in enumerate(listed)]
    ids = [str(uuid4()) if (id := point.get("id")) is None else id for point in points]
    vectors, columns = [point.get("vector") for point in points], dict[str, list[Any]]()
    if schema.vector:
        vectors = schema.vector.many_from_json(vectors, "vectors", with_gaps=not schema.requires_vector)
    for at, point in enumerate(points):
        if (values := point.get("fields")) is not None and not isinstance(values, dict):
            raise InvalidInput(f"Found {shown(values)} as points[{at}].fields. Pass a JSON object.")
        for name, value in (values or {}).items():
            if name not in columns:
                columns[collection.field(name).name] = [None] * len(points)
            columns[name][at] = value
    payloads = [point.get("payload") for point in points]
    new = check_points(collection, ids, vectors, payloads, _from_json(collection, columns))
    return new, requests.WHERE.kind.check("where", document.get("where"))


def _search(name: str, call: str, /, **example: Any) -> Body:
    """Of one `vector` or of many `vectors`, as in the example."""
    key, form, check = (
        ("vector", _QUERY, check_search) if "vector" in example else ("vectors", _QUERIES, check_batch)
    )
    return Body(
        name,
        {**CALLS[call], **_SCOPE, key: form},
        lambda collection, document: check(collection, call, document.pop(key), document, True),
        example,
    )


def _audit(collection: OpenCollection, document: Document) -> tuple[typed.Search, bool]:
    recalibrate = checked(_RECALIBRATE, document)["recalibrate"]
    document.pop("recalibrate", None)
    return check_batch(collection, "audit", document.pop("vectors"), document, True), recalibrate


_X, _RECENT = [1.0, 0.0, 0.0], {"year": {"$gte": 2000}}
_POINT = {"id": 1, "vector": [0.9, 0.1, 0.0], "payload": {"year": 2016}}
_AUDIT = {**CALLS["audit"], **_SCOPE, "vectors": _QUERIES, **_RECALIBRATE}
_TWO_SEARCHES = {"searches": [{"vector": _X}, {"vector": [0.0, 1.0, 0.0], "weight": 0.5}], "k": 5}

Create = Annotated[Document, Body("CreateCollection", _CREATE, _create, {"dim": 3, "metric": "cosine"})]
Configure = Annotated[Document, Body("Configure", _CONFIGURE, lambda _, document: document, {"eps": 0.1})]
Upsert = Annotated[
    tuple[batches.Upsert, ParsedFilter | None],
    Body("Upsert", {"points": _POINTS, "where": requests.WHERE}, read_upsert, {"points": [_POINT]}),
]
Definition = Annotated[
    Document, Body("FieldDefinition", _DEFINITION, lambda _, document: document, {"type": "text"})
]
SetFields = Annotated[
    batches.Upsert, Body("SetFields", _NEW_VALUES, _set_fields, {"ids": [1], "fields": {"vector": [_X]}})
]
Ids = Annotated[requests.Ids, _record(requests.Ids, ids=[1, "dune"])]
SetPayload = Annotated[requests.SetPayload, _record(requests.SetPayload, ids=[1], payload={"seen": True})]
DeletePayload = Annotated[requests.DeletePayload, _record(requests.DeletePayload, ids=[1], keys=["seen"])]
Count = Annotated[requests.Count, _record(requests.Count, filter=_RECENT)]
Facets = Annotated[requests.Facets, _record(requests.Facets, key="year", limit=5)]
Delete = Annotated[requests.Delete, _record(requests.Delete, ids=["dune"])]
Scroll = Annotated[requests.Scroll, _record(requests.Scroll, limit=10, with_vector=False)]
Search = Annotated[typed.Search, _search("Search", "search", vector=_X, k=5, filter=_RECENT)]
SearchBatch = Annotated[typed.Search, _search("SearchBatch", "search", vectors=[_X, "AAAAAAAAgD8AAAAA"], k=5)]
Query = Annotated[
    typed.Query, Body("Query", {**_TREE, **queries.QUERY}, partial(check_query, is_json=True), _TWO_SEARCHES)
]
Near = Annotated[typed.Search, _search("Near", "near", vector=_X, radius=0.1)]
Audit = Annotated[tuple[typed.Search, bool], Body("Audit", _AUDIT, _audit, {"vectors": [_X], "k": 5})]
Check = Annotated[bool, Body("Check", _REPAIR, lambda _, d: checked(_REPAIR, d)["repair"], {"repair": False})]
