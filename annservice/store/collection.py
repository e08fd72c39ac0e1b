"""The embedded `Collection`."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, Unpack

from annservice.core.concurrency.threads import Stopped, stoppable
from annservice.core.declarations import read
from annservice.core.errors import Forbidden, Unavailable
from annservice.core.options import AuditKeywords, ConfigureKeywords, NearKeywords, SearchKeywords
from annservice.core.results import AuditReport
from annservice.core.scalars import check_flag
from annservice.model.interface import Collection
from annservice.model.queries import QueryKeywords
from annservice.model.records import (
    Answer,
    Batch,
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
from annservice.model.requests import WHERE, Count, Delete, DeletePayload, Facets, Ids, Scroll, SetPayload
from annservice.store import altering, editing
from annservice.store.holds import Hold
from annservice.store.jobs import Jobs
from annservice.store.names import as_named
from annservice.store.open_collection import OpenCollection
from annservice.store.query import fetching, fusing
from annservice.store.query.requests import check_batch, check_query, check_search
from annservice.store.query.searching import audit, search_many, search_one
from annservice.store.write.batches import check_values

R = TypeVar("R")
T = TypeVar("T")


class LocalCollection(Collection):
    """Like a remote one, it stands for whichever collection has its name or alias at the time of a call."""

    def __init__(self, name: str, find: Callable[[str], Hold], jobs: Jobs) -> None:
        self.name = name
        self._find = find
        self._jobs = jobs

    @property
    def dim(self) -> int:
        """Of the vectors as they are written, before any projection."""
        with self._find(self.name) as opened:
            return opened.vector.definition.dim

    @property
    def projected_dim(self) -> int | None:
        with self._find(self.name) as opened:
            return opened.vector.definition.projected_dim

    @property
    def metric(self) -> str:
        with self._find(self.name) as opened:
            return opened.vector.definition.settings.metric.name

    def upsert(
        self,
        ids: Sequence[Id] | None,
        vectors: Vectors = None,
        payloads: Sequence[Payload | None] | None = None,
        *,
        fields: FieldValues | None = None,
        where: Filter | None = None,
    ) -> list[Id]:
        with self._find(self.name) as opened:
            points = editing.check_points(opened, ids, vectors, payloads, fields)
            return editing.upsert(opened, points, WHERE.kind.check("where", where))

    def search(self, vector: Vector, k: int = 10, **options: Unpack[SearchKeywords]) -> Answer:
        with self._find(self.name) as opened:
            return search_one(opened, check_search(opened, "search", vector, {"k": k, **options}))

    def search_batch(self, vectors: Vectors, k: int = 10, **options: Unpack[SearchKeywords]) -> list[Answer]:
        with self._find(self.name) as opened:
            return search_many(opened, check_batch(opened, "search", vectors, {"k": k, **options}))

    def query(
        self, searches: Sequence[dict[str, Any]], k: int = 10, **options: Unpack[QueryKeywords]
    ) -> Answer:
        with self._find(self.name) as opened:
            return fusing.query(opened, check_query(opened, {"searches": searches, "k": k, **options}))

    def near(self, vector: Vector, radius: float, **options: Unpack[NearKeywords]) -> Answer:
        with self._find(self.name) as opened:
            return search_one(opened, check_search(opened, "near", vector, {"radius": radius, **options}))

    def audit(
        self, queries: Vectors, recalibrate: bool = False, k: int = 10, **options: Unpack[AuditKeywords]
    ) -> AuditReport:
        with self._find(self.name) as opened:
            request = check_batch(opened, "audit", queries, {"k": k, **options})
            return audit(opened, request, check_flag("recalibrate", recalibrate))

    def get(self, ids: Sequence[Id], *, with_payload: bool | Sequence[str] = True) -> list[Point | None]:
        return self._do(fetching.get, Ids, ids=ids, with_payload=with_payload)

    def set_fields(self, ids: Sequence[Id], fields: FieldValues) -> int:
        with self._find(self.name) as opened:
            return editing.set_fields(opened, check_values(opened.snapshot.schema, ids, fields))

    def set_payload(
        self,
        ids: Sequence[Id] | None,
        payload: Payload,
        *,
        filter: Filter | None = None,
        replace: bool = False,
    ) -> int:
        return self._do(
            editing.edit_payloads, SetPayload, ids=ids, payload=payload, filter=filter, replace=replace
        )

    def delete_payload(
        self, ids: Sequence[Id] | None, keys: Sequence[str], *, filter: Filter | None = None
    ) -> int:
        return self._do(editing.edit_payloads, DeletePayload, ids=ids, keys=keys, filter=filter)

    def delete(self, ids: Sequence[Id] | None = None, *, filter: Filter | None = None) -> int:
        return self._do(editing.delete, Delete, ids=ids, filter=filter)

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
        shape = {"with_payload": with_payload, "with_vector": with_vector, "order_by": order_by}
        return self._do(fetching.scroll, Scroll, filter=filter, limit=limit, cursor=cursor, **shape)

    def count(self, filter: Filter | None = None) -> int:
        return self._do(fetching.count, Count, filter=filter)

    def facets(self, key: str, filter: Filter | None = None, limit: int = 10) -> list[dict[str, Any]]:
        return self._do(fetching.facets, Facets, key=key, filter=filter, limit=limit)

    def configure(self, *, field: str | None = None, **settings: Unpack[ConfigureKeywords]) -> Info:
        with self._find(self.name) as opened:
            return as_named(editing.configure(opened, {"field": field, **settings}), self.name)

    def add_field(self, name: str, definition: Mapping[str, Any]) -> Info:
        with self._find(self.name).lasting() as opened:
            return as_named(altering.add_field(opened, name, definition), self.name)

    def drop_field(self, name: str) -> Info:
        with self._find(self.name) as opened:
            return as_named(altering.drop_field(opened, name), self.name)

    def info(self) -> Info:
        with self._find(self.name) as opened:
            return as_named(opened.info(), self.name)

    def optimize(self, wait: bool = True) -> Job:
        wait = check_flag("wait", wait)
        hold = self._find(self.name).lasting()
        try:
            hold.collection.check_writable()
        except Forbidden:
            hold.close()
            raise
        interrupted = threading.Event()

        def work(report: Callable[[float], None]) -> None:
            with hold as opened, stoppable(interrupted):
                try:
                    opened.optimize()
                    report(0.9)
                    opened.catalog.purge()
                except Stopped:
                    raise Unavailable("optimize was interrupted. Call it again.") from None

        job, outcome = self._jobs.start(work)
        if not wait:
            return job
        try:
            return outcome.result()
        finally:
            # After Ctrl-C, closing the database would otherwise wait for the whole build.
            interrupted.set()

    def export_batches(self) -> Iterator[Batch]:
        """Every point, as it was at this call."""
        hold = self._find(self.name).lasting()
        snapshot = hold.collection.snapshot

        def batches() -> Iterator[Batch]:
            with hold:
                yield from fetching.export(hold.collection, snapshot)

        return batches()

    def work(self) -> dict[str, Any]:
        """Totals since connecting: `searches` by (method, guarantee), and points `screened` and `verified`."""
        with self._find(self.name) as opened:
            return opened.work()

    def _do(self, work: Callable[[OpenCollection, R], T], request: type[R], /, **given: Any) -> T:
        with self._find(self.name) as opened:
            return work(opened, read(request, given))
