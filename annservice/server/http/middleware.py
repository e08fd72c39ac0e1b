"""The one middleware that every request passes: its id, admission, errors, metrics and log line."""

import itertools
import re
import secrets
from collections.abc import Callable
from time import perf_counter

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from annservice.core.errors import Error
from annservice.server.http.auth import Access, Authenticator
from annservice.server.http.problems import problem
from annservice.server.logs import log, log_request

_SAFE_REQUEST_ID = re.compile(rb"[\w.:/+=-]{1,128}")


class Middleware:
    """Plain ASGI, since `BaseHTTPMiddleware` alone would cost more than a search."""

    def __init__(
        self,
        app: ASGIApp,
        authenticator: Authenticator,
        count: Callable[[str, str, int, float], None],
        report: Callable[[Error], ASGIApp] = problem,
    ) -> None:
        self._report = report
        self._app = app
        self._authenticator = authenticator
        self._count = count
        self._id_prefix = secrets.token_hex(4).encode()
        self._numbers = itertools.count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = perf_counter()
        headers = dict(scope["headers"])
        request_id = headers.get(b"x-request-id")
        if request_id is None or not _SAFE_REQUEST_ID.fullmatch(request_id):
            request_id = b"%b-%d" % (self._id_prefix, next(self._numbers))
        status = 0
        detail = None

        async def send_stamped(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                stamps = [(b"x-request-id", request_id), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *stamps]
            await send(message)

        try:
            if scope["path"].startswith(("/v1/", "/collections/")):
                # Route before unquoting, so that a %2F in a name or an id stays a part of it.
                scope["path"] = scope["raw_path"].decode("latin-1")
            scope["access"] = self._authenticator.admit(scope["path"], headers)
            await self._app(scope, receive, send_stamped)
        except Exception as failure:
            if status:
                raise  # The answer has begun. Only a broken connection can tell the client that it is short.
            error = failure if isinstance(failure, Error) else _unexpected(request_id.decode())
            detail = str(error)
            await self._report(error)(scope, receive, send_stamped)
            del error
        finally:
            seconds = perf_counter() - started
            route = scope.get("route")
            self._count(scope["method"], getattr(route, "path", "other"), status, seconds)
            routine = status == 200 and getattr(route, "access", None) is not Access.FULL
            log_request(scope, request_id, status, seconds, detail, routine)


def _unexpected(request_id: str) -> Error:
    log.exception("unexpected error", extra={"fields": {"request_id": request_id}})
    return Error(f"The server failed unexpectedly. Its log has the cause, under request id {request_id}.")
