"""A field of the words at a payload's key, ranked by BM25."""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.core.declarations import Kind, Option, Options, choice, number
from annservice.core.errors import InvalidInput
from annservice.core.inverted.entries import ENTRY, distinct_row, hash_of, row_of, summed_rows
from annservice.core.inverted.matching import with_all
from annservice.core.inverted.scoring import Bm25, Scoring
from annservice.core.options import check_key
from annservice.core.segments.ragged import batches, column_of, offsets_of
from annservice.core.segments.snapshot import Snapshot
from annservice.model.analysis import LANGUAGES, WordCache, stem, words
from annservice.model.ragged import TextInput
from annservice.model.records import Payload
from annservice.model.terms import strings_at
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.field import Column, Definition, Known, PlainDefinition
from annservice.store.fields.inverted import InvertedField
from annservice.store.fields.row_store import MakeStorage

_BATCH_CHARACTERS = 1 << 20
_WORK_OF_AN_ASCII_CHARACTER, _WORK_OF_A_CHARACTER = 1 << 13, 1 << 15
"""In some scripts, each character begins a term."""
_SEVERAL = hash_of("")
"""The row of a point with several strings also has this term, with too little weight to count in its length."""


class TextField(InvertedField):
    type = "text"
    OPTIONS: ClassVar[Options] = {
        "source": Option(
            Kind({"type": "string"}, check_key), "The payload's key. By default, the field's name."
        ),
        "language": Option(choice(LANGUAGES), "Stems the words, and folds their accents."),
        "k1": Option(number(0, 100), "BM25's k1: how much the repeats of a term count.", 1.2),
        "b": Option(number(0, 1), "BM25's b: how much a text's length counts against it.", 0.75),
    }
    source: str

    def __init__(self, store: FieldStore, make_storage: MakeStorage) -> None:
        self.definition = PlainDefinition.stored(store)
        settings = self.definition.public()
        super().__init__(store, make_storage, Scoring(True, Bm25(settings["k1"], settings["b"])))
        self.source, language = settings["source"], settings["language"]
        self.language: str | None = language
        self._input = TextInput(store.name)
        self._hash_of_word = WordCache(lambda word: hash_of(stem(word, language))).__getitem__

    @classmethod
    def define(cls, name: str, given: Mapping[str, Any]) -> Definition:
        return super().define(name, {**given, "source": name} if given.get("source") is None else given)

    def check(self, values: Any, name: str) -> Array:
        raise InvalidInput(
            f"{name} is a text field, which takes no values. Put the text in the payload, at {self.source!r}."
        )

    def from_payloads(self, payloads: Sequence[Payload], known: Known | None = None) -> Column:
        """A point whose text has no term has no value."""
        strings = [strings_at(payload, self.source) for payload in payloads]
        texts = list(map(" ".join, strings))
        rows = np.empty(len(texts), object)
        for batch in batches(offsets_of(np.fromiter(map(len, texts), np.int64)), _BATCH_CHARACTERS):
            found = list(map(words, texts[batch]))
            terms = np.fromiter(map(self._hash_of_word, chain.from_iterable(found)), np.int64)
            rows[batch] = summed_rows(np.fromiter(map(len, found), np.int64), terms)
        present = rows.astype(bool)
        for at in np.flatnonzero(np.fromiter(map(len, strings), np.int64) > 1).tolist():
            entries = np.frombuffer(rows[at], ENTRY)
            rows[at] = row_of(np.append(entries["term"], _SEVERAL), np.append(entries["weight"], 2.0**-20))
        return Column(self, rows[present], present)

    def check_query(self, value: Any, name: str) -> Array:
        text = self._input.row(value, name)
        afford(len(text) * (_WORK_OF_AN_ASCII_CHARACTER if text.isascii() else _WORK_OF_A_CHARACTER))
        return np.array([self._query(text)], object)

    def check_queries(self, values: Any, name: str) -> Array:
        afford()
        return column_of(map(self._query, self._input.rows(values, name)))

    def _query(self, text: str) -> bytes:
        return distinct_row(map(self._hash_of_word, words(text)))

    def stored(self, snapshot: Snapshot[Any], serials: Array) -> Array:
        """In a query, each term counts once."""
        afford()
        rows = super().stored(snapshot, serials)
        return column_of(
            distinct_row({*np.frombuffer(row, ENTRY)["term"].tolist()} - {_SEVERAL}) for row in rows
        )

    def holding(self, snapshot: Snapshot[Any], terms: Collection[str]) -> tuple[Array, Array]:
        """The points that have all these terms, and those of them that may have them in different strings."""
        afford()
        plan, hashes = self._planner.plan(snapshot.parts), list(map(hash_of, terms))
        found = with_all(plan, hashes)
        return found, with_all(plan, [*hashes, _SEVERAL]) if len(terms) > 1 else found[:0]
