"""The life of a server process: listen, get ready, serve, and finish what was accepted."""

import gc
import os
import signal
import socket
import ssl
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from typing import Any

import uvicorn

from annservice.core.errors import Error, InvalidInput
from annservice.server.app import create_app
from annservice.server.http.protocol import Http
from annservice.server.logs import configure_logs, log
from annservice.server.service import Service
from annservice.server.settings import ServerSettings

# Longer than clients and most proxies keep an idle connection, so that they are the ones to close it.
_KEEP_ALIVE_SECONDS = 75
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
        closing(Service(settings)) as service,
    ):
        configure_logs(settings)
        server = uvicorn.Server(_configure(service, qdrant.getsockname()[1] if qdrant else None))
        listeners = {"url": listener} | ({"qdrant_url": qdrant} if qdrant else {})
        # uvicorn raises the signal again after it has stopped. This keeps that from ending the process.
        with _on_stop_signals(server.handle_exit):
            starting = _start(service, server, {name: _url(settings, at) for name, at in listeners.items()})
            server.run(list(listeners.values()))
    if starting.done():
        starting.result()
    log.info("stopped")
    if not starting.done():
        # The compiler cannot be interrupted, and a normal exit would free memory that it still uses.
        os._exit(0)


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

    log.info("starting", extra={"fields": {**urls, "data": str(service.settings.data)}})
    threading.Thread(target=get_ready, name="start", daemon=True).start()
    return outcome


@contextmanager
def _on_stop_signals(handler: Any) -> Iterator[None]:
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _configure(service: Service, qdrant_port: int | None) -> uvicorn.Config:
    settings = service.settings
    config = uvicorn.Config(
        create_app(service, qdrant_port),
        http=Http,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=settings.shutdown_timeout,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    try:
        config.load()
    except (ssl.SSLError, PermissionError) as error:
        raise InvalidInput(
            f"Cannot use the TLS files: {error}. Pass PEM files as --tls-cert and --tls-key."
        ) from None
    return config


def _listen(settings: ServerSettings, flag: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, port), family=family)
    except OSError as error:
        raise Error(
            f"Cannot listen on {settings.host} port {port}: {error.strerror}. "
            f"Choose another {flag} or --host."
        ) from None


def _url(settings: ServerSettings, listener: socket.socket) -> str:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    return f"{'https' if settings.tls_cert else 'http'}://{host}:{listener.getsockname()[1]}"
