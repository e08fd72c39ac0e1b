"""What an answer tells of each point: `with_payload` and `with_vector`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import orjson

from annservice.core.scalars import check_flag
from annservice.model.records import Hit, Payload, Point
from annservice.model.requests import VECTOR
from annservice.server.qdrant.documents import Document, only_member
from annservice.server.qdrant.ids import public_id
from annservice.server.qdrant.paths import excluding, including, parse_tree
from annservice.server.qdrant.vectors import UNNAMED, AnyField, named_field, value_writer, vector_fields
from annservice.store.open_collection import OpenCollection
from annservice.store.snapshot import Decode

SELECTORS = ("with_payload", "with_vector", "with_vectors")
_CHOOSERS = {"include": including, "exclude": excluding}


class Selectors:
    """`fetched` says whether to fetch payloads and vectors, and `record` keeps what was asked of them."""

    def __init__(self, collection: OpenCollection, given: Document, with_payload: bool) -> None:
        """`with_payload` is the route's default."""
        payload = given.get("with_payload", with_payload)
        self.with_payload = payload is not False
        self._choose: Callable[[Any], Payload] | None = None
        if not isinstance(payload, bool):
            selector = {"include": payload} if isinstance(payload, list) else payload
            kind, keys = only_member(selector, "with_payload", _CHOOSERS)
            self._choose = partial(_CHOOSERS[kind], parse_tree(keys, "with_payload"))
        # A whole payload is passed on as the JSON that is stored.
        self.decode: Decode = orjson.loads if self._choose else orjson.Fragment
        vectors = given.get("with_vector", given.get("with_vectors", False))
        if isinstance(vectors, list):
            fields = {name: named_field(collection, name) for name in map(str, vectors)}
        else:
            fields = vector_fields(collection) if check_flag("with_vector", vectors) else {}
        self.with_vector = vectors is not False
        self.fetched: Document = {"with_payload": self.with_payload, "with_vector": self.with_vector}
        self._writers = [(name, field, value_writer(field)) for name, field in fields.items()]

    def record(self, point: Point | Hit) -> Document:
        record: Document = {"id": public_id(point.id)}
        if self.with_payload:
            record["payload"] = self._choose(point.payload) if self._choose else point.payload
        if self.with_vector:
            vectors = {
                name: write(value)
                for name, field, write in self._writers
                if (value := value_in(point, field)) is not None
            }
            is_bare = vectors.keys() == {UNNAMED} and not isinstance(vectors[UNNAMED], dict)
            record["vector"] = vectors[UNNAMED] if is_bare else vectors
        return record


def value_in(point: Point | Hit, field: AnyField) -> Any:
    return point.vector if field.name == VECTOR else (point.fields or {}).get(field.name)
