"""How uvicorn is set up."""

import ssl

import uvicorn
from starlette.types import ASGIApp

from annservice.core.errors import InvalidInput
from annservice.server.http.protocol import Http
from annservice.server.settings import ServerSettings

BACKLOG = 2048
# Longer than clients and most proxies keep an idle connection, so that they are the ones to close it.
_KEEP_ALIVE_SECONDS = 75


def configure(settings: ServerSettings, app: ASGIApp) -> uvicorn.Config:
    config = uvicorn.Config(
        app,
        http=Http,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        backlog=BACKLOG,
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
