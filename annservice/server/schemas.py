"""Request bodies: their fields, an example, and how each becomes the typed request that a route is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any
from uuid import uuid4

from fastapi import Path

from annservice.core.declarations import Kind, Option, Options, checked, declared, read, required, switch
from annservice.core.errors import InvalidInput
from annservice.core.options import CALLS, CONFIGURE, CREATE
from annservice.core.scalars import shown
from annservice.model import queries, requests
from annservice.model.filters import ParsedFilter
from annservice.model.names import NAME
from annservice.model.records import Vectors
from annservice.model.wire import vectors_from_json
from annservice.server.http.bodies import check_shape
from annservice.store.editing import check_points
from annservice.store.open_collection import OpenCollection
from annservice.store.query import requests as typed
from annservice.store.query.requests import check_batch, check_query, check_search

Document = dict[str, Any]
Name = Annotated[str, Path(description="The collection.", pattern=f"^{NAME.pattern}$", examples=["films"])]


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
_QUERY = required(
    Kind({"anyOf": [*_FORMS, _STORED_POINT]}), f'{_FORMS_TEXT} Or `{{"id": ID}}`, for that stored point.'
)
_QUERIES = required(Kind({"type": "array", "items": {"anyOf": _FORMS}}), _FORMS_TEXT)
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
NEW_POINT = {
    "id": Option(Kind(requests.ID_SCHEMA), "Without one, the point gets a UUID."),
    "vector": required(Kind({"anyOf": _FORMS}), _FORMS_TEXT),
    "payload": Option(Kind({"type": "object"}), "Any JSON object of up to 1 MiB."),
}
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


def _vectors(collection: OpenCollection, values: Any) -> Vectors:
    definition = collection.vector.definition
    return vectors_from_json(values, definition.dim, definition.settings.metric, definition.projected_dim)


def _upsert(collection: OpenCollection, document: Document) -> tuple[requests.Upsert, ParsedFilter | None]:
    if not isinstance(listed := document["points"], list):
        raise InvalidInput(f"Found {shown(listed)} as points. Pass a list.")
    points = [check_shape(point, NEW_POINT, f"points[{at}]") for at, point in enumerate(listed)]
    ids = [str(uuid4()) if (id := point.get("id")) is None else id for point in points]
    vectors = _vectors(collection, [point["vector"] for point in points])
    new = check_points(collection, ids, vectors, [point.get("payload") for point in points])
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

Create = Annotated[
    Document, Body("CreateCollection", CREATE, lambda _, document: document, {"dim": 3, "metric": "cosine"})
]
Configure = Annotated[Document, Body("Configure", CONFIGURE, lambda _, document: document, {"eps": 0.1})]
Upsert = Annotated[
    tuple[requests.Upsert, ParsedFilter | None],
    Body("Upsert", {"points": _POINTS, "where": requests.WHERE}, _upsert, {"points": [_POINT]}),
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
