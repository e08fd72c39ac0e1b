"""Arguments as request bodies. They are checked here first, so a split batch is refused as a whole."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import orjson

from annservice.core.errors import InvalidInput
from annservice.core.metrics import L2, METRICS, Metric
from annservice.core.projections import SparseRows
from annservice.core.scalars import shown
from annservice.core.vectors import check_vector, check_vectors
from annservice.model.filters import parse_filter
from annservice.model.ids import check_id
from annservice.model.payloads import as_json, encode_metadata
from annservice.model.queries import check_rerank, check_searches, within
from annservice.model.records import Vector, Vectors
from annservice.model.sparse import holds_sparse, sparse_rows
from annservice.model.wire import MAX_PROJECTED_NUMBERS, to_base64

T = TypeVar("T")
REQUEST_BYTES = 16 << 20


@dataclass(frozen=True)
class VectorEncoder:
    """Vectors as JSON: base64 for dense ones, `indices` and `values` for sparse ones."""

    dim: int
    metric: Metric
    most_per_request: int | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "VectorEncoder":
        if projection := settings["projection"]:
            # The metric concerns the projected vectors only.
            return cls(settings["dim"], L2, MAX_PROJECTED_NUMBERS // projection["dim"])
        return cls(settings["dim"], METRICS[settings["metric"]])

    def one(self, vector: Vector) -> bytes:
        if isinstance(vector, dict) and vector.keys() == {"id"}:
            return orjson.dumps({"id": check_id(vector["id"])})
        if not holds_sparse(vector):
            return self._dense(check_vector(vector, self.dim, self.metric))
        rows = sparse_rows(vector, self.dim, "vector")
        if len(rows) != 1:
            raise InvalidInput(f"vector has {len(rows):,} rows. Pass one vector.")
        return _sparse(rows)

    def many(self, vectors: Vectors, name: str = "vectors") -> tuple[int, Iterator[bytes]]:
        """How many there are, and each one's JSON. All are checked now, and encoded on demand."""
        if holds_sparse(vectors):
            rows = sparse_rows(vectors, self.dim, name)
            return len(rows), (_sparse(rows[row : row + 1]) for row in range(len(rows)))
        if isinstance(vectors, list | tuple) and not vectors:
            return 0, iter(())
        matrix = check_vectors(vectors, self.dim, self.metric, name)
        return len(matrix), map(self._dense, matrix)

    def _dense(self, stored: np.ndarray[Any, Any]) -> bytes:
        return b'"%b"' % to_base64(stored, self.dim, self.metric)


def _sparse(row: SparseRows) -> bytes:
    # SciPy lets an index repeat and means the sum. REST does not.
    indices, places = np.unique(row.indices, return_inverse=True)
    values = np.bincount(places, row.values.astype(np.float64), len(indices))
    return orjson.dumps({"indices": indices, "values": values}, option=orjson.OPT_SERIALIZE_NUMPY)


def body(plain: dict[str, Any], /, **encoded: bytes) -> bytes:
    """A JSON object of `plain` values, and of those that are `encoded` already."""
    parse_filter(plain.get("filter"))
    if (metadata := encode_metadata(plain)) is not None:
        plain = plain | {"metadata": orjson.loads(metadata)}
    members = [b'"%b":%b' % (name.encode(), value) for name, value in encoded.items()]
    members += [b"%b:%b" % (orjson.dumps(name), member(name, value)) for name, value in plain.items()]
    return b"{%b}" % b",".join(members)


def query_body(
    given: dict[str, Any], search_body: Callable[[dict[str, Any]], bytes], depth: int = 1
) -> bytes:
    """That of a query, at any depth. `search_body` encodes a search, and may change its argument."""
    searches = []
    for at, each in enumerate(map(dict, check_searches(given.pop("searches"), depth))):
        with within(f"searches[{at}]"):
            searches.append(
                query_body(each, search_body, depth + 1) if "searches" in each else search_body(each)
            )
    encoded = {"searches": json_list(searches)}
    if (rerank := given.pop("rerank", None)) is not None:
        rerank = dict(check_rerank(rerank))
        with within("rerank"):
            encoded["rerank"] = search_body(rerank)
    return body(given, **encoded)


def unless_none(**members: Any) -> dict[str, Any]:
    """Those that are given. An older server refuses a field that it does not know."""
    return {name: value for name, value in members.items() if value is not None}


def member(name: str, value: Any) -> bytes:
    # orjson would turn NaN into null, which means "the default". This sends it on, to be refused by name.
    try:
        return json.dumps(value, default=_encodable).encode()
    except (TypeError, ValueError, RecursionError):
        raise InvalidInput(f"{name} is {shown(value)}. Pass a JSON value.") from None


def _encodable(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return as_json(value)


def json_list(items: Iterable[bytes]) -> bytes:
    return b"[%b]" % b",".join(items)


def split_lists(items: Iterable[bytes], most_items: int | None) -> Iterator[bytes]:
    """The items as one or more JSON lists, each small enough for a request."""
    return map(json_list, split(items, most_items, lambda item: len(item) + 1))


def split(items: Iterable[T], most_items: int | None, size_of: Callable[[T], int]) -> Iterator[list[T]]:
    batch: list[T] = []
    size = 0
    for item in items:
        if batch and (size + size_of(item) > REQUEST_BYTES or len(batch) == most_items):
            yield batch
            batch, size = [], 0
        batch.append(item)
        size += size_of(item)
    yield batch
