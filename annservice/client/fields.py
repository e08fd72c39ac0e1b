"""The values and queries of each type of field, as JSON."""

import binascii
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import orjson

from annservice.client.encoding import VectorEncoder, json_list
from annservice.core.inverted.entries import ENTRY
from annservice.core.metrics import METRICS
from annservice.core.vectors import check_vectors, rounded
from annservice.model.columns import ColumnRules, Given, no_such_field
from annservice.model.embedding import source_of
from annservice.model.ids import check_id
from annservice.model.lists import counting_gaps
from annservice.model.queries import refuse_words
from annservice.model.ragged import MultiInput, SparseInput, TextInput, is_words
from annservice.model.records import Info
from annservice.model.requests import VECTOR
from annservice.model.sparse import holds_sparse
from annservice.model.wire import MAX_PROJECTED_NUMBERS

NULL = b"null"
_HALF = "float16"


@dataclass(frozen=True)
class _RaggedEncoder:
    """It has the methods of a `VectorEncoder`."""

    input: SparseInput | MultiInput | TextInput
    most_per_request: None = None

    def one(self, vector: Any) -> bytes:
        if isinstance(vector, dict) and vector.keys() == {"id"}:
            return orjson.dumps({"id": check_id(vector["id"])})
        return self._encoded(self.input.row(vector, "vector"))

    def many(self, vectors: Any, name: str = "vectors") -> tuple[int, Iterator[bytes]]:
        rows = self.input.rows(vectors, name)
        return len(rows), map(self._encoded, rows)

    def _encoded(self, row: Any) -> bytes:
        if isinstance(self.input, TextInput):
            return _words(row)
        if isinstance(self.input, MultiInput):
            # One by one, since the name may by now stand for a field whose dim would cut the whole differently.
            vectors = np.frombuffer(row, np.float32).reshape(-1, self.input.dim)
            return json_list(b'"%b"' % binascii.b2a_base64(each.data, newline=False) for each in vectors)
        entries = np.frombuffer(row, ENTRY)
        return orjson.dumps({"indices": entries["term"].tolist(), "values": entries["weight"].tolist()})


@dataclass(frozen=True)
class _WordsOrVectors:
    """The queries of a field with `embed`."""

    words: TextInput
    vectors: VectorEncoder
    most_per_request: int | None

    def one(self, query: Any) -> bytes:
        return _words(self.words.row(query, "vector")) if is_words(query) else self.vectors.one(query)

    def many(self, queries: Any, name: str = "vectors") -> tuple[int, Iterator[bytes]]:
        if not (words := self.words.among(queries, name)):
            return self.vectors.many(queries, name)
        are_vectors = np.array([at not in words for at in range(len(queries))])
        with counting_gaps(name, are_vectors):
            _, vectors = self.vectors.many(list(compress(queries, are_vectors)), name)
        return len(queries), (
            _words(words[at]) if at in words else next(vectors) for at in range(len(queries))
        )


def _words(text: str) -> bytes:
    return orjson.dumps({"text": text.encode(errors="replace").decode()})


class Encoders(NamedTuple):
    """Those of one collection's fields, as its info showed them."""

    by_field: dict[str, VectorEncoder | _RaggedEncoder]
    rules: ColumnRules
    followed_keys: dict[str, str | None]
    embedded_dim: int
    """How many numbers the server may embed for one point."""
    halved: set[str]
    """The fields that store the written numbers as float16."""

    @classmethod
    def of(cls, info: Info) -> Self:
        settings, further = info["settings"], info["settings"].get("fields")
        fields = ({} if settings["dim"] is None else {VECTOR: settings | {"type": "dense"}}) | (further or {})
        sources = {name: each.get("source") for name, each in fields.items()}
        return cls(
            {name: _encoder(name, each) for name, each in fields.items()},
            ColumnRules(sources, further is None),
            {name: source_of(each) for name, each in fields.items()},
            sum(each["dim"] for each in fields.values() if each.get("embed")),
            {
                name
                for name, each in fields.items()
                if each.get("dtype") == _HALF and not each.get("projection")
            },
        )

    def named(self, field: object) -> VectorEncoder | _RaggedEncoder:
        """None stands for `vector`."""
        name = VECTOR if field is None else field
        if not isinstance(name, str) or name not in self.by_field:
            raise no_such_field(name, self.by_field)
        return self.by_field[name]

    def for_query(
        self, field: str | None, first: object, name: str
    ) -> VectorEncoder | _RaggedEncoder | _WordsOrVectors:
        """`first` is the query, or the first of a batch."""
        encoder, field = self.named(field), field or VECTOR
        refuse_words(first, name, field, self.followed_keys)
        if isinstance(encoder, VectorEncoder) and self.followed_keys[field]:
            return _WordsOrVectors(TextInput(field), encoder, MAX_PROJECTED_NUMBERS // encoder.dim)
        return encoder

    def columns(self, given: Sequence[Given]) -> tuple[dict[str, int], dict[str, Iterator[bytes]]]:
        """The length of each by its name in errors, and by field each point's JSON. All are checked now."""
        sizes, columns = {}, {}
        for field, name, values, present in given:
            with counting_gaps(name, present):
                count, encoded = self.by_field[field].many(values, name)
                if count and field in self.halved:
                    _check_fit(self.by_field[field], values, name)
            sizes[name] = count if present is None else len(present)
            columns[field] = encoded if present is None else _with_nulls(encoded, present.tolist())
        return sizes, columns

    def most_per_request(self, given: Sequence[Given]) -> int | None:
        limits = [self.by_field[each.field].most_per_request for each in given]
        limits.append(self.embedded_dim and MAX_PROJECTED_NUMBERS // self.embedded_dim)
        return min(filter(None, limits), default=None)


def _encoder(name: str, settings: dict[str, Any]) -> VectorEncoder | _RaggedEncoder:
    match settings["type"]:
        case "dense":
            return VectorEncoder.of(settings)
        case "multi":
            return _RaggedEncoder(MultiInput(name, settings["dim"], METRICS[settings["metric"]]))
        case "sparse":
            return _RaggedEncoder(SparseInput(name))
    return _RaggedEncoder(TextInput(name))


def _check_fit(encoder: VectorEncoder | _RaggedEncoder, values: Any, name: str) -> None:
    """Values travel as float32, so the server would find one that does not fit only in its own part of a batch."""
    if isinstance(encoder, VectorEncoder):
        if not holds_sparse(values):
            rounded(check_vectors(values, encoder.dim, encoder.metric, name), _HALF, encoder.metric, name)
    elif isinstance(encoder.input, MultiInput):
        replace(encoder.input, dtype=_HALF).rows(values, name)


def _with_nulls(encoded: Iterator[bytes], present: list[bool]) -> Iterator[bytes]:
    return (next(encoded) if has_one else NULL for has_one in present)
