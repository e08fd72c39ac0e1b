"""The one interface of embedded and remote databases."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, Unpack

from annservice.core.errors import NotFound
from annservice.core.options import (
    AuditKeywords,
    ConfigureKeywords,
    CreateKeywords,
    NearKeywords,
    SearchKeywords,
)
from annservice.core.results import AuditReport
from annservice.model.names import NAME
from annservice.model.queries import QueryKeywords
from annservice.model.records import (
    Answer,
    FieldValues,
    Filter,
    Id,
    Info,
    Job,
    Page,
    Payload,
    Point,
    Vector,
    Vectors,
)


class Collection(ABC):
    """Points with ids and payloads. A write is atomic, and visible to the next search."""

    name: str

    def __len__(self) -> int:
        return self.count()

    def __bool__(self) -> bool:
        """An empty one is true too, so that `if collection` needs no count."""
        return True

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    @abstractmethod
    def upsert(
        self,
        ids: Sequence[Id] | None,
        vectors: Vectors = None,
        payloads: Sequence[Payload | None] | None = None,
        *,
        fields: FieldValues | None = None,
        where: Filter | None = None,
    ) -> list[Id]:
        """Write whole points and return their ids. With `ids=None` they get UUID strings.

        `fields` has the values of further fields by name. There, and then in `vectors`, None stands for no value.
        With `where`, a point that exists is replaced only if it matches, and only the ids written are returned.
        """

    @abstractmethod
    def search(self, vector: Vector, k: int = 10, **options: Unpack[SearchKeywords]) -> Answer:
        """The k nearest matching points."""

    @abstractmethod
    def search_batch(self, vectors: Vectors, k: int = 10, **options: Unpack[SearchKeywords]) -> list[Answer]:
        """One answer for each vector."""

    def query(
        self, searches: Sequence[dict[str, Any]], k: int = 10, **options: Unpack[QueryKeywords]
    ) -> Answer:
        """Run several searches on one snapshot, and fuse their hits or rerank them.

        Each has a `vector` and the options of `search`, or else `searches` of its own, and may have a `weight`.
        """
        raise NotImplementedError(f"{type(self).__name__} does not implement query.")

    @abstractmethod
    def near(self, vector: Vector, radius: float, **options: Unpack[NearKeywords]) -> Answer:
        """If a point lies within `radius`, one hit within radius + ε|radius|. Otherwise one or none."""

    @abstractmethod
    def audit(
        self, queries: Vectors, recalibrate: bool = False, k: int = 10, **options: Unpack[AuditKeywords]
    ) -> AuditReport:
        """Score the answers to `queries` exactly and, if asked, then calibrate on them."""

    @abstractmethod
    def get(self, ids: Sequence[Id], *, with_payload: bool | Sequence[str] = True) -> list[Point | None]:
        """The points, with None where one is missing."""

    def set_fields(self, ids: Sequence[Id], fields: FieldValues) -> int:
        """Replace values in some fields, or with None remove them, and keep the rest. Returns how many were found."""
        raise NotImplementedError(f"{type(self).__name__} does not implement set_fields.")

    @abstractmethod
    def set_payload(
        self,
        ids: Sequence[Id] | None,
        payload: Payload,
        *,
        filter: Filter | None = None,
        replace: bool = False,
    ) -> int:
        """Merge `payload` into each point's at the top level, or `replace` it. Returns how many were found."""

    @abstractmethod
    def delete_payload(
        self, ids: Sequence[Id] | None, keys: Sequence[str], *, filter: Filter | None = None
    ) -> int:
        """Remove top-level keys from each point's payload. Returns how many points were found."""

    @abstractmethod
    def delete(self, ids: Sequence[Id] | None = None, *, filter: Filter | None = None) -> int:
        """Delete by ids or by a filter that is not empty. Returns how many points went."""

    @abstractmethod
    def scroll(
        self,
        filter: Filter | None = None,
        limit: int = 100,
        cursor: str | None = None,
        *,
        with_payload: bool | Sequence[str] = True,
        with_vector: bool = True,
        order_by: str | None = None,
    ) -> Page:
        """One page of the matching points, in the order of their ids or of the payload's key `order_by`."""

    @abstractmethod
    def count(self, filter: Filter | None = None) -> int:
        """How many points match."""

    def facets(self, key: str, filter: Filter | None = None, limit: int = 10) -> list[dict[str, Any]]:
        """The most frequent values at a key among the matching points, each as `{"value", "count"}`."""
        raise NotImplementedError(f"{type(self).__name__} does not implement facets.")

    @abstractmethod
    def configure(self, *, field: str | None = None, **settings: Unpack[ConfigureKeywords]) -> Info:
        """Change the settings of `vector` or of another dense `field`, and return `info()`."""

    def add_field(self, name: str, definition: Mapping[str, Any]) -> Info:
        """Add a field such as `{"type": "text"}`, and return `info()`. A text field is filled from the payloads."""
        raise NotImplementedError(f"{type(self).__name__} does not implement add_field.")

    def drop_field(self, name: str) -> Info:
        """Delete a field and its values, and return `info()`."""
        raise NotImplementedError(f"{type(self).__name__} does not implement drop_field.")

    @abstractmethod
    def info(self) -> Info:
        """`name`, `settings`, `metadata`, `count`, `generation`, `bytes`, `index`, `audit` and `fields`."""

    @abstractmethod
    def optimize(self, wait: bool = True) -> Job:
        """Build now what would otherwise be built as the collection grows, and purge deleted data."""


class Database(ABC):
    """Named collections. Use it as a context manager, or call `close`."""

    @abstractmethod
    def create_collection(
        self,
        name: str,
        dim: int | None = None,
        metric: str = "l2",
        *,
        fields: Mapping[str, Mapping[str, Any]] | None = None,
        embed: Mapping[str, str] | None = None,
        exist_ok: bool = False,
        **settings: Unpack[CreateKeywords],
    ) -> Collection:
        """`dim` and `metric` describe the field `vector`, and `fields` defines further ones by name.

        With `embed`, such as `{"source": "text"}`, a model makes the vector of a point from its text.
        Raises `Conflict` if the name is taken, unless `exist_ok` is set and the settings agree.
        """

    @abstractmethod
    def collection(self, name: str) -> Collection:
        """Raises `NotFound` if there is none."""

    @abstractmethod
    def collections(self) -> list[str]:
        """The names, sorted. Aliases are not among them."""

    @abstractmethod
    def drop_collection(self, name: str) -> None:
        """Delete a collection and its data. An alias, and a collection that has one, raise `Conflict`."""

    def aliases(self) -> dict[str, str]:
        """Each alias, with the name of its collection."""
        raise NotImplementedError(f"{type(self).__name__} does not implement aliases.")

    def set_alias(self, alias: str, name: str) -> None:
        """Make `alias` stand for this collection, in one atomic step. Handles follow it from their next call."""
        raise NotImplementedError(f"{type(self).__name__} does not implement set_alias.")

    def drop_alias(self, alias: str) -> None:
        """Remove an alias. Its collection stays."""
        raise NotImplementedError(f"{type(self).__name__} does not implement drop_alias.")

    @abstractmethod
    def job(self, id: str) -> Job:
        """The present state of a job."""

    @abstractmethod
    def check(self, repair: bool = False) -> dict[str, Any]:
        """Verify all stored data: `{"ok", "collections": [{"name", "ok", "problems", "repaired"}]}`."""

    @abstractmethod
    def backup(self, destination: str) -> None:
        """Write a consistent copy, which opens as a data folder, to a new or empty local folder."""

    @abstractmethod
    def close(self) -> None:
        """Finish what was accepted and let go of the folder or the connections."""

    def __getitem__(self, name: str) -> Collection:
        return self.collection(name)

    def __contains__(self, name: object) -> bool:
        """Whether `db[name]` would give a collection, as it does for an alias."""
        if not isinstance(name, str) or not NAME.fullmatch(name):
            return False
        try:
            self.collection(name)
        except NotFound:
            return False
        return True

    def __iter__(self) -> Iterator[str]:
        return iter(self.collections())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
