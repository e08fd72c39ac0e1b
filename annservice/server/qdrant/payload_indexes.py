"""Qdrant's payload indexes. Keys are indexed unasked here, so only what a text index says of words has an effect."""

from typing import Any

from annservice.core.scalars import check_choice, shown
from annservice.server.qdrant.documents import (
    Document,
    completed,
    count_in,
    members,
    section,
    unsupported,
    without,
)
from annservice.server.qdrant.paths import key_of_path, parse_path
from annservice.server.qdrant.remembered import recalled, remember
from annservice.store.open_collection import OpenCollection

ANY_LENGTH = range(1 << 62)

_SECTION = "payload_schema"
_TYPES = ("keyword", "integer", "float", "geo", "text", "bool", "datetime", "uuid")
_TUNING = (
    *("is_tenant", "is_principal", "on_disk", "memory", "enable_hnsw", "nested", "prefix", "lookup", "range"),
    *("phrase_matching", "scoring", "min_token_len", "max_token_len"),
)
_WORDS: dict[str, Any] = {
    "tokenizer": "word",
    "lowercase": True,
    "ascii_folding": False,
    "stemmer": {"type": "none"},
    "stopwords": None,
}
"""How `$text` cuts words, as a text index would say it."""


def create(collection: OpenCollection, body: Document) -> Document:
    given = members(body, "the body", (), "field_name", "field_schema")
    _filters_key(key := given["field_name"])
    if isinstance(schema := given["field_schema"], dict):
        params = members(schema, "field_schema", (*_TUNING, *_WORDS), "type")
        for name in params.keys() & _WORDS.keys():
            if params[name] != _WORDS[name]:
                fix = "Leave it out: text is matched by whole words, in any case."
                raise unsupported(f"a text index with the {name} {shown(params[name])}", fix)
        _lengths(params)
        index = {"data_type": check_choice("field_schema.type", params["type"], _TYPES), "params": params}
    else:
        index = {"data_type": check_choice("field_schema", schema, _TYPES)}
    remember(collection, lambda old: old | {_SECTION: section(old, _SECTION) | {key: index}})
    return completed(collection)


def delete(collection: OpenCollection, key: str) -> Document:
    remember(collection, lambda old: old | {_SECTION: without(section(old, _SECTION), key)})
    return completed(collection)


def listed(settings: Document) -> dict[str, Document]:
    indexes = section(settings, _SECTION)
    return {key: index for key in indexes if (index := section(indexes, key))}


def word_lengths(collection: OpenCollection) -> dict[str, range]:
    """By key. A text index leaves words of other lengths out, and so they are not asked for."""
    return {
        _filters_key(key): lengths
        for key, index in listed(recalled(collection)).items()
        if (lengths := _lengths(section(index, "params"))) != ANY_LENGTH
    }


def _filters_key(field_name: object) -> str:
    return key_of_path(parse_path(field_name, "field_name"))


def _lengths(params: Document) -> range:
    longest = count_in(params, "max_token_len", ANY_LENGTH[-1], least=0)
    return range(count_in(params, "min_token_len", 0, least=0), longest + 1)
