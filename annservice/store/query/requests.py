"""Searches and queries, and how a call's arguments become them. With `is_json`, vectors are as REST carries them."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

from annservice.core.arrays import Array
from annservice.core.declarations import checked, refuse_others
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.options import SearchOptions, exact_search
from annservice.model import queries
from annservice.model.filters import ParsedFilter, both, parse_filter
from annservice.model.ids import check_id
from annservice.model.records import Vector, Vectors
from annservice.model.requests import VECTOR
from annservice.store.fields.field import Field
from annservice.store.open_collection import OpenCollection
from annservice.store.query.fetching import stored_row


class Search(NamedTuple):
    """`queries` are in the form that the field stores."""

    field: Field[Any, Any]
    queries: Array
    options: SearchOptions
    filter: ParsedFilter | None


class Query(NamedTuple):
    """Its searches' filters include its own. `shares` turn each one's distances into what its hits add to a score."""

    searches: list["Search | Query"]
    shares: list[Callable[[Array], Array]]
    options: SearchOptions
    rerank: Search | None = None

    def leaves(self) -> list[Search]:
        """All searches at any depth, and each rerank after the searches that it follows."""
        found: list[Search] = []
        for each in self.searches:
            found += each.leaves() if isinstance(each, Query) else [each]
        return [*found, self.rerank] if self.rerank else found


def check_search(
    collection: OpenCollection, call: str, vector: Vector, given: dict[str, Any], is_json: bool = False
) -> Search:
    """`{"id": ...}` stands for a stored point, whose original vector a projected field no longer has."""
    field = _field(collection, given)
    if type(vector) is dict and vector.keys() == {"id"}:
        query = stored_row(collection, check_id(vector["id"], "vector.id"), field)
    else:
        if field.followed_key is None and type(vector) in (str, dict):
            _refuse_words(collection, field, vector, "vector", is_json)
        query = field.check_query(field.from_json(vector, "vector") if is_json else vector, "vector")
    return _search(field, query, call, given)


def check_batch(
    collection: OpenCollection, call: str, vectors: Vectors, given: dict[str, Any], is_json: bool = False
) -> Search:
    field, name = _field(collection, given), "queries" if call == "audit" else "vectors"
    if type(vectors) is list and vectors:
        _refuse_words(collection, field, vectors[0], f"{name}[0]", is_json)
    vectors = field.many_from_json(vectors, "vectors") if is_json else vectors
    return _search(field, field.check_queries(vectors, name), call, given)


def check_query(
    collection: OpenCollection,
    given: dict[str, Any],
    is_json: bool = False,
    outer: ParsedFilter | None = None,
    depth: int = 1,
) -> Query:
    """`given` has all of the arguments of `query`. One that is nested has the filter of those around it as `outer`."""
    listed, rerank = queries.check_searches(given.pop("searches"), depth), given.pop("rerank", None)
    filter = both(outer, parse_filter(given.pop("filter", None)))
    try:
        options, fusion, rrf_k = _own_options(depth, **given)
    except TypeError:
        options, fusion, rrf_k = _own_options.__wrapped__(depth, **given)  # A list cannot be hashed.
    searches: list[Search | Query] = []
    shares: list[Callable[[Array], Array]] = []
    place = "rerank"
    if rerank is not None:
        rerank = queries.check_rerank(rerank) | {"delta": 0, "guarantee": "proven", "method": "exact"}
    try:
        rerank = rerank and check_search(collection, "search", rerank.pop("vector"), rerank, is_json)
        for each in map(dict, listed):
            place = f"searches[{len(searches)}]"
            weight = queries.WEIGHT.kind.check("weight", each.pop("weight")) if "weight" in each else 1.0
            shares.append(partial(fusion, weight, rrf_k))
            if each.get("k") is None:
                each["k"] = max(queries.LEAST_CANDIDATES, options.offset + options.k)
            if "searches" in each:
                searches.append(check_query(collection, each, is_json, filter, depth + 1))
            else:
                vector = each.pop("vector")
                refuse_others(each, queries.INNER_SEARCH)
                made = check_search(collection, "search", vector, each, is_json)
                searches.append(made._replace(filter=both(filter, made.filter)) if filter else made)
    except (InvalidInput, TooLarge) as error:
        raise type(error)(f"{place}: {error}") from None
    return Query(searches, shares, options, rerank)


@lru_cache(maxsize=256, typed=True)
def _own_options(depth: int, /, **given: Any) -> tuple[SearchOptions, Callable[..., Array], float]:
    refuse_others(given, queries.QUERY if depth == 1 else queries.INNER_QUERY)
    options = exact_search(**{name: given[name] for name in given.keys() & queries.ANSWERING})
    fusing = checked(queries.FUSING, given)
    return options, fusing["fusion"], fusing["rrf_k"]


def _field(collection: OpenCollection, given: dict[str, Any]) -> Field[Any, Any]:
    name = given.pop("field", None)
    return collection.snapshot.schema.named(VECTOR if name is None else name)


def _refuse_words(
    collection: OpenCollection, field: Field[Any, Any], vector: Vector, name: str, is_json: bool
) -> None:
    """In REST, a bare string is base64."""
    if not (is_json and isinstance(vector, str)):
        queries.refuse_words(vector, name, field.name, collection.snapshot.schema.followed_keys)


def _search(field: Field[Any, Any], rows: Array, call: str, given: dict[str, Any]) -> Search:
    filter = given.pop("filter", None)
    return Search(field, rows, field.options(call, given), None if filter is None else parse_filter(filter))
