"""The one interface of a collection's fields. Its defaults suit a field whose answers are exact."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from annservice.core.arrays import Array
from annservice.core.declarations import Options, checked, refuse_others
from annservice.core.errors import InvalidInput
from annservice.core.options import CALLS, SearchOptions, exact_search
from annservice.core.results import Promise
from annservice.core.scalars import shown
from annservice.core.segments.segment import S
from annservice.core.segments.snapshot import Matches, State
from annservice.core.segments.storage import Storage
from annservice.model.embedding import Embed
from annservice.model.records import Payload
from annservice.store.disk.catalog import encoded
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.counters import SearchCounters
from annservice.store.fields.row_store import RowStore

EXACT = Promise(0.0, 0.0, "proven")
Known = dict[tuple[str, str], Array]
"""The vectors that one write has had embedded so far, by model and text."""


class Ranking(Protocol):
    """For each query a row of distances and of serials, nearest first, padded with inf and −1."""

    distances: Array
    ids: Array
    promise: Promise

    def explain(self, query: int) -> dict[str, Any]: ...


class Definition(Protocol):
    """What a field is created with."""

    def public(self) -> dict[str, Any]:
        """The settings as `info` shows them."""

    def first_records(self) -> dict[str, bytes]:
        """What a new field's store holds."""


@dataclass(frozen=True)
class PlainDefinition:
    """One that is stored as it is shown."""

    values: dict[str, Any]

    @classmethod
    def stored(cls, store: FieldStore) -> Self:
        return cls(json.loads(store.require("definition")))

    def public(self) -> dict[str, Any]:
        return dict(self.values)

    def first_records(self) -> dict[str, bytes]:
        return {"definition": encoded(self.values)}


class Column(NamedTuple):
    """A batch's values in one field, in stored form. `present` marks the points that have one, and so a row."""

    field: RowStore[Any, Any]
    values: Array
    present: Array

    def at(self, points: Sequence[int]) -> "Column":
        present, rows = self.present[points], np.cumsum(self.present)[points] - 1
        return Column(self.field, self.values[rows[present]], present)

    def filled(self, gaps: "Column") -> "Column":
        """With the values of another, which covers the points that have none in this one."""
        if not len(gaps.values):
            return self
        present = self.present.copy()
        present[~self.present] = gaps.present
        values = np.empty((np.count_nonzero(present), *self.values.shape[1:]), self.values.dtype)
        values[self.present[present]], values[~self.present[present]] = self.values, gaps.values
        return Column(self.field, values, present)


def objects(values: Sequence[Any]) -> Array:
    """A flat array of values that differ in size."""
    return np.fromiter(values, object, len(values))


class Field(RowStore[S, State], ABC):
    """Something that is searched. It checks values and queries, and `RowStore` keeps its rows."""

    type: ClassVar[str]
    OPTIONS: ClassVar[Options]
    """The settings of a definition, besides its type."""
    is_exact = True
    source: str | None = None
    """The payload's key, for a field that takes no values but those of the payloads."""
    embed: Embed | None = None
    definition: Definition

    def __init__(self, store: FieldStore, storage: Storage[S]) -> None:
        super().__init__(store, storage)
        self.counters = SearchCounters()
        self._forget_options()

    @classmethod
    def define(cls, name: str, given: Mapping[str, Any]) -> Definition:
        refuse_others(given, cls.OPTIONS)
        return PlainDefinition(checked(cls.OPTIONS, given))

    @abstractmethod
    def check(self, values: Any, name: str) -> Array:
        """A row in stored form for each of the values that a user wrote, none of which is None."""

    @abstractmethod
    def search(
        self,
        snapshot: State,
        queries: Array,
        options: SearchOptions,
        matches: Matches | None,
        is_counted: bool = True,
    ) -> Ranking:
        """An answer may take several searches. Only one of them `is_counted` as such, but all add their work."""

    @abstractmethod
    def stored(self, snapshot: State, serials: Array) -> Array:
        """The values of points that have one, in the form of queries."""

    def fetch(self, snapshot: State, serials: Array) -> Array:
        """The same as they were written."""
        return self.stored(snapshot, serials)

    @property
    def is_stored(self) -> bool:
        return True

    def memory(self) -> Any:
        """What it knows that is in no file. An idle collection keeps that while it is closed."""
        return self.counters

    def recall(self, memory: Any) -> None:
        self.counters = memory

    @property
    def followed_key(self) -> str | None:
        """A field that follows a key of the payloads also takes words as a query."""
        return self.embed.source if self.embed else self.source

    def from_payloads(self, payloads: Sequence[Payload], known: Known | None = None) -> Column:
        """The values of a field that has a `followed_key`."""
        raise NotImplementedError

    def from_json(self, value: Any, name: str) -> Any:
        """One value or query, from its form in REST to its form in Python."""
        return value

    def many_from_json(self, values: Any, name: str, with_gaps: bool = False) -> Any:
        """The same for a list. `with_gaps` lets null stand for no value."""
        if not isinstance(values, list):
            raise InvalidInput(f"{name} is {shown(values)}. Pass a list.")
        return [
            None if with_gaps and each is None else self.from_json(each, f"{name}[{at}]")
            for at, each in enumerate(values)
        ]

    def check_queries(self, values: Any, name: str) -> Array:
        return self.check(values, name)

    def check_query(self, value: Any, name: str) -> Array:
        """Exactly one, as a batch of one."""
        return self.check_queries([value], name)

    def options(self, call: str, given: Mapping[str, Any]) -> SearchOptions:
        """They are checked once for each combination that a caller keeps using."""
        try:
            return self._known_options(call, **given)
        except TypeError:
            # A value that cannot be hashed is a wrong one, and the check names it.
            return self._checked_options(call, **given)

    def _forget_options(self) -> None:
        self._known_options = lru_cache(maxsize=256, typed=True)(self._checked_options)

    def _checked_options(self, call: str, /, **given: Any) -> SearchOptions:
        if call != "search":
            raise InvalidInput(
                f"{call} needs a dense field, but {self.name!r} is of type {self.type}, whose answers are exact. "
                "Use search."
            )
        return exact_search(CALLS[call], **given)

    def describe(self, snapshot: State) -> dict[str, Any]:
        return {"index": self.index.describe(snapshot)}
