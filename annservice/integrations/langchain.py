"""A LangChain vector store on an embedded or remote collection."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self, Unpack
from uuid import uuid4

import numpy as np

from annservice.connection import connect
from annservice.core.arrays import Array
from annservice.core.errors import Conflict, InvalidInput, NotFound
from annservice.core.metrics import METRICS
from annservice.core.options import INDEX_SEARCH, MAX_K, CreateKeywords
from annservice.core.scalars import check_choice, check_integer, check_number, shown
from annservice.model.analysis import LANGUAGES
from annservice.model.filters import parse_filter
from annservice.model.ids import check_id
from annservice.model.interface import Collection, Database
from annservice.model.lists import as_list
from annservice.model.names import check_name
from annservice.model.queries import FUSING
from annservice.model.ranking import FUSIONS, by_marginal_relevance
from annservice.model.records import Filter, Hit, Id, Payload, Point
from annservice.model.requests import VECTOR

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
except ModuleNotFoundError as error:
    error.add_note('Install the langchain extra: pip install ".[langchain]" in a clone of annservice.')
    raise

__all__ = ["AnnServiceVectorStore"]

_TEXT_KEY = "page_content"
# One threshold on `Metric.similarity` suits all of these.
_METRICS = {name: metric for name, metric in METRICS.items() if not metric.is_binary}


class _Query(NamedTuple):
    embedding: list[float] | None
    words: str | None = None


class AnnServiceVectorStore(VectorStore):
    """Documents as the points of a collection, which the first write creates with `metric` and `settings`.

    `database` comes from `annservice.connect` and stays the caller's to close; without one, documents are kept
    in memory. A point's payload is the document's metadata, with the text under `page_content`. Every search
    takes the options of `Collection.search`, such as `filter`, `eps` and `delta`.

    The embeddings are kept in the dense `field`. A text is looked for by its embedding if `mode` is `vector`, by BM25
    in the `language` if it is `words`, and by a `fusion` of both if it is `hybrid`, where the words have `text_weight`.

    >>> from langchain_core.embeddings import DeterministicFakeEmbedding
    >>> store = AnnServiceVectorStore(DeterministicFakeEmbedding(size=8))
    >>> store.add_texts(["tea", "rain"], [{"hot": True}, {"hot": False}], ids=["a", "b"])
    ['a', 'b']
    >>> store.similarity_search("rain", filter={"hot": True})
    [Document(id='a', metadata={'hot': True}, page_content='tea')]
    """

    def __init__(
        self,
        embedding: Embeddings,
        database: Database | None = None,
        collection_name: str = "langchain",
        *,
        metric: str | None = None,
        field: str = VECTOR,
        mode: str = "vector",
        language: str | None = None,
        fusion: str = "score",
        text_weight: float = 0.5,
        **settings: Unpack[CreateKeywords],
    ) -> None:
        if database is not None and not isinstance(database, Database):
            raise InvalidInput(f"database is {shown(database)}. Pass what annservice.connect(...) returns.")
        self._embedding = embedding
        self._database = connect(":memory:") if database is None else database
        self._name = check_name(collection_name)
        self._asked_metric = metric and check_choice("metric", metric, list(_METRICS))
        self._metric = self._asked_metric or "cosine"
        self._field, self._text_field = check_name(field, "field"), _TEXT_KEY
        self._mode = check_choice("mode", mode, ["vector", "words", "hybrid"])
        self._language = language and check_choice("language", language, LANGUAGES)
        self._fusion = check_choice("fusion", fusion, list(FUSIONS))
        self._text_weight = check_number("text_weight", text_weight, 0.0, 1.0)
        self._settings = settings
        self._collection: Collection | None = None

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[Payload] | None = None,
        *,
        ids: list[str] | None = None,
        **arguments: Any,
    ) -> Self:
        """A store that holds `texts`. The other arguments are the constructor's."""
        store = cls(embedding, **arguments)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    async def afrom_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[Payload] | None = None,
        *,
        ids: list[str] | None = None,
        **arguments: Any,
    ) -> Self:
        store = cls(embedding, **arguments)
        await store.aadd_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[Payload] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **ignored: Any,
    ) -> list[str]:
        """Embed and store texts, replacing those with the same ids. A text without an id gets a UUID."""
        texts = _listed(texts)
        keys, payloads = _ids_and_payloads(texts, metadatas, ids)
        if texts:
            self._write(keys, self._embedding.embed_documents(texts), payloads)
        return keys

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: list[Payload] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **ignored: Any,
    ) -> list[str]:
        texts = _listed(texts)
        keys, payloads = _ids_and_payloads(texts, metadatas, ids)
        if texts:
            vectors = await self._embedding.aembed_documents(texts)
            await asyncio.to_thread(self._write, keys, vectors, payloads)
        return keys

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents that exist."""
        collection = self._existing()
        return [_document(point) for point in collection.get(_storable(ids)) if point] if collection else []

    def delete(self, ids: list[str] | None = None, *, filter: Filter | None = None, **ignored: Any) -> bool:
        """Delete by ids or by a filter. With neither it refuses, where some stores would delete everything."""
        if collection := self._existing():
            collection.delete(None if ids is None else _storable(ids), filter=filter)
        else:
            parse_filter(filter, writes=True)
        return True

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        return [document for document, _ in self.similarity_search_with_score(query, k, **options)]

    async def asimilarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        return [document for document, _ in await self.asimilarity_search_with_score(query, k, **options)]

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[Document]:
        return [document for document, _ in self._scored(_Query(embedding), k, options)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """Documents with their distances: smaller is nearer."""
        return self._scored(self._query(query), k, options)

    async def asimilarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        return await asyncio.to_thread(self._scored, await self._aquery(query), k, options)

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        return self._scored(_Query(embedding), k, options)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        return self._diverse(self._query(query), k, fetch_k, lambda_mult, options)

    async def amax_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        return await asyncio.to_thread(
            self._diverse, await self._aquery(query), k, fetch_k, lambda_mult, options
        )

    def max_marginal_relevance_search_by_vector(
        self, embedding: list[float], k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """k of the `fetch_k` nearest: the nearest with `lambda_mult` 1, and the least alike with 0."""
        return self._diverse(_Query(embedding), k, fetch_k, lambda_mult, options)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        # The metric is read late: the search that follows this call may be the first to open the collection.
        return lambda distance: min(1.0, max(0.0, self._relevance(distance, self._mode != "vector")))

    def _relevance(self, distance: float, has_words: bool) -> float:
        if not has_words:
            return _METRICS[self._metric].similarity(distance)
        if self._mode == "words":
            return distance / (distance - 1)
        # The weights add up to 1, so a document that is first in both lists gets 1.
        return -distance * (FUSING["rrf_k"].default + 1 if self._fusion == "rrf" else 1)

    def _query(self, text: str) -> _Query:
        embedding = None if self._mode == "words" else self._embedding.embed_query(text)
        return _Query(embedding, None if self._mode == "vector" else text)

    async def _aquery(self, text: str) -> _Query:
        embedding = None if self._mode == "words" else await self._embedding.aembed_query(text)
        return _Query(embedding, None if self._mode == "vector" else text)

    def _scored(self, query: _Query, k: int, options: dict[str, Any]) -> list[tuple[Document, float]]:
        return [(_document(hit), hit.distance) for hit in self._hits(query, k, options)]

    def _diverse(
        self, query: _Query, k: int, fetch_k: int, lambda_mult: float, options: dict[str, Any]
    ) -> list[Document]:
        """As LangChain defines it, which unlike `diversity` takes `fetch_k` and does not scale the relevance.

        It needs the query only through the hits' distances, so it works in a projected collection too.
        """
        k, fetch_k = check_integer("k", k, 1, MAX_K), check_integer("fetch_k", fetch_k, 1, MAX_K)
        weight = check_number("lambda_mult", lambda_mult, 0.0, 1.0)
        found = self._hits(query, max(k, fetch_k), options | {"with_vector": True})
        values = [
            hit.vector if self._field == VECTOR else (hit.fields or {}).get(self._field) for hit in found
        ]
        if not (hits := [hit for hit, value in zip(found, values, strict=True) if value]):
            return []
        metric, vectors = _METRICS[self._metric], np.array([value for value in values if value])
        relevance = np.array([self._relevance(hit.distance, query.words is not None) for hit in hits])

        def similarities(at: int) -> Array:
            return metric.similarity(metric.rdists(vectors[at], vectors) ** (1 / metric.power))

        return [_document(hits[at]) for at in by_marginal_relevance(relevance, similarities, weight, k)]

    def _hits(self, query: _Query, k: int, options: dict[str, Any]) -> list[Hit]:
        if (collection := self._existing()) is None:
            return []
        # A server from before there were fields would refuse the name.
        named = {} if self._field == VECTOR else {"field": self._field}
        by_vector: dict[str, Any] = {"vector": query.embedding, **named}
        by_words: dict[str, Any] = {"vector": {"text": query.words}, "field": self._text_field}
        if query.words is None or query.embedding is None:
            one = by_vector if query.words is None else by_words
            return collection.search(**one | options, k=k).hits
        own = {name: options[name] for name in options.keys() & INDEX_SEARCH}
        searches = [
            by_vector | own | {"weight": 1 - self._text_weight},
            by_words | {"weight": self._text_weight},
        ]
        shared = {name: value for name, value in options.items() if name not in own}
        shared.setdefault("fusion", self._fusion)
        return collection.query(searches, k, **shared).hits

    def _write(self, ids: list[str], vectors: list[list[float]], payloads: list[Payload]) -> None:
        if (collection := self._existing()) is None:
            self._create(len(vectors[0]))
            collection = self._open()
        if self._field == VECTOR:
            collection.upsert(ids, vectors, payloads)
        else:
            collection.upsert(ids, None, payloads, fields={self._field: vectors})

    def _create(self, dim: int) -> None:
        settings: dict[str, Any] = {"dim": dim, "metric": self._metric, **self._settings}
        if self._field != VECTOR:
            metadata, fields = settings.pop("metadata", None), settings.pop("fields", None) or {}
            settings = {
                "metadata": metadata,
                "fields": {self._field: {"type": "dense", **settings}, **fields},
            }
        self._database.create_collection(self._name, exist_ok=True, **settings)

    def _existing(self) -> Collection | None:
        if self._collection is None:
            with suppress(NotFound):
                self._open()
        return self._collection

    def _open(self) -> Collection:
        collection = self._database.collection(self._name)
        settings = collection.info()["settings"]
        fields = {VECTOR: settings | {"type": settings["dim"] and "dense"}, **(settings.get("fields") or {})}
        if fields.get(self._field, {}).get("type") != "dense":
            raise Conflict(
                f"Collection {self._name!r} has no dense field {self._field!r}. "
                "Pass another field, or another collection_name."
            )
        metric = fields[self._field]["metric"]
        if metric not in _METRICS or self._asked_metric not in (None, metric):
            raise Conflict(
                f"Collection {self._name!r} has the metric {metric}, not {self._metric}. "
                "Pass another collection_name."
            )
        if self._mode != "vector":
            self._text_field = self._text_field_of(collection, fields)
        self._metric, self._collection = metric, collection
        return collection

    def _text_field_of(self, collection: Collection, fields: dict[str, Any]) -> str:
        """The first that indexes the documents' texts in the language, or else a new one."""
        for name, field in fields.items():
            if (
                field["type"] == "text"
                and field["source"] == _TEXT_KEY
                and self._language in (None, field["language"])
            ):
                return name
        collection.add_field(_TEXT_KEY, {"type": "text", "language": self._language})
        return _TEXT_KEY


def _listed(texts: Iterable[str]) -> list[str]:
    if isinstance(texts, str):
        raise InvalidInput(f"texts is {shown(texts)}, which would be stored letter by letter. Pass a list.")
    return list(texts)


def _storable(ids: Sequence[str]) -> list[Id]:
    """No document has an id that a collection refuses, and to LangChain a missing id is no error."""
    kept = []
    for id in as_list(ids, "ids", "ids"):
        with suppress(InvalidInput):
            kept.append(check_id(id))
    return kept


def _ids_and_payloads(
    texts: list[str], metadatas: list[Payload] | None, ids: Sequence[str | None] | None
) -> tuple[list[str], list[Payload]]:
    """Checked before the texts are embedded, which may cost money."""
    # Arrays and pandas' columns have no truth value.
    metadatas = [metadata or {} for metadata in (() if metadatas is None else metadatas)] or [{}] * len(texts)
    ids = list(() if ids is None else ids) or [None] * len(texts)
    for name, values in (("metadatas", metadatas), ("ids", ids)):
        if len(values) != len(texts):
            raise InvalidInput(
                f"There are {len(texts):,} texts but {len(values):,} {name}. Pass one for each."
            )
    for row, metadata in enumerate(metadatas):
        if _TEXT_KEY in metadata:
            raise InvalidInput(
                f"metadatas[{row}] has the key {_TEXT_KEY!r}, which holds the text. Rename it."
            )
    return (
        [str(uuid4()) if id is None else id for id in ids],
        [{_TEXT_KEY: text, **metadata} for text, metadata in zip(texts, metadatas, strict=True)],
    )


def _document(point: Hit | Point) -> Document:
    metadata = dict(point.payload or {})
    return Document(metadata.pop(_TEXT_KEY, ""), id=str(point.id), metadata=metadata)
