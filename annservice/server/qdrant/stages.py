"""A query and its prefetches, read into a tree of stages. Ids that stand for vectors are looked up on the way."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.core.errors import InvalidInput, NotFound, TooLarge
from annservice.core.scalars import check_choice, check_flag, check_number, shown
from annservice.model.names import check_name
from annservice.model.ragged import MAX_VECTORS
from annservice.model.ranking import by_distribution, by_reciprocal_rank
from annservice.model.records import Id
from annservice.server.qdrant.documents import (
    Document,
    check_list,
    count_in,
    members,
    only_member,
    placed,
    unsupported,
)
from annservice.server.qdrant.filters import Clause, translate
from annservice.server.qdrant.ids import found, no_such_point, public_id, stored_ids
from annservice.server.qdrant.reading import DEFAULT_LIMIT, OrderBy
from annservice.server.qdrant.records import value_in
from annservice.server.qdrant.vectors import UNNAMED, AnyField, named_field, read_value, value_writer
from annservice.store import LocalDatabase
from annservice.store.fields.dense import DenseField
from annservice.store.fields.multi import MultiField
from annservice.store.fields.sparse import SparseField
from annservice.store.open_collection import OpenCollection
from annservice.store.query.fetching import stored_row

STAGE = ("query", "using", "prefetch", "filter", "params", "score_threshold", "limit", "lookup_from")
MAX_PREFETCHES = 64
MAX_EXAMPLES = 1024

_PARAMS = ("exact", "hnsw_ef", "quantization", "acorn", "indexed_only", "idf")
_QUERIES = ("nearest", "recommend", "order_by", "fusion", "rrf", "dbsf")
_RRF_K = 2


class Mmr(NamedTuple):
    diversity: float
    candidates: int


class Nearest(NamedTuple):
    field: AnyField
    query: Array
    mmr: Mmr | None = None


class Fusion(NamedTuple):
    """For each prefetch, what its hits add to a score, given their distances."""

    shares: list[Callable[[Array], Array]]


class Stage(NamedTuple):
    query: Nearest | Fusion | OrderBy | None
    prefetches: list["Stage"]
    filter: Clause
    limit: int
    threshold: float | None
    exact: bool


class StageReader:
    """`examples` gathers the points whose vectors were used, since they are left out of the answer."""

    def __init__(self, database: LocalDatabase, collection: OpenCollection, group_size: int = 1) -> None:
        self._database, self._collection, self._group_size = database, collection, group_size
        self._prefetches = 0
        self.examples: list[Id] = []

    def stage(self, given: Document) -> Stage:
        prefetches = []
        if "prefetch" in given:
            prefetches = [self._prefetch(*each) for each in placed(given["prefetch"], "prefetch")]
        if prefetches and "query" not in given:
            raise InvalidInput("A prefetch needs a query beside it, which ranks its points. Add one.")
        threshold = given.get("score_threshold")
        return Stage(
            self._query(given, len(prefetches)) if "query" in given else None,
            prefetches,
            translate(self._collection, given.get("filter")),
            count_in(given, "limit", DEFAULT_LIMIT),
            None if threshold is None else check_number("score_threshold", threshold),
            "params" in given and _is_exact(given["params"]),
        )

    def _prefetch(self, value: object, place: str) -> Stage:
        afford()
        self._prefetches += 1
        if self._prefetches > MAX_PREFETCHES:
            raise TooLarge(f"The query has more than {MAX_PREFETCHES} prefetches. Split it.")
        stage = self.stage(members(value, place, STAGE))
        # As in Qdrant, a prefetch brings enough points to fill that many groups.
        return stage._replace(limit=stage.limit * self._group_size)

    def _query(self, given: Document, prefetches: int) -> Nearest | Fusion | OrderBy:
        kind, operand, mmr = "nearest", given["query"], None
        if isinstance(operand, dict) and operand.keys().isdisjoint(("indices", "values", "model")):
            query = members(operand, "query", (*_QUERIES, "mmr"))
            mmr = query.pop("mmr", None) if "nearest" in query else None
            kind, operand = only_member(query, "query", _QUERIES)
        if kind == "order_by":
            return OrderBy.of(operand)
        if kind == "fusion":
            return _fusion(check_choice("fusion", operand, ("rrf", "dbsf")), {}, prefetches)
        if kind in ("rrf", "dbsf"):
            return _fusion(kind, operand, prefetches)
        field = named_field(self._collection, given.get("using", UNNAMED))
        if kind == "recommend":
            return Nearest(field, field.check_query(self._average(field, operand, given), "The average"))
        if isinstance(operand, str | int) and "lookup_from" not in given:
            # A projected field no longer has the vector that was written.
            afford()
            self.examples += stored_ids(self._collection, [operand], "query")
            row = stored_row(self._collection, self.examples[-1], field)
        else:
            row = field.check_query(self._vector(field, operand, given, "query"), "query")
        return Nearest(
            field, row, None if mmr is None else _mmr(field, mmr, count_in(given, "limit", DEFAULT_LIMIT))
        )

    def _vector(self, field: AnyField, value: object, given: Document, place: str) -> Any:
        if not isinstance(value, str | int):
            return read_value(field, value, place)
        afford()
        name = given.get("using", UNNAMED)
        if "lookup_from" not in given:
            return self._stored(self._collection, name, value, place)
        source = members(given["lookup_from"], "lookup_from", ("vector",), "collection")
        with self._database.hold(check_name(source["collection"])) as other:
            return self._stored(other, source.get("vector", name), value, place)

    def _stored(self, collection: OpenCollection, name: object, value: Id, place: str) -> Any:
        field, ids = named_field(collection, name), stored_ids(collection, [value], place)
        if isinstance(field, DenseField) and field.input.is_projected:
            raise unsupported("examples from a collection with a projection", "Pass vectors instead of ids.")
        if not (points := found(collection, ids, with_vector=True)):
            raise no_such_point(ids[0])
        if (vector := value_in(points[0], field)) is None:
            raise NotFound(f"The point {shown(public_id(ids[0]))} has no vector {shown(name)}. Pass another.")
        if collection.name == self._collection.name:
            self.examples += ids
        return value_writer(field)(vector)

    def _average(self, field: AnyField, operand: object, given: Document) -> Any:
        """The mean of the positive examples, moved as far again away from the mean of the negative ones."""
        asked = members(operand, "recommend", ("positive", "negative", "strategy"))
        if (strategy := asked.get("strategy", "average_vector")) != "average_vector":
            raise unsupported(f"the strategy {shown(strategy)}", "Pass average_vector.")
        sides = {side: check_list(asked.get(side, []), side) for side in ("positive", "negative")}
        if not sides["positive"] or sum(map(len, sides.values())) > MAX_EXAMPLES:
            raise InvalidInput(f"recommend needs a positive example, and takes {MAX_EXAMPLES:,} in all.")
        totals = {"positive": 2 if sides["negative"] else 1, "negative": -1}
        weighted: list[tuple[float, Any]] = []
        for side, examples in sides.items():
            for example in examples:
                field.check_query(vector := self._vector(field, example, given, side), "An example")
                weighted.append((totals[side] / len(examples), vector))
                # The query will have all their vectors, and each id may bring a thousand.
                if isinstance(field, MultiField) and sum(len(each) for _, each in weighted) > MAX_VECTORS:
                    raise TooLarge(f"The examples have more than {MAX_VECTORS:,} vectors in all. Pass fewer.")
        if isinstance(field, SparseField):
            return _sparse_sum(weighted)
        if any(isinstance(vector, dict) for _, vector in weighted):
            raise unsupported("sparse examples for a dense vector", "Pass their average as the query.")
        if isinstance(field, DenseField):
            return sum(weight * np.asarray(vector, np.float64) for weight, vector in weighted)
        return np.concatenate([np.sign(weight) * np.asarray(vectors) for weight, vectors in weighted])


def _sparse_sum(weighted: list[tuple[float, Document]]) -> Document:
    sums: dict[int, float] = defaultdict(float)
    for weight, vector in weighted:
        for index, value in zip(vector["indices"], vector["values"], strict=True):
            sums[index] += weight * float(value)
    return {"indices": list(sums), "values": list(sums.values())}


def _is_exact(params: object) -> bool:
    given = members(params, "params", _PARAMS)
    if given.get("idf", "global") != "global":
        raise unsupported("an idf over part of the collection", "Leave params.idf out.")
    return check_flag("params.exact", given.get("exact", False))


def _mmr(field: AnyField, value: object, limit: int) -> Mmr:
    given = members(value, "mmr", ("diversity", "candidates_limit"))
    if not isinstance(field, DenseField):
        raise unsupported(f"mmr over {field.type} vectors", "Prefetch by those, and use a dense one for mmr.")
    candidates = count_in(given, "candidates_limit", limit)
    return Mmr(check_number("mmr.diversity", given.get("diversity", 0.5), 0, 1), candidates)


def _fusion(kind: str, operand: object, prefetches: int) -> Fusion:
    given = members(operand, kind, ("weights", "k") if kind == "rrf" else ("weights",))
    if not prefetches:
        raise InvalidInput("A fusion has nothing to fuse without a prefetch. Add some.")
    listed = check_list(given.get("weights", [1] * prefetches), "weights")
    if len(weights := [check_number("A weight", weight, 0, 1e15) for weight in listed]) != prefetches:
        raise InvalidInput(
            f"There are {len(weights)} weights for {prefetches} prefetches. Pass one for each."
        )
    # Qdrant's 1/(rank/w + k − 1), with ranks from 1, is our w/(rank + w·(k − 1)).
    share, k = by_reciprocal_rank if kind == "rrf" else by_distribution, count_in(given, "k", _RRF_K)
    return Fusion([partial(share, weight, weight * (k - 1.0)) for weight in weights])
