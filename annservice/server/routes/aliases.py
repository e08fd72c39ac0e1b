"""Further names of collections, which can be switched atomically."""

from typing import Annotated, Any

from fastapi import Path

from annservice.core.declarations import Kind, required
from annservice.model.names import NAME
from annservice.server import answers
from annservice.server.http.auth import Access
from annservice.server.routing import Api
from annservice.server.schemas import Body

_PATTERN = f"^{NAME.pattern}$"
_TARGET = {
    "collection": required(Kind({"type": "string", "pattern": _PATTERN}), "The collection's own name.")
}
Alias = Annotated[str, Path(description="The alias.", pattern=_PATTERN, examples=["live"])]
Target = Annotated[
    str, Body("SetAlias", _TARGET, lambda _, given: given["collection"], {"collection": "films"})
]


def add_routes(api: Api) -> None:
    service = api.service

    @api.route("GET /v1/aliases", Access.READ, service.status_pool, answers.Aliases)
    def list_aliases() -> Any:
        """Each alias, with the name of its collection."""
        return {"aliases": service.database.aliases()}

    @api.route("PUT /v1/aliases/{alias}", Access.FULL, service.write_pool, answers.Aliases, errors=[409])
    def set_alias(alias: Alias, body: Target) -> Any:
        """Create an alias, or switch it to another collection in one atomic step."""
        service.database.set_alias(alias, body)
        return list_aliases()

    @api.route("DELETE /v1/aliases/{alias}", Access.FULL, service.write_pool, answers.Aliases)
    def drop_alias(alias: Alias) -> Any:
        """Remove an alias. Its collection stays."""
        service.database.drop_alias(alias)
        return list_aliases()
