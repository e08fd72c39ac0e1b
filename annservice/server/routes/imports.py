"""Uploaded files. The server reads only the bytes that it is sent, never a path or a URL."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from uuid import uuid4

from starlette.requests import Request
from starlette.responses import Response

from annservice.bulk import UPLOAD_OPTIONS, import_upload
from annservice.core.errors import Busy, InvalidInput
from annservice.core.files import file_errors
from annservice.core.resources import no_thread
from annservice.core.scalars import check_choice
from annservice.formats import FORMAT_NAMES
from annservice.model.names import check_name
from annservice.server import answers
from annservice.server.http.auth import Access
from annservice.server.http.bodies import Inflow
from annservice.server.routes import COLLECTION
from annservice.server.routing import Api, accepted
from annservice.server.schemas import Name

_MAX_IMPORTS = 8
_QUERY: dict[str, dict[str, Any]] = {
    **{name: {"description": text, "schema": {"type": "string"}} for name, text in UPLOAD_OPTIONS.items()},
    "format": {"required": True, "schema": {"type": "string", "enum": list(FORMAT_NAMES)}, "example": "csv"},
}
_FILE = {"schema": {"type": "string", "format": "binary"}, "example": "id,x,y,z\n1,0.9,0.1,0.0\n"}


def add_routes(api: Api) -> None:
    service, settings = api.service, api.service.settings
    places = threading.BoundedSemaphore(_MAX_IMPORTS)

    @api.route(
        f"POST {COLLECTION}/imports",
        Access.FULL,
        None,
        answers.Job,
        status=202,
        query=_QUERY,
        request_body={"required": True, "content": {"application/octet-stream": _FILE}},
    )
    async def import_file(request: Request, name: Name) -> Response:
        """Start a job that imports the file in the body, all or nothing. It creates a missing collection."""
        database, options = service.database, dict(request.query_params)
        for option in options.keys() & {"field", "text_field", "embed"}:
            options[option] = "\n".join(request.query_params.getlist(option))
        check_name(name)
        format = check_choice("format", options.pop("format", None), list(FORMAT_NAMES))
        fix = "Split the file, or raise --max-import-bytes."
        inflow = Inflow(request.scope, request.receive, settings.max_import_bytes, fix, settings.body_timeout)
        if not places.acquire(blocking=False):
            raise Busy(f"{_MAX_IMPORTS} imports are under way. Try again when one has finished.")

        def work(progress: Callable[[float], None]) -> dict[str, Any]:
            try:
                return import_upload(
                    database, name, path, format, options, progress, settings.max_import_bytes
                )
            finally:
                places.release()
                path.unlink(missing_ok=True)

        with ExitStack() as on_failure:
            on_failure.callback(places.release)
            path = database.scratch_folder() / uuid4().hex
            on_failure.callback(path.unlink, missing_ok=True)
            await _spool(inflow, path)
            if not inflow.size:
                raise InvalidInput("The body is empty. Send the file's bytes as the body, as `curl -T` does.")
            job = database.start_job(work)
            on_failure.pop_all()
        return accepted(job)


async def _spool(inflow: Inflow, path: Path) -> None:
    with file_errors("store the upload"), path.open("xb") as file:
        while not inflow.ended:
            chunk = await inflow.read()
            try:
                await asyncio.to_thread(file.write, chunk)
            except RuntimeError as error:
                raise no_thread("store the upload", error) from error
