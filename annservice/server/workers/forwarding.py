"""A reader lets the writer answer all but the plain reads, by passing their ASGI messages along a link.

The reader has checked the key by then, and it counts and logs the request. The writer fetches the body piece by
piece, as it would from a client, so its limits hold for all processes, and it can refuse a body unread.
"""

import asyncio
import socket
import traceback
from collections.abc import Sequence
from typing import NamedTuple

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from annservice.core.errors import Busy, Error, Unavailable
from annservice.server.http.auth import Access
from annservice.server.http.bodies import SMALL_BYTES
from annservice.server.routing import Router
from annservice.server.workers.links import Link

_OF_THIS_PROCESS = frozenset({"hung_up", "state", "route"})
_WANTS_BODY = "receive"


class Connection(NamedTuple):
    """A client's, which each of its scopes has as `state["connection"]`."""

    transport: asyncio.Transport
    lost: asyncio.Future[None]


class Forwarded(NamedTuple):
    router: int
    """Which of the application's routers is to answer."""
    scope: Scope


def forwarding(router: Router, number: int, door: socket.socket) -> ASGIApp:
    read_pool = router.service.read_pool

    async def choose(scope: Scope, receive: Receive, send: Send) -> None:
        route, _ = router.find(scope["method"], scope["path"]) or (None, None)
        if route is None or route.access is Access.OPEN or (route.pool is read_pool and _is_small(scope)):
            await router(scope, receive, send)
            return
        scope["route"] = route
        try:
            link = await Link.through(door)
        except BlockingIOError:
            raise Busy("Too many requests wait for the process that writes. Try again shortly.") from None
        except OSError as error:
            raise Unavailable(
                f"The process that writes cannot be reached: {error.strerror}. Try again shortly."
            ) from None
        await _forward(link, number, scope, receive, send)

    return choose


async def answer(link: Link, request: Forwarded, routers: Sequence[ASGIApp]) -> None:
    """The writer's side."""

    async def receive() -> Message:
        await link.send(_WANTS_BODY)
        return await link.receive() or {"type": "http.disconnect"}

    try:
        await routers[request.router]({**request.scope, "hung_up": link.has_ended}, receive, link.send)
    except Error as error:
        await link.send(error)
    except Exception:
        await link.send(RuntimeError(f"The process that writes failed.\n{traceback.format_exc()}"))


def _is_small(scope: Scope) -> bool:
    """Whether the body is sure to be one that the limit on buffered bodies lets in."""
    if "small_body" in scope:
        return True
    headers = dict(scope["headers"])
    return b"transfer-encoding" not in headers and int(headers.get(b"content-length", 0)) <= SMALL_BYTES


async def _forward(link: Link, router: int, scope: Scope, receive: Receive, send: Send) -> None:
    connection: Connection = scope["state"]["connection"]
    fetching: asyncio.Task[None] | None = None

    async def fetch() -> None:
        await link.send(await receive())

    def hang_up(_: object) -> None:
        link.end()

    try:
        await link.send(Forwarded(router, {key: scope[key] for key in scope.keys() - _OF_THIS_PROCESS}))
        connection.lost.add_done_callback(hang_up)
        while (message := await link.receive()) is not None:
            if isinstance(message, Exception):
                raise message
            if message == _WANTS_BODY:
                fetching = asyncio.create_task(fetch())
                continue
            await send(message)
            if message["type"] == "http.response.body" and not message.get("more_body"):
                return
        if connection.lost.done():
            return
        if scope["route"].access is Access.FULL:
            # A 503 would say that nothing was done. A broken connection leaves the doubt, as any crash does.
            connection.transport.abort()
            await asyncio.shield(connection.lost)
        raise Unavailable("The process that writes ended before it had answered. Try again shortly.")
    finally:
        connection.lost.remove_done_callback(hang_up)
        if fetching:
            fetching.cancel()
        link.close()
        message = None  # An error's traceback holds this frame.
