"""The parts of the API description that FastAPI cannot read from a signature."""

from collections.abc import Mapping, Sequence
from typing import Any

from annservice.core.declarations import REQUIRED, Options
from annservice.server.answers import Problem
from annservice.server.http.auth import Access
from annservice.server.http.problems import MEDIA_TYPE
from annservice.server.schemas import PARTS, Body

_ERRORS = {
    400: "`invalid_input`: the body is not valid JSON, or did not arrive whole.",
    401: "`unauthorized`: the key is missing or wrong.",
    403: "`forbidden`: this needs the full key, or the request comes from a foreign web page.",
    404: "`not_found`: no such collection, point or job.",
    409: "`conflict`: the name is taken.",
    413: "`too_large`: a limit on size was passed.",
    422: "`invalid_input`: a field or value is wrong. Nothing was stored.",
    429: "`busy`: the queue is full. Nothing was done; try again after `Retry-After` seconds.",
    500: "`corrupt` or `internal`.",
    503: "`unavailable`: the server is not ready. Try again after `Retry-After` seconds.",
    507: "`disk_full`: nothing was stored.",
}


def operation_extras(
    path: str,
    access: Access,
    query: Mapping[str, dict[str, Any]],
    errors: Sequence[int],
    responses: Mapping[int, dict[str, Any]] | None = None,
    request_body: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Arguments for `add_api_route`."""
    statuses = {403, *errors}
    extra: dict[str, Any] = {"security": [], "x-access": access.name.lower()}
    if access is not Access.OPEN:
        statuses |= {401, 429, 500}
        extra["security"] = [{"key": []}]
    if path.startswith("/v1/"):
        statuses |= {400, 413, 422, 503}
    if "{" in path:
        statuses.add(404)
    if access is Access.FULL:
        statuses.add(507)
    if query:
        extra["parameters"] = [{"name": name, "in": "query", **details} for name, details in query.items()]
    if request_body:
        extra["requestBody"] = request_body
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    problems = {status: {"description": _ERRORS[status], "content": content} for status in sorted(statuses)}
    return {"responses": {**(responses or {}), **problems}, "openapi_extra": extra}


def json_body(body: Body) -> dict[str, Any]:
    """An empty body counts as {}, which will do where no field is required."""
    content = {"application/json": {"schema": {"$ref": f"#/components/schemas/{body.name}"}}}
    return {
        "required": any(option.default is REQUIRED for option in body.fields.values()),
        "content": content,
    }


def _schema(name: str, fields: Options) -> dict[str, Any]:
    properties = {}
    for field, (kind, text, default, nullable) in fields.items():
        values = {"anyOf": [kind.schema, {"type": "null"}]} if nullable else kind.schema
        usual = {} if nullable or default is REQUIRED else {"default": default}
        properties[field] = {**values, **usual, "description": text}
    needed = [field for field, option in fields.items() if option.default is REQUIRED]
    schema = {"title": name, "type": "object", "properties": properties, "additionalProperties": False}
    return schema | ({"required": needed} if needed else {})


def completed(description: dict[str, Any], bodies: Sequence[Body]) -> dict[str, Any]:
    components = description["components"]
    for body in bodies:
        components["schemas"][body.name] = _schema(body.name, body.fields) | {"examples": [body.example]}
    components["schemas"] |= {name: _schema(name, fields) for name, fields in PARTS.items()}
    components["schemas"]["Problem"] = Problem.model_json_schema()
    components["securitySchemes"] = {
        "key": {
            "type": "http",
            "scheme": "bearer",
            "description": "ANNSERVICE_API_KEY; where `x-access` is `read`, also ANNSERVICE_READ_KEY.",
        }
    }
    return description
