"""A collection on a server, for `await`. `annservice.Collection` describes each method."""

from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from functools import wraps
from itertools import repeat
from typing import IO, Any, TypeVar, Unpack, cast

import orjson

from annservice.client.channels import Chunks
from annservice.client.encoding import body, json_list, member, query_body, split, split_lists, unless_none
from annservice.client.fields import NULL, Encoders
from annservice.client.session import Session
from annservice.client.transfers import upload
from annservice.core.errors import InvalidInput
from annservice.core.options import AuditKeywords, ConfigureKeywords, NearKeywords, SearchKeywords
from annservice.core.results import AuditReport
from annservice.core.scalars import check_flag
from annservice.model.filters import parse_filter
from annservice.model.ids import check_ids, keys_of, new_ids
from annservice.model.lists import as_list, common_size
from annservice.model.names import check_name
from annservice.model.payloads import EMPTY, check_keys, encode_payload, encode_payloads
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
from annservice.model.requests import VECTOR, WHERE
from annservice.model.wire import answer_from_json, record_from_json

Method = TypeVar("Method", bound=Callable[..., Awaitable[Any]])
_MAY_EMBED_MANY = "/points", "/points/fields", "/points/payload", "/search/batch"


class _PartlyWritten(InvalidInput):
    """A later request of a split batch was refused. Beginning again would write the earlier points twice."""


def _sends_vectors(method: Method) -> Method:
    """The name may since have gone to a collection of another shape, or its fields have changed. If so, encode anew."""

    @wraps(method)
    async def attempt(self: "AsyncCollection", *arguments: Any, **options: Any) -> Any:
        assumed = self._fields
        arguments = tuple(map(_rereadable, arguments))
        options = {name: _rereadable(value) for name, value in options.items()}
        try:
            return await method(self, *arguments, **options)
        except _PartlyWritten:
            raise
        except InvalidInput:
            self._fields = Encoders.of(await self.info())
            if self._fields == assumed:
                raise
        return await method(self, *arguments, **options)

    return cast(Method, attempt)


def _rereadable(argument: Any) -> Any:
    """The first try would use up an iterator."""
    return list(argument) if hasattr(argument, "__next__") else argument


def _chosen(ids: Sequence[Id] | None, filter: Filter | None) -> dict[str, Any]:
    """The points that a write is for. One by filter is never repeated, since other points may match by then."""
    parse_filter(filter, writes=True)  # An older server would carry out what this refuses.
    return unless_none(ids=None if ids is None else check_ids(ids), filter=filter)


def _further_members(columns: Mapping[str, Iterator[bytes]]) -> Iterator[bytes]:
    """What each point's JSON ends with. Without fields that is nothing, as an older server expects."""
    if not columns:
        return repeat(b"")
    names = [orjson.dumps(name) for name in columns]
    rows = zip(*columns.values(), strict=True)
    return (
        b',"fields":{%b}' % b",".join(map(b"%b:%b".__mod__, zip(names, row, strict=True))) for row in rows
    )


class AsyncCollection:
    def __init__(self, session: Session, info: Info) -> None:
        self.name: str = info["name"]
        self._session = session
        self._path = f"/v1/collections/{self.name}"
        self._fields = Encoders.of(info)

    def __repr__(self) -> str:
        return f"AsyncCollection({self.name!r})"

    @_sends_vectors
    async def upsert(
        self,
        ids: Sequence[Id] | None,
        vectors: Vectors = None,
        payloads: Sequence[Payload | None] | None = None,
        *,
        fields: FieldValues | None = None,
        where: Filter | None = None,
    ) -> list[Id]:
        """Write whole points and return their ids. With `ids=None` they get UUID strings.

        A batch of more than 16 MiB as JSON, or 2²⁶ numbers once projected, is split. All of it is checked
        before any is sent, but only each request is atomic: if one fails, the earlier ones stay written.
        Repeating the call with the same ids is safe, unless it has `where`: then a point that exists is
        replaced only if it matches, and only the ids written are returned.
        """
        WHERE.kind.check("where", where)
        given = self._fields.rules.of_points(vectors, fields)
        sizes, columns = self._fields.columns(given)
        named = None if ids is None else check_ids(ids)
        listed = None if payloads is None else as_list(payloads, "payloads", "JSON objects")
        count = common_size(sizes, ids=named, payloads=listed)
        checked = new_ids(count) if named is None else named
        rows = zip(
            map(orjson.dumps, checked),
            columns.pop(VECTOR, repeat(NULL)),
            encode_payloads(listed, count) or repeat(EMPTY),
            _further_members(columns),
            strict=False,
        )
        items = (b'{"id":%b,"vector":%b,"payload":%b%b}' % row for row in rows)
        written: list[Id] = []
        for points in split_lists(items, self._fields.most_per_request(given)):
            request = body(unless_none(where=where), points=points)
            try:
                # A repeat would judge the points that the first try wrote, and report them as not written.
                written += (await self._post("/points", request, repeatable=where is None))["ids"]
            except InvalidInput as error:
                if not written:
                    raise
                raise _PartlyWritten(
                    f"The batch was split, and {len(written):,} points were written before a part was refused. "
                    f"Counting within that part: {error}"
                ) from None
        return checked if where is None else written

    @_sends_vectors
    async def search(self, vector: Vector, k: int = 10, **options: Unpack[SearchKeywords]) -> Answer:
        """The k nearest matching points."""
        request = self._search_body({"vector": vector, "k": k, **options})
        return answer_from_json(await self._post("/search", request))

    @_sends_vectors
    async def search_batch(
        self, vectors: Vectors, k: int = 10, **options: Unpack[SearchKeywords]
    ) -> list[Answer]:
        """One answer for each vector. A large batch is split into several requests."""
        answers: list[Answer] = []
        first = vectors[0] if type(vectors) is list and vectors else None
        encoder = self._fields.for_query(options.get("field"), first, "vectors[0]")
        for part in split_lists(encoder.many(vectors)[1], encoder.most_per_request):
            found = await self._post("/search/batch", body({"k": k, **options}, vectors=part))
            answers += map(answer_from_json, found["results"])
        return answers

    @_sends_vectors
    async def query(
        self, searches: Sequence[dict[str, Any]], k: int = 10, **options: Unpack[QueryKeywords]
    ) -> Answer:
        """Run several searches on one snapshot, and fuse their hits or rerank them."""
        request = query_body({"searches": searches, "k": k, **options}, self._search_body)
        return answer_from_json(await self._post("/query", request))

    @_sends_vectors
    async def near(self, vector: Vector, radius: float, **options: Unpack[NearKeywords]) -> Answer:
        """If a point lies within `radius`, one hit within radius + ε|radius|. Otherwise one or none."""
        request = self._search_body({"vector": vector, "radius": radius, **options})
        return answer_from_json(await self._post("/near", request))

    @_sends_vectors
    async def audit(
        self, queries: Vectors, recalibrate: bool = False, k: int = 10, **options: Unpack[AuditKeywords]
    ) -> AuditReport:
        """Score the answers to `queries` exactly and, if asked, then calibrate on them."""
        vectors = json_list(
            self._fields.for_query(options.get("field"), None, "queries").many(queries, "queries")[1]
        )
        request = body({"recalibrate": recalibrate, "k": k, **options}, vectors=vectors)
        report = await self._post("/audit", request, repeatable=recalibrate is False, long=True)
        return record_from_json(AuditReport, report)

    async def get(
        self, ids: Sequence[Id], *, with_payload: bool | Sequence[str] = True
    ) -> list[Point | None]:
        """The points, with None where one is missing."""
        shape = {} if with_payload is True else {"with_payload": with_payload}
        found = await self._post("/points/get", body({"ids": check_ids(ids), **shape}))
        return [point and record_from_json(Point, point) for point in found["points"]]

    @_sends_vectors
    async def set_fields(self, ids: Sequence[Id], fields: FieldValues) -> int:
        """Replace values in some fields, or with None remove them, and keep the rest. Returns how many were found.

        A large batch is split as in `upsert`.
        """
        checked = check_ids(ids)
        given = self._fields.rules.of_changes(fields, len(checked))
        sizes, columns = self._fields.columns(given)
        common_size(sizes, ids=checked)
        # An id that is repeated must count once, whichever requests it would fall into.
        last = set(dict(zip(keys_of(checked), range(len(checked)), strict=True)).values())
        rows = zip(map(orjson.dumps, checked), *columns.values(), strict=True)
        kept, updated = (row for at, row in enumerate(rows) if at in last), 0
        for batch in split(
            kept, self._fields.most_per_request(given), lambda row: sum(map(len, row)) + len(row)
        ):
            some, *values = (json_list(row[at] for row in batch) for at in range(1 + len(columns)))
            request = body({}, ids=some, fields=body({}, **dict(zip(columns, values, strict=True))))
            updated += (await self._post("/points/fields", request))["updated"]
        return updated

    async def set_payload(
        self,
        ids: Sequence[Id] | None,
        payload: Payload,
        *,
        filter: Filter | None = None,
        replace: bool = False,
    ) -> int:
        """Merge `payload` into each point's at the top level, or `replace` it. Returns how many were found."""
        fields = _chosen(ids, filter) | unless_none(replace=check_flag("replace", replace) or None)
        request = body(fields, payload=b"null" if payload is None else encode_payload(payload))
        return (await self._post("/points/payload", request, repeatable=filter is None))["updated"]

    async def delete_payload(
        self, ids: Sequence[Id] | None, keys: Sequence[str], *, filter: Filter | None = None
    ) -> int:
        """Remove top-level keys from each point's payload. Returns how many points were found."""
        request = body(_chosen(ids, filter) | {"keys": check_keys(keys)})
        return (await self._post("/points/payload/delete", request, repeatable=filter is None))["updated"]

    async def delete(self, ids: Sequence[Id] | None = None, *, filter: Filter | None = None) -> int:
        """Delete by ids or by a filter that is not empty. Returns how many points were deleted."""
        request = body(_chosen(ids, filter))
        # A repeat would miscount, and could take points that were written in between.
        return (await self._post("/points/delete", request, repeatable=False))["deleted"]

    async def scroll(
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
        shape = {"with_payload": with_payload, "with_vector": with_vector, **unless_none(order_by=order_by)}
        page = await self._post(
            "/points/scroll", body({"filter": filter, "limit": limit, "cursor": cursor, **shape})
        )
        return Page([record_from_json(Point, point) for point in page["points"]], page["cursor"])

    async def count(self, filter: Filter | None = None) -> int:
        """How many points match."""
        return (await self._post("/points/count", body({"filter": filter})))["count"]

    async def facets(self, key: str, filter: Filter | None = None, limit: int = 10) -> list[dict[str, Any]]:
        """The most frequent values at a key among the matching points, each as `{"value", "count"}`."""
        return (await self._post("/points/facets", body({"key": key, "filter": filter, "limit": limit})))[
            "facets"
        ]

    async def configure(self, *, field: str | None = None, **settings: Unpack[ConfigureKeywords]) -> Info:
        """Change the settings of `vector` or of another dense `field`, and return `info()`."""
        request = body({**unless_none(field=field), **settings})
        return await self._session.call("PATCH", self._path, request, repeatable=True)

    async def add_field(self, name: str, definition: Mapping[str, Any]) -> Info:
        """Add a field such as `{"type": "text"}`, and return `info()`. A text field is filled from the payloads."""
        path, request = self._field_path(name), member("definition", definition)
        return self._noting(await self._session.call("PUT", path, request, repeatable=True, long=True))

    async def drop_field(self, name: str) -> Info:
        """Delete a field and its values, and return `info()`."""
        return self._noting(await self._session.call("DELETE", self._field_path(name), repeatable=False))

    async def info(self) -> Info:
        """Settings, size, the state of the index, and the audit of the promise."""
        return await self._session.call("GET", self._path, repeatable=True)

    async def optimize(self, wait: bool = True) -> Job:
        """Build now what would otherwise be built as the collection grows, and purge deleted data."""
        wait = check_flag("wait", wait)
        job = record_from_json(Job, await self._post("/optimize", None))
        return await self._session.finished(job) if wait else job

    async def upload(self, /, file: IO[bytes] | Chunks, format: str, **options: Any) -> Job:
        """Stream a binary file, or chunks of bytes, and start the job that imports it. Never retried."""
        return await upload(self._session, self._path, file, format, options)

    def _field_path(self, name: str) -> str:
        return f"{self._path}/fields/{check_name(name, 'field')}"

    def _noting(self, info: Info) -> Info:
        self._fields = Encoders.of(info)
        return info

    def _search_body(self, given: dict[str, Any]) -> bytes:
        vector = given.pop("vector")
        return body(given, vector=self._fields.for_query(given.get("field"), vector, "vector").one(vector))

    async def _post(self, action: str, request: bytes | None, repeatable: bool = True, **how: Any) -> Any:
        # The server is silent while it embeds, and that may take minutes.
        if self._fields.embedded_dim and action in _MAY_EMBED_MANY:
            how["long"] = True
        return await self._session.call("POST", self._path + action, request, repeatable=repeatable, **how)
