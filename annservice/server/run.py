"""The life of a server process: listen, get ready, serve, and finish what was accepted."""

import gc
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from typing import Any

import uvicorn

from annservice.core.errors import Error
from annservice.server.app import create_app
from annservice.server.http.configuration import BACKLOG, configure
from annservice.server.logs import configure_logs, log
from annservice.server.service import Service
from annservice.server.settings import ServerSettings
from annservice.server.workers.parent import Parent
from annservice.server.workers.starting import check_folder, share_kernels

_SWITCH_SECONDS = 0.0002
"""A search lets go of the GIL about ten times, and beside a busy thread waits this long each time."""


def run(settings: ServerSettings) -> None:
    _allow_open_files()
    port = settings.qdrant_port
    sys.setswitchinterval(_SWITCH_SECONDS)
    # Once the server has stopped listening, a further signal ends the wait for jobs, as safely as a crash.
    with (
        _listen(settings, "--port", settings.port) as listener,
        nullcontext() if port is None else _listen(settings, "--qdrant-port", port) as qdrant,
        _on_stop_signals(signal.SIG_DFL),
    ):
        configure_logs(settings)
        listeners = {"url": listener} | ({"qdrant_url": qdrant} if qdrant else {})
        urls = {name: _url(settings, at) for name, at in listeners.items()}
        serve = _serve_alone if settings.workers == 1 else _serve_with_workers
        has_started = serve(
            settings, list(listeners.values()), qdrant.getsockname()[1] if qdrant else None, urls
        )
    log.info("stopped")
    if not has_started:
        # The loading of kernels cannot be interrupted, and a normal exit would free memory that it still uses.
        os._exit(0)


def _serve_alone(
    settings: ServerSettings, listeners: list[socket.socket], qdrant_port: int | None, urls: dict[str, str]
) -> bool:
    with closing(Service(settings)) as service:
        server = uvicorn.Server(configure(settings, create_app(service, qdrant_port)))
        # uvicorn raises the signal again after it has stopped. This keeps that from ending the process.
        with _on_stop_signals(server.handle_exit):
            starting = _start(service, server, urls)
            server.run(listeners)
    if starting.done():
        starting.result()
    return starting.done()


def _serve_with_workers(
    settings: ServerSettings, listeners: list[socket.socket], qdrant_port: int | None, urls: dict[str, str]
) -> bool:
    check_folder(settings)
    parent = Parent(settings, listeners, qdrant_port)
    with ExitStack() as listening:
        listening.enter_context(_on_stop_signals(parent.handle_exit))
        _log_starting(settings, urls)
        share_kernels()
        parent.run(lambda: log.info("ready", extra={"fields": urls}), on_stop=listening.close)
    return True


def _log_starting(settings: ServerSettings, urls: dict[str, str]) -> None:
    log.info("starting", extra={"fields": {**urls, "data": str(settings.data)}})


def _allow_open_files() -> None:
    """Every collection, segment and connection holds some, and the usual soft limit is only 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        # macOS reports no hard limit, but refuses more than this.
        wanted = 10_240 if hard == resource.RLIM_INFINITY else hard
        if 0 < soft < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _start(service: Service, server: uvicorn.Server, urls: dict[str, str]) -> Future[None]:
    """Get ready in the background, so that health checks are answered meanwhile."""
    outcome: Future[None] = Future()

    def get_ready() -> None:
        try:
            service.open()
        except Exception as error:
            if not server.should_exit:
                outcome.set_exception(error)
            server.should_exit = True
            return
        # The modules and kernels live for ever. Frozen, they add nothing to the collector's pauses.
        gc.freeze()
        outcome.set_result(None)
        log.info("ready", extra={"fields": urls})

    _log_starting(service.settings, urls)
    threading.Thread(target=get_ready, name="start", daemon=True).start()
    return outcome


@contextmanager
def _on_stop_signals(handler: Any) -> Iterator[None]:
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _listen(settings: ServerSettings, flag: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, port), family=family, backlog=BACKLOG)
    except OSError as error:
        raise Error(
            f"Cannot listen on {settings.host} port {port}: {error.strerror}. "
            f"Choose another {flag} or --host."
        ) from None


def _url(settings: ServerSettings, listener: socket.socket) -> str:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    return f"{'https' if settings.tls_cert else 'http'}://{host}:{listener.getsockname()[1]}"
