"""The arguments of `query`: a tree of searches, and what it takes at each place."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypedDict

from annservice.core.declarations import Kind, Option, choice, number, without
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.options import ARRANGING, SEARCH
from annservice.core.scalars import shown
from annservice.model.ragged import is_words
from annservice.model.ranking import FUSIONS
from annservice.model.records import Filter
from annservice.model.requests import FILTER

MAX_SEARCHES, MAX_QUERY_DEPTH, LEAST_CANDIDATES = 8, 3, 100

FIELD = Option(Kind({"type": "string"}), "The field to search. By default, `vector`.")
WEIGHT = Option(number(0, 1e6), "How much its hits count in the fusion.", 1.0, nullable=False)
FUSING = {
    "fusion": Option(choice(list(FUSIONS), FUSIONS.__getitem__), "How the lists are joined.", "score", False),
    "rrf_k": Option(number(0, 1e6), "For `rrf`: a hit adds 1/(`rrf_k` + rank).", 60, nullable=False),
}
ANSWERING = {name: SEARCH[name] for name in ("k", "with_payload", "with_vector", "explain", *ARRANGING)}
_INNER = {
    "k": Option(SEARCH["k"].kind, "By default 100, or the query's `offset + k` if that is larger."),
    "weight": WEIGHT,
    "filter": FILTER,
}
# Each place also takes its `vector`, or its `searches` and `rerank`.
QUERY = {**FUSING, **ANSWERING, "filter": FILTER}
INNER_QUERY = {**FUSING, **_INNER}
INNER_SEARCH = {**without(SEARCH, "with_payload", *ARRANGING), **_INNER, "field": FIELD}


class QueryKeywords(TypedDict, total=False):
    filter: Filter | None
    fusion: str
    rrf_k: float
    rerank: dict[str, Any] | None
    offset: int
    with_payload: bool | Sequence[str]
    with_vector: bool
    explain: bool
    group_by: str | None
    group_size: int
    diversity: float | None


def check_searches(searches: object, depth: int) -> Sequence[dict[str, Any]]:
    """One query's list. Each has either a `vector` or its own `searches`."""
    if depth > MAX_QUERY_DEPTH:
        raise InvalidInput(f"Queries are nested more than {MAX_QUERY_DEPTH} deep. Flatten them.")
    if not isinstance(searches, list | tuple) or not 0 < len(searches) <= MAX_SEARCHES:
        raise InvalidInput(
            f'searches is {shown(searches)}. Pass a list of 1 to {MAX_SEARCHES}, such as [{{"vector": ...}}].'
        )
    for at, each in enumerate(searches):
        if not isinstance(each, dict) or ("vector" in each) == ("searches" in each):
            raise InvalidInput(
                f'searches[{at}] is {shown(each)}. Pass an object with either "vector" or "searches".'
            )
    return searches


def check_rerank(rerank: object) -> dict[str, Any]:
    if not isinstance(rerank, dict) or rerank.keys() - {"field"} != {"vector"}:
        raise InvalidInput(f'rerank is {shown(rerank)}. Pass {{"field": ..., "vector": ...}}.')
    return rerank


def refuse_words(query: object, name: str, field: str, sources: Mapping[str, str | None]) -> None:
    """Unless the field takes them, which it does if `sources` has the key that it follows."""
    if is_words(query) and sources.get(field) is None:
        text = next((each for each, source in sources.items() if source), None)
        fix = f"Pass field={text!r} to search by words." if text else "Pass a vector, or add a text field."
        raise InvalidInput(f"{name} is words, but the field {field!r} takes numbers. {fix}")


@contextmanager
def within(place: str) -> Iterator[None]:
    """Says where in the tree a refusal arose."""
    try:
        yield
    except (InvalidInput, TooLarge) as error:
        raise type(error)(f"{place}: {error}") from None
