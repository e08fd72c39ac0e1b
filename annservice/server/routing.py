"""How a plain function becomes a route.

FastAPI describes the path's parameters and the answer. Finding and running a route is our own: FastAPI's layers, its
solving of dependencies and its second validation would each cost about as much as a search.
"""

import asyncio
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

import orjson
from fastapi import FastAPI
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import compile_path
from starlette.types import ASGIApp, Receive, Scope, Send

from annservice.core.concurrency.hurry import BRIEF, WouldWait, hurried
from annservice.core.errors import Error
from annservice.model.names import check_name
from annservice.model.records import Job
from annservice.server.http.auth import Access, require_full
from annservice.server.http.bodies import SMALL_BYTES, check_known, parse
from annservice.server.http.gathering import Gathering
from annservice.server.http.pools import Pool
from annservice.server.http.problems import Malformed
from annservice.server.openapi import json_body, operation_extras
from annservice.server.schemas import Body, Document, Name
from annservice.server.service import Service
from annservice.store.open_collection import OpenCollection

Function = TypeVar("Function", bound=Callable[..., Any])
T = TypeVar("T")

_ALLOWANCE = 6 * BRIEF
"""On a pool, a search loses about a millisecond in taking turns at the GIL. So the loop keeps shorter ones."""
_TURN_SECONDS = 0.05
"""What one turn of the loop cannot answer in this time goes to the pools, which are fair and refuse an overload."""
_STALL_SECONDS, _REST_FOR_A_STALL = 0.02, 10
"""No check foresees a slow disk. After a stall of the loop, the pools do all work for ten times as long."""


def reply(document: Any, status: int = 200) -> Response:
    return Response(
        orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), status, None, "application/json"
    )


def accepted(job: Job) -> Response:
    response = reply(job, 202)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return response


class Joint(NamedTuple):
    """How a route answers requests together whose bodies differ only in one `member`.

    `function` is given the rest of the body, and each request's value. It returns what each would have got alone,
    or else nothing, and then each is answered alone.
    """

    member: str
    function: Callable[[OpenCollection, Document, list[Any]], list[Any]]


class _Guest(NamedTuple):
    value: Any
    scope: Scope


class Route(NamedTuple):
    method: str
    path: str
    access: Access
    pool: Pool | None
    brief: bool
    status: int
    query: Sequence[str] | None
    """The query parameters that it takes. None lets any pass."""
    function: Callable[..., Any]
    parameters: frozenset[str]
    body: Body | None
    """Without one, a function that takes a `body` gets any JSON object, and checks it itself."""
    joint: Joint | None = None

    def parse(self, chunks: list[bytes]) -> Document:
        if self.body:
            return parse(chunks, self.body.fields)
        # A route that takes no body refuses every field, so that a DELETE with `ids` cannot drop the collection.
        return parse(chunks, None if "body" in self.parameters else {})


class Router:
    """An ASGI application of routes, which leaves every other request to `app`."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self.service = service
        self.routes: list[Route] = []
        self._patterns: dict[str, list[tuple[re.Pattern[str], Route]]] = {}
        self._app = app
        self._reader = service.body_reader
        self._gathering = Gathering[_Guest, Response]()
        self._hurry_from = 0.0
        self._turn_ends: float | None = None

    def add(self, route: Route) -> None:
        self.routes.append(route)
        self._patterns.setdefault(route.method, []).append((compile_path(route.path)[0], route))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        found = self.find(scope["method"], scope["path"])
        respond = self._app if found is None else await self._answer(*found, scope, receive)
        await respond(scope, receive, send)

    async def _answer(
        self, route: Route, arguments: dict[str, Any], scope: Scope, receive: Receive
    ) -> Response:
        scope["route"] = route
        if route.access is Access.FULL:
            require_full(scope["access"], f"{route.method} {route.path}")
        if scope["query_string"] and route.query is not None:
            check_known("Unknown query parameter", QueryParams(scope["query_string"]), route.query)
        if "request" in route.parameters:
            arguments["request"] = Request(scope, receive)
        if route.pool is None:
            return await route.function(**arguments)
        if not route.brief:
            route.pool.check_room()  # A full queue refuses before the body is read.
        chunks = await self._reader.read(scope, receive)
        try:
            name = arguments.get("name")
            if not (route.brief or route.joint) or sum(map(len, chunks)) > SMALL_BYTES:
                return await _queued(
                    route, name, [scope], lambda: self._work(route, arguments, route.parse(chunks))
                )
            document = route.parse(chunks)
            if route.joint and route.joint.member in document:
                rest = dict(document)
                guest = _Guest(rest.pop(route.joint.member), scope)
                together = partial(self._answer_together, route, route.joint, arguments["name"], rest)
                likeness = route.method, route.path, name, repr(rest)
                if response := await self._gathering.answer(likeness, guest, together):
                    return response
            return await self._run(route, name, [scope], partial(self._work, route, arguments, document))
        finally:
            self._reader.release(chunks)

    async def _answer_together(
        self, route: Route, joint: Joint, name: str, rest: Document, guests: list[_Guest]
    ) -> list[Response]:
        """After a refusal there are no answers, so that each request meets its own fate alone."""
        values, scopes = map(list, zip(*guests, strict=True))

        def work() -> list[Response]:
            with self.service.database.hold(check_name(name)) as collection:
                return list(map(reply, joint.function(collection, dict(rest), values)))

        try:
            return await self._run(route, name, scopes, work)
        except Error:
            return []

    def find(self, method: str, path: str) -> tuple[Route, dict[str, Any]] | None:
        for pattern, route in self._patterns.get("GET" if method == "HEAD" else method, ()):
            if match := pattern.match(path):
                named = match.groupdict().items()
                return route, {name: unquote(value, errors="surrogateescape") for name, value in named}
        return None

    async def _run(self, route: Route, name: str | None, scopes: list[Scope], work: Callable[[], T]) -> T:
        done = self._try(work) if route.brief else None
        return await _queued(route, name, scopes, work) if done is None else done

    def _try(self, work: Callable[[], T]) -> T | None:
        started = perf_counter()
        if self._turn_ends is None:
            self._turn_ends = started + _TURN_SECONDS
            asyncio.get_running_loop().call_soon(setattr, self, "_turn_ends", None)
        if not self._hurry_from <= started <= self._turn_ends:
            return None
        try:
            return hurried(work, _ALLOWANCE)
        except WouldWait:
            return None
        finally:
            if (seconds := perf_counter() - started) > _STALL_SECONDS:
                self._hurry_from = started + _REST_FOR_A_STALL * seconds

    def _work(self, route: Route, arguments: dict[str, Any], document: Document) -> Response:
        arguments = dict(arguments)
        if "collection" not in route.parameters:
            return _call(route, arguments, document)
        with self.service.database.hold(check_name(arguments.pop("name"))) as arguments["collection"]:
            return _call(route, arguments, document)


class Api(Router):
    """Our own routes, which FastAPI describes."""

    _app: FastAPI

    def route(
        self,
        line: str,
        access: Access,
        pool: Pool | None,
        answer: Any = None,
        *,
        brief: bool = False,
        joint: Joint | None = None,
        status: int = 200,
        query: Mapping[str, dict[str, Any]] | None = None,
        errors: Sequence[int] = (),
        **described: Any,
    ) -> Callable[[Function], Function]:
        """Serve a function at `line`, such as "GET /healthz": on `pool`, or as a coroutine if that is None.

        It may take the path's parameters, the `collection` that `name` names, a `body` of `schemas`, and `request`.
        It returns a JSON value or a `Response`. A `brief` one is first tried on the event loop, as `hurry` describes.
        With a `joint`, small requests that arrive together are answered together.
        `query` has the schema of each query parameter, and `errors` the statuses beyond the usual ones.
        """
        method, path = line.split()

        def register(function: Function) -> Function:
            signature, body = inspect.signature(function), _body_of(function)
            taken = frozenset(signature.parameters)
            known = list(query or ()) if path.startswith("/v1/") else None
            self.add(Route(method, path, access, pool, brief, status, known, function, taken, body, joint))
            if body:
                described["request_body"] = json_body(body)
            function.__signature__ = _path_signature(signature)  # type: ignore[attr-defined]
            self._app.router.add_api_route(
                path,
                function,
                methods=[method],
                status_code=status,
                response_model=answer,
                response_class=JSONResponse if answer else Response,
                operation_id=function.__name__,
                tags=[function.__module__.rpartition(".")[2]],
                **operation_extras(path, access, query or {}, errors, **described),
            )
            return function

        return register


def _call(route: Route, arguments: dict[str, Any], document: dict[str, Any]) -> Response:
    if route.body:
        arguments["body"] = route.body.read(arguments.get("collection"), dict(document))
    elif "body" in route.parameters:
        arguments["body"] = document
    result = route.function(**arguments)
    return result if isinstance(result, Response) else reply(result, route.status)


async def _queued(route: Route, collection: str | None, scopes: list[Scope], work: Callable[[], T]) -> T:
    """A read is dropped once its clients have gone. A write is not, since its client may never have meant to wait."""

    def unless_hung_up() -> T:
        if route.access is Access.READ and all("hung_up" in each and each["hung_up"]() for each in scopes):
            raise Malformed("The connection closed while the request waited in its queue.")
        return work()

    assert route.pool is not None
    return await route.pool.run(unless_hung_up, collection, len(scopes))


def _body_of(function: Callable[..., Any]) -> Body | None:
    return function.__annotations__["body"].__metadata__[0] if "body" in function.__annotations__ else None


def _path_signature(signature: inspect.Signature) -> inspect.Signature:
    """The parameters that FastAPI is to describe."""
    name = inspect.Parameter("name", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=Name)
    parameters = signature.parameters.values()
    return inspect.Signature([name if p.name == "collection" else p for p in parameters if p.name != "body"])
