"""The life of a server process: listen, get ready, serve, and finish what was accepted."""

import gc
import signal
import socket
import ssl
import threading
from concurrent.futures import Future

import uvicorn

from annservice.core.errors import Error, InvalidInput
from annservice.server.app import create_app
from annservice.server.logs import configure_logs, log
from annservice.server.protocol import BoundedHeaders
from annservice.server.service import Service
from annservice.server.settings import ServerSettings

# Longer than clients and most proxies keep an idle connection, so that they are the ones to close it.
_KEEP_ALIVE_SECONDS = 75


def serve(settings: ServerSettings) -> None:
    """Serve until SIGTERM or Ctrl-C, then finish accepted requests and jobs, and return."""
    with _listen(settings) as listener:
        configure_logs(settings)
        service = Service(settings)
        try:
            _run(service, listener)
        finally:
            service.close()
    log.info("stopped")


def _run(service: Service, listener: socket.socket) -> None:
    server = uvicorn.Server(_configure(service))
    if threading.current_thread() is threading.main_thread():
        # uvicorn raises the signal again once it has stopped, which would end the process with the data open.
        signal.signal(signal.SIGTERM, server.handle_exit)
        signal.signal(signal.SIGINT, server.handle_exit)
    url = _url(service.settings, listener)
    opened: Future[None] = Future()

    def get_ready() -> None:
        try:
            service.open()
        except Exception as error:
            opened.set_exception(error)
            server.should_exit = True
            return
        # The modules and kernels live for ever. Frozen, they add nothing to the collector's pauses.
        gc.freeze()
        log.info("ready", extra={"fields": {"url": url}})

    log.info("starting", extra={"fields": {"url": url, "data": str(service.settings.data)}})
    threading.Thread(target=get_ready, name="start", daemon=True).start()
    server.run([listener])
    if threading.current_thread() is threading.main_thread():
        # From here on a further signal ends the wait for running jobs, as safely as a crash would.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if opened.done():
        opened.result()


def _configure(service: Service) -> uvicorn.Config:
    settings = service.settings
    config = uvicorn.Config(
        create_app(service),
        http=BoundedHeaders,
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


def _listen(settings: ServerSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        raise Error(
            f"Cannot listen on {settings.host} port {settings.port}: {error.strerror}. "
            "Choose another --port or --host."
        ) from None


def _url(settings: ServerSettings, listener: socket.socket) -> str:
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    return f"{'https' if settings.tls_cert else 'http'}://{host}:{listener.getsockname()[1]}"
