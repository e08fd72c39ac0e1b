"""Puts the ASGI application together."""

from collections.abc import Callable
from functools import cache

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Match, Route
from starlette.types import ASGIApp, Receive, Scope, Send

from annservice.core.errors import InvalidInput, NotFound
from annservice.core.scalars import shown
from annservice.server.http.auth import Authenticator
from annservice.server.http.middleware import Middleware
from annservice.server.http.problems import problem
from annservice.server.openapi import completed
from annservice.server.pages import add_pages
from annservice.server.prometheus import Exporter
from annservice.server.qdrant import routes as qdrant
from annservice.server.routes import aliases, collections, imports, operations, points, searches
from annservice.server.routing import Api, Router
from annservice.server.service import Service
from annservice.store.fields.encoder import encoders
from annservice.version import __version__


def create_app(
    service: Service,
    qdrant_port: int | None = None,
    metrics: Exporter | None = None,
    front: Callable[[Router], ASGIApp] = lambda router: router,
) -> ASGIApp:
    """Requests that arrive at `qdrant_port` are those of Qdrant's API. Once admitted, they go to a router's `front`."""
    encoders.allowed = service.settings.embed_models
    app = FastAPI(
        title="annservice",
        version=__version__,
        summary="Nearest-neighbour search that takes (ε, δ) and keeps the promise.",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False},
        exception_handlers={404: _no_such_path, 405: _wrong_method},
    )
    api, metrics = Api(app, service), metrics or Exporter(service)
    # Routes are tried in order, so the one that must be cheapest comes first.
    for group in (searches, points, collections, aliases, imports):
        group.add_routes(api)
    operations.add_routes(api, metrics)
    add_pages(app)

    describe, bodies = app.openapi, [route.body for route in api.routes if route.body]
    app.openapi = cache(lambda: completed(describe(), bodies))  # type: ignore[method-assign]
    # Our own middleware reports failures, so FastAPI's must not answer first.
    app.add_exception_handler(Exception, _pass_on)
    admitting = Authenticator(service.settings), metrics.requests.add
    guarded: ASGIApp = Middleware(front(api), *admitting)
    if qdrant_port is not None:
        translated = Middleware(front(qdrant.create_router(service, api.routes)), *admitting, qdrant.report)
        guarded = _by_port({qdrant_port: translated}, guarded)
    if not service.settings.cors_origins:
        return guarded
    return CORSMiddleware(
        guarded,
        allow_origins=service.settings.cors_origins,
        allow_methods=["*"],
        allow_headers=["Api-Key", "Authorization", "Content-Type", "X-Request-Id"],
        expose_headers=["Location", "Retry-After", "X-Request-Id"],
    )


def _by_port(apps: dict[int, ASGIApp], otherwise: ASGIApp) -> ASGIApp:
    async def choose(scope: Scope, receive: Receive, send: Send) -> None:
        await apps.get(scope["server"][1], otherwise)(scope, receive, send)

    return choose


async def _pass_on(request: Request, failure: Exception) -> Response:
    raise failure


async def _no_such_path(request: Request, _: Exception) -> Response:
    return problem(
        NotFound(f"There is nothing at {shown(request.scope['path'])}. The routes are listed at /docs.")
    )


async def _wrong_method(request: Request, _: Exception) -> Response:
    routes = [route for route in request.app.routes if isinstance(route, Route)]
    fitting = [route for route in routes if route.matches(request.scope)[0] is not Match.NONE]
    methods = {method for route in fitting for method in route.methods or ()} or {"GET"}
    allowed = ", ".join(sorted(methods | {"HEAD"} if "GET" in methods else methods))
    response = problem(InvalidInput(f"This path does not take {request.method}. Use {allowed}."), 405)
    response.headers["Allow"] = allowed
    return response
