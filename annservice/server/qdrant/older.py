"""The bodies of `search` and `recommend`, the routes that came before `query`, rewritten for it."""

from annservice.server.qdrant.documents import Document, members, without
from annservice.server.qdrant.records import SELECTORS

_SHARED = (
    *("filter", "params", "limit", "offset", "score_threshold", *SELECTORS),
    *("group_by", "group_size", "with_lookup"),
)
_EXAMPLES = ("positive", "negative", "strategy")


def search(body: object) -> Document:
    given = members(body, "the search", _SHARED, "vector")
    named = {"vector": given["vector"]}
    if isinstance(given["vector"], dict):
        named = members(given["vector"], "vector", (), "name", "vector")
    return without(given, "vector") | {"query": {"nearest": named["vector"]}, "using": named.get("name")}


def recommend(body: object) -> Document:
    given = members(body, "the recommendation", (*_SHARED, *_EXAMPLES, "using", "lookup_from"))
    return without(given, *_EXAMPLES) | {
        "query": {"recommend": {name: given.get(name) for name in _EXAMPLES}}
    }
