"""One worker: a server that listens nowhere, and is handed its connections by the parent."""

import asyncio
import socket
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send

from annservice.core.dense.audit.live import LiveAudit
from annservice.server.app import create_app
from annservice.server.http.configuration import configure
from annservice.server.http.protocol import Http
from annservice.server.prometheus import Exporter
from annservice.server.routing import Router
from annservice.server.service import Service
from annservice.server.workers.forwarding import Connection, answer, forwarding
from annservice.server.workers.links import Link, handed_over
from annservice.server.workers.reports import Reporter, Reports, report

READY, CLOSED, FAILED = b"r", b"c", b"f"
"""A worker tells its parent that it serves, that a connection has closed, or, by a pickled error, why it ends."""


class _WatchedHttp(Http):
    lost: asyncio.Future[None] | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.lost = self.loop.create_future()
        self.app_state = {"connection": Connection(transport, self.lost)}

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self.lost:
            self.lost.set_result(None)


class Worker(uvicorn.Server):
    """It stops when the parent ends their `channel`. Readers put links into the `door`, for the writer."""

    def __init__(
        self, service: Service, qdrant_port: int | None, channel: socket.socket, door: socket.socket
    ) -> None:
        self._service, self._channel, self._door = service, channel, door
        self._metrics, self._routers = Exporter(service), list[ASGIApp]()
        self._tasks: set[asyncio.Task[None]] = set()
        self._unreported = 0
        super().__init__(
            configure(service.settings, create_app(service, qdrant_port, self._metrics, self._front))
        )

    def _front(self, router: Router) -> ASGIApp:
        raise NotImplementedError

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup([])
        await self.on_tick(0)  # It makes the Date header.
        self._channel.send(READY)
        self._take_from(self._channel, self._serve_client)

    async def on_tick(self, counter: int) -> bool:
        self._report_closed(0)
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # The parent now deals to the others, and what it has dealt already is still answered.
        with suppress(OSError):
            self._channel.shutdown(socket.SHUT_RD)
        await asyncio.sleep(0.05)
        await super().shutdown()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)

    def _take_from(
        self, channel: socket.socket, serve: Callable[[socket.socket | None], Coroutine[Any, Any, None]]
    ) -> None:
        loop = asyncio.get_running_loop()

        def take() -> None:
            try:
                for connection in handed_over(channel):
                    self._spawn(serve(connection))
            except (EOFError, ConnectionError):
                loop.remove_reader(channel)
                self.should_exit = True

        channel.setblocking(False)
        loop.add_reader(channel, take)

    async def _serve_client(self, connection: socket.socket | None) -> None:
        protocol = _WatchedHttp(self.config, self.server_state, {})
        with suppress(OSError):  # The client has gone, or speaks no TLS.
            if connection:
                await protocol.loop.connect_accepted_socket(lambda: protocol, connection, ssl=self.config.ssl)
            if protocol.lost:
                await asyncio.shield(protocol.lost)
        self._report_closed(1)

    def _report_closed(self, connections: int) -> None:
        self._unreported += connections
        if self._unreported:
            with suppress(OSError):
                self._unreported -= self._channel.send(CLOSED * self._unreported)


class Reader(Worker):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        LiveAudit.keeps_notes = True
        self._door.setblocking(False)
        self._spawn(report(self._door, self._service, self._metrics))
        await super().startup()

    def _front(self, router: Router) -> ASGIApp:
        self._routers.append(router)
        return forwarding(router, len(self._routers) - 1, self._door)


class Writer(Worker):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        self._reports = Reports(self._service, self._metrics)
        self._take_from(self._door, self._serve_reader)
        await super().startup()

    def _front(self, router: Router) -> ASGIApp:
        async def with_fresh_metrics(scope: Scope, receive: Receive, send: Send) -> None:
            if scope["path"] == "/metrics":
                await self._reports.catch_up()
            await router(scope, receive, send)

        self._routers.append(with_fresh_metrics)
        return with_fresh_metrics

    async def _serve_reader(self, connection: socket.socket | None) -> None:
        if connection is None:
            return
        link, task = await Link.over(connection), asyncio.current_task()
        assert task is not None
        try:
            if isinstance(first := await link.receive(), Reporter):
                await self._reports.follow(link, first.process)
            elif first:
                # A stop waits for it, as for a client's own request, until the reader has the whole answer.
                self.server_state.tasks.add(task)
                await answer(link, first, self._routers)
                while await link.receive():
                    pass
        finally:
            self.server_state.tasks.discard(task)
            link.close()
