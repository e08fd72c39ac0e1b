"""Errors as RFC 9457 problem documents."""

from http import HTTPStatus

import orjson
from starlette.responses import Response

from annservice.core import errors

MEDIA_TYPE = "application/problem+json"
RETRY_AFTER_SECONDS = 1


class Malformed(errors.InvalidInput):
    """The body cannot be read at all, as opposed to holding a wrong value."""


STATUSES: dict[type[errors.Error], int] = {
    Malformed: 400,
    errors.Unauthorized: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.TooLarge: 413,
    errors.InvalidInput: 422,
    errors.Busy: 429,
    errors.Error: 500,
    errors.Corrupt: 500,
    errors.Unavailable: 503,
    errors.DiskFull: 507,
}
HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": str(RETRY_AFTER_SECONDS)},
    503: {"Retry-After": str(RETRY_AFTER_SECONDS)},
}


def status_of(error: errors.Error) -> int:
    return next(STATUSES[kind] for kind in type(error).__mro__ if kind in STATUSES)


def detail_of(error: errors.Error) -> str:
    return str(error).encode(errors="backslashreplace").decode()


def problem(error: errors.Error, status: int | None = None) -> Response:
    status = status or status_of(error)
    document = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": error.code,
        "detail": detail_of(error),
    }
    return Response(orjson.dumps(document), status, HEADERS.get(status), MEDIA_TYPE)
