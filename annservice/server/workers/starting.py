"""What comes before the first fork: the kernels are loaded once, so that all workers share their memory."""

import asyncio
import socket
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import closing

import uvicorn

from annservice.core.errors import InvalidInput
from annservice.kernels import warm_up
from annservice.server.app import create_app
from annservice.server.http.configuration import configure
from annservice.server.service import Service
from annservice.server.settings import ServerSettings
from annservice.store.disk.network import network_disk

_UNANSWERED_SECONDS = 0.1


class _StandIn(uvicorn.Server):
    """It answers the health checks until `is_over`. Its service never opens, so all else gets a 503."""

    is_over: Callable[[], bool]

    async def on_tick(self, counter: int) -> bool:
        return await super().on_tick(counter) or self.is_over()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # uvicorn would close a connection whose request it has yet to read.
        for server in self.servers:
            server.close()
        await asyncio.sleep(0.05)
        await super().shutdown(sockets)


def check_folder(settings: ServerSettings) -> None:
    folder = settings.data.expanduser().resolve()
    if kind := network_disk(next(path for path in (folder, *folder.parents) if path.exists())):
        raise InvalidInput(
            f"--workers needs a local disk, and {folder} is on a network disk ({kind}), where processes cannot "
            "share SQLite's log. Leave --workers out, or move the folder."
        )


def load_kernels(
    settings: ServerSettings,
    listeners: Sequence[socket.socket],
    qdrant_port: int | None,
    should_exit: Callable[[], bool],
) -> bool:
    """False if the server was stopped meanwhile, and the compiler still runs."""
    outcome: Future[None] = Future()

    def load() -> None:
        try:
            warm_up()
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    (thread := threading.Thread(target=load, name="start", daemon=True)).start()
    thread.join(_UNANSWERED_SECONDS)
    if not outcome.done():
        with closing(Service(settings)) as service:
            server = _StandIn(
                configure(settings, create_app(service, qdrant_port), [("connection", "close")])
            )
            server.is_over = lambda: outcome.done() or should_exit()
            server.run([listener.dup() for listener in listeners])
    if outcome.done():
        thread.join()
        outcome.result()
    return outcome.done()
