"""Creating, describing, configuring, optimizing and dropping collections."""

from typing import Any

from starlette.requests import Request
from starlette.responses import Response

from annservice.core.errors import Error
from annservice.core.scalars import check_choice
from annservice.model.listing import infos
from annservice.server import answers
from annservice.server.http.auth import Access
from annservice.server.routes import COLLECTION
from annservice.server.routing import Api, accepted, reply
from annservice.server.schemas import Configure, Create, Definition, FieldName, Name

_FIELD = f"{COLLECTION}/fields/{{field}}"
_EXIST_OK = {
    "description": "With false, an existing collection is a conflict whatever its settings.",
    "schema": {"type": "boolean", "default": True},
}
_INFO = {
    "description": "With false, each entry has only its name, and no collection is opened.",
    "schema": {"type": "boolean", "default": True},
}


def _is_true(request: Request, flag: str) -> bool:
    return check_choice(flag, request.query_params.get(flag, "true"), ("true", "false")) == "true"


def add_routes(api: Api) -> None:
    service = api.service

    @api.route(
        "GET /v1/collections", Access.READ, service.status_pool, answers.Collections, query={"info": _INFO}
    )
    def list_collections(request: Request) -> Any:
        """Every collection's info. A damaged one has only its name and error."""
        database = service.database
        if not _is_true(request, "info"):
            return {"collections": [{"name": name} for name in database.collections()]}
        return {"collections": list(infos(database, Error, lambda name: database.summary(name).info))}

    @api.route(
        f"PUT {COLLECTION}",
        Access.FULL,
        service.write_pool,
        answers.Info,
        status=201,
        query={"exist_ok": _EXIST_OK},
        errors=[409],
        responses={200: {"model": answers.Info, "description": "It exists already, with these settings."}},
    )
    def create_collection(request: Request, name: Name, body: Create) -> Any:
        """Create a collection. Repeating the request changes nothing."""
        created = service.database.create(name, body, _is_true(request, "exist_ok"))
        return reply(service.database.collection(name).info(), 201 if created else 200)

    @api.route(f"GET {COLLECTION}", Access.READ, service.status_pool, answers.Info)
    def get_collection(name: Name) -> Any:
        """Settings, size, the state of the index, and the audit of the promise."""
        return service.database.collection(name).info()

    @api.route(f"PATCH {COLLECTION}", Access.FULL, service.write_pool, answers.Info)
    def configure_collection(name: Name, body: Configure) -> Any:
        """Change the promise, the graph, the audit or the metadata. Nothing needs to be written again."""
        return service.database.collection(name).configure(**body)

    @api.route(f"DELETE {COLLECTION}", Access.FULL, service.write_pool, status=204, errors=[409])
    def drop_collection(name: Name) -> Response:
        """Delete a collection and its data. An alias, and a collection that has one, are refused."""
        service.database.drop_collection(name)
        return Response(status_code=204)

    @api.route(f"PUT {_FIELD}", Access.FULL, service.write_pool, answers.Info, errors=[409])
    def add_field(name: Name, field: FieldName, body: Definition) -> Any:
        """Add a field, while writes and searches go on. A text field is filled from the stored payloads first.

        Repeating the request changes nothing.
        """
        return service.database.collection(name).add_field(field, body)

    @api.route(f"DELETE {_FIELD}", Access.FULL, service.write_pool, answers.Info)
    def drop_field(name: Name, field: FieldName) -> Any:
        """Delete a field and its values. The points stay."""
        return service.database.collection(name).drop_field(field)

    @api.route(f"POST {COLLECTION}/optimize", Access.FULL, service.write_pool, answers.Job, status=202)
    def optimize(name: Name) -> Response:
        """Start a job that builds the whole index now, and purges deleted data."""
        return accepted(service.database.collection(name).optimize(wait=False))
