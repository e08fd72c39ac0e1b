"""Qdrant's routes, and the envelopes of its answers and errors."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from time import perf_counter
from typing import Any

import orjson
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from annservice.core.errors import Error, NotFound
from annservice.core.scalars import shown
from annservice.server.http.auth import Access
from annservice.server.http.pools import Pool
from annservice.server.http.problems import HEADERS, detail_of, status_of
from annservice.server.qdrant import aliases, config, older, payload_indexes, queries, reading, updates
from annservice.server.qdrant.documents import Document, check_list, members
from annservice.server.routing import Joint, Route, Router, reply
from annservice.server.service import Service
from annservice.store import LocalDatabase
from annservice.store.limits import check_payload_bytes
from annservice.store.open_collection import OpenCollection
from annservice.version import __version__

API_VERSION = "1.20.0"
"""Clients warn when their own is more than one minor version away."""

_SHARED = {"/healthz": ("/healthz", "/livez"), "/readyz": ("/readyz",), "/metrics": ("/metrics",)}
_Rewrite = Callable[[Any], Document]
_Run = Callable[[LocalDatabase, OpenCollection, Any], Any]


def create_router(service: Service, own: Iterable[Route]) -> Router:
    """`own` are our routes, of which those for health and metrics are served here too."""
    router = Router(_no_such_route, service)

    def add(
        line: str, pool: Pool, function: Callable[..., Any], brief: bool = False, joint: Joint | None = None
    ) -> None:
        """The function may also take the `database`. `~` is the path of a collection."""
        method, path = line.replace("~", "/collections/{name}").split()
        taken = frozenset(inspect.signature(function).parameters)

        def answer(**arguments: Any) -> Document:
            started = perf_counter()
            if "database" in taken:
                arguments["database"] = service.database
            return _envelope(function(**arguments), started)

        access = Access.FULL if pool is service.write_pool else Access.READ
        router.add(Route(method, path, access, pool, brief, 200, None, answer, taken, None, joint))

    def query_together(collection: OpenCollection, rest: Document, vectors: list[Any]) -> list[Document]:
        started, found = perf_counter(), queries.query_each(service.database, collection, rest, vectors)
        return [_envelope({"points": points}, started) for points in found]

    read, long, write, status = service.read_pool, service.long_pool, service.write_pool, service.status_pool
    # Routes are tried in order, so the one that must be cheapest comes first.
    add("POST ~/points/query", read, _query, brief=True, joint=Joint("query", query_together))
    add("POST ~/points/query/batch", long, partial(_batch, _query))
    add("POST ~/points/query/groups", read, queries.groups)
    for name, rewrite in (("search", older.search), ("recommend", older.recommend)):
        one = partial(_older, queries.query, rewrite)
        add(f"POST ~/points/{name}", read, one, brief=True)
        add(f"POST ~/points/{name}/batch", long, partial(_batch, one))
        add(f"POST ~/points/{name}/groups", read, partial(_older, queries.groups, rewrite))
    add("POST ~/points", read, reading.retrieve, brief=True)
    add("GET ~/points/{id}", read, reading.get_point, brief=True)
    add("POST ~/points/scroll", read, reading.scroll)
    add("POST ~/points/count", read, reading.count, brief=True)
    add("POST ~/facet", read, reading.facet)
    for line, operation in (
        ("PUT ~/points", updates.upsert),
        ("POST ~/points/delete", updates.delete),
        ("PUT ~/points/vectors", updates.update_vectors),
        ("POST ~/points/vectors/delete", updates.delete_vectors),
        ("POST ~/points/payload", updates.set_payload),
        ("PUT ~/points/payload", updates.overwrite_payload),
        ("POST ~/points/payload/delete", updates.delete_payload),
        ("POST ~/points/payload/clear", updates.clear_payload),
    ):
        add(line, write, partial(updates.carry_out, operation))
    add("POST ~/points/batch", write, updates.batch)
    add("GET /collections", status, _list_collections)
    add("GET ~", status, config.describe)
    add("GET ~/exists", status, _exists)
    add("PUT ~", write, config.create)
    add("PATCH ~", write, config.update)
    add("DELETE ~", write, aliases.drop_with_aliases)
    add("PUT ~/vectors/{vector}", write, config.add_vector)
    add("DELETE ~/vectors/{vector}", write, config.drop_vector)
    add("PUT ~/index", write, payload_indexes.create)
    add("DELETE ~/index/{key}", write, payload_indexes.delete)
    add("GET /aliases", status, aliases.list_all)
    add("GET ~/aliases", status, aliases.list_of)
    add("POST /collections/aliases", write, aliases.change)
    router.add(Route("GET", "/", Access.OPEN, None, False, 200, None, _version, frozenset(), None))
    for route in own:
        for path in _SHARED.get(route.path, ()):
            router.add(route._replace(path=path))
    return router


def report(error: Error) -> Response:
    """Wrong input is a 400, as in Qdrant."""
    status = 400 if (status := status_of(error)) == 422 else status
    response = reply({"status": {"error": detail_of(error)}, "time": 0.0}, status)
    response.headers.update(HEADERS.get(status, {}))
    return response


def _envelope(result: Any, started: float) -> Document:
    return {"result": result, "status": "ok", "time": perf_counter() - started}


async def _no_such_route(scope: Scope, receive: Receive, send: Send) -> None:
    raise NotFound(
        f"annservice does not support {scope['method']} {shown(scope['path'])} on its Qdrant port. "
        "Its page on Qdrant lists the routes."
    )


async def _version() -> Response:
    return reply({"title": f"annservice {__version__}, speaking Qdrant's REST API", "version": API_VERSION})


def _list_collections(database: LocalDatabase) -> Document:
    return {"collections": [{"name": name} for name in database.collections()]}


def _exists(database: LocalDatabase, name: str) -> Document:
    return {"exists": name in database.collections() or name in database.aliases()}


def _query(database: LocalDatabase, collection: OpenCollection, body: object) -> Document:
    return {"points": queries.query(database, collection, body)}


def _older(
    run: _Run, rewrite: _Rewrite, database: LocalDatabase, collection: OpenCollection, body: object
) -> Any:
    return run(database, collection, rewrite(body))


def _batch(run: _Run, database: LocalDatabase, collection: OpenCollection, body: Document) -> list[Any]:
    """Each answer is encoded at once, so that the limit on an answer's size holds for all of them together."""
    answers, size = [], 0
    for search in check_list(members(body, "the body", (), "searches")["searches"], "searches"):
        answer = orjson.dumps(run(database, collection, search), option=orjson.OPT_SERIALIZE_NUMPY)
        check_payload_bytes(size := size + len(answer))
        answers.append(orjson.Fragment(answer))
    return answers
