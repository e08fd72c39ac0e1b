"""How a plain function becomes a route.

FastAPI describes the path's parameters and the answer. Finding and running a route is our own: FastAPI's layers, its
solving of dependencies and its second validation would each cost about as much as a search.
"""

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

from annservice.core.concurrency.hurry import WouldWait, hurried
from annservice.model.names import check_name
from annservice.model.records import Job
from annservice.server.http.auth import Access, require_full
from annservice.server.http.bodies import SMALL_BYTES, check_known, parse
from annservice.server.http.pools import Pool
from annservice.server.http.problems import Malformed
from annservice.server.openapi import json_body, operation_extras
from annservice.server.schemas import Body, Name
from annservice.server.service import Service

Function = TypeVar("Function", bound=Callable[..., Any])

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


class Route(NamedTuple):
    method: str
    path: str
    access: Access
    pool: Pool | None
    brief: bool
    status: int
    query: Sequence[str]
    function: Callable[..., Any]
    parameters: frozenset[str]
    body: Body | None
    """Without one, a function that takes a `body` gets any JSON object, and checks it itself."""


class Router:
    """An ASGI application of routes, which leaves every other request to `app`."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self.service = service
        self.routes: list[Route] = []
        self._patterns: dict[str, list[tuple[re.Pattern[str], Route]]] = {}
        self._app = app
        self._reader = service.body_reader
        self._hurry_from = 0.0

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
        if scope["query_string"] and route.path.startswith("/v1/"):
            check_known("Unknown query parameter", QueryParams(scope["query_string"]), route.query)
        if "request" in route.parameters:
            arguments["request"] = Request(scope, receive)
        if route.pool is None:
            return await route.function(**arguments)
        if not route.brief:
            route.pool.check_room()  # A full queue refuses before the body is read.
        chunks = await self._reader.read(scope, receive)
        try:
            work = partial(self._work, route, arguments, chunks, [])
            is_brief = route.brief and sum(map(len, chunks)) <= SMALL_BYTES
            if is_brief and (response := self._try(work)) is not None:
                return response
            if route.access is Access.READ and "hung_up" in scope:
                work = partial(_unless_hung_up, scope["hung_up"], work)
            return await route.pool.run(work, arguments.get("name"))
        finally:
            self._reader.release(chunks)

    def find(self, method: str, path: str) -> tuple[Route, dict[str, Any]] | None:
        for pattern, route in self._patterns.get("GET" if method == "HEAD" else method, ()):
            if match := pattern.match(path):
                named = match.groupdict().items()
                return route, {name: unquote(value, errors="surrogateescape") for name, value in named}
        return None

    def _try(self, work: Callable[[], Response]) -> Response | None:
        if (started := perf_counter()) < self._hurry_from:
            return None
        try:
            return hurried(work)
        except WouldWait:
            return None
        finally:
            if (seconds := perf_counter() - started) > _STALL_SECONDS:
                self._hurry_from = started + _REST_FOR_A_STALL * seconds

    def _work(
        self, route: Route, arguments: dict[str, Any], chunks: list[bytes], parsed: list[dict[str, Any]]
    ) -> Response:
        """`parsed` keeps the document of a try that gave up."""
        # A route without a body has no fields, so that a DELETE with `ids` cannot drop the collection.
        fields = route.body.fields if route.body else None if "body" in route.parameters else {}
        document = parsed.pop() if parsed else parse(chunks, fields)
        try:
            if "collection" not in route.parameters:
                return _call(route, dict(arguments), document)
            arguments = dict(arguments)
            with self.service.database.hold(check_name(arguments.pop("name"))) as arguments["collection"]:
                return _call(route, arguments, document)
        except WouldWait:
            parsed.append(document)
            raise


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
        status: int = 200,
        query: Mapping[str, dict[str, Any]] | None = None,
        errors: Sequence[int] = (),
        **described: Any,
    ) -> Callable[[Function], Function]:
        """Serve a function at `line`, such as "GET /healthz": on `pool`, or as a coroutine if that is None.

        It may take the path's parameters, the `collection` that `name` names, a `body` of `schemas`, and `request`.
        It returns a JSON value or a `Response`. A `brief` one is first tried on the event loop, as `hurry` describes.
        `query` has the schema of each query parameter, and `errors` the statuses beyond the usual ones.
        """
        method, path = line.split()

        def register(function: Function) -> Function:
            signature, body = inspect.signature(function), _body_of(function)
            taken = frozenset(signature.parameters)
            self.add(
                Route(method, path, access, pool, brief, status, list(query or ()), function, taken, body)
            )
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


def _unless_hung_up(hung_up: Callable[[], bool], work: Callable[[], Response]) -> Response:
    """A write is carried out all the same, since its client may never have meant to wait."""
    if hung_up():
        raise Malformed("The connection closed while the request waited in its queue.")
    return work()


def _body_of(function: Callable[..., Any]) -> Body | None:
    return function.__annotations__["body"].__metadata__[0] if "body" in function.__annotations__ else None


def _path_signature(signature: inspect.Signature) -> inspect.Signature:
    """The parameters that FastAPI is to describe."""
    name = inspect.Parameter("name", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=Name)
    parameters = signature.parameters.values()
    return inspect.Signature([name if p.name == "collection" else p for p in parameters if p.name != "body"])
