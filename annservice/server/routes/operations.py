"""Jobs, backup, check, health and metrics."""

from collections.abc import Generator
from typing import Annotated, Any, cast

from fastapi import Path
from starlette.background import BackgroundTask
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from annservice.server import answers
from annservice.server.http.auth import Access
from annservice.server.prometheus import Exporter
from annservice.server.routing import Api, reply
from annservice.server.schemas import Check

JobId = Annotated[str, Path(description="From the answer that started the job.", examples=["9f1c2e"])]

_TAR = "application/x-tar"
_PROMETHEUS_TEXT = "text/plain; version=0.0.4"


def _content(media_type: str, description: str, example: str) -> dict[int, dict[str, Any]]:
    content = {media_type: {"schema": {"type": "string"}, "example": example}}
    return {200: {"description": description, "content": content}}


def add_routes(api: Api, metrics: Exporter) -> None:
    service = api.service

    @api.route("GET /v1/jobs/{id}", Access.READ, service.status_pool, answers.Job)
    def get_job(id: JobId) -> Any:
        """The state of an import or an optimization. A restart forgets jobs."""
        return service.database.job(id)

    @api.route(
        "GET /v1/backup",
        Access.FULL,
        service.long_pool,
        responses=_content(_TAR, "A tar archive.", "(the bytes of the archive)"),
    )
    def backup(request: Request) -> Response:
        """A consistent copy, taken while writes go on. Unpacked, it is a data folder. It holds the seeds."""
        chunks = cast(Generator[bytes], service.database.backup_tar())
        return StreamingResponse(
            # The answer to HEAD has no body, so nothing is copied for it.
            () if request.method == "HEAD" else chunks,
            media_type=_TAR,
            headers={"Content-Disposition": 'attachment; filename="annservice-backup.tar"'},
            # This lets go of the files even if the client hangs up.
            background=BackgroundTask(chunks.close),
        )

    @api.route("POST /v1/check", Access.FULL, service.long_pool, answers.CheckReport)
    def check(body: Check) -> Any:
        """Verify the checksums and cross-references of all stored data."""
        return service.database.check(body)

    @api.route("GET /healthz", Access.OPEN, None, answers.Status)
    async def health() -> Response:
        """Answers while the process lives, whatever it is busy with."""
        return reply({"status": "ok"})

    @api.route("GET /readyz", Access.OPEN, None, answers.Readiness, errors=[503])
    async def readiness() -> Response:
        """Answers 200 once the data is open, and while a cluster can search."""
        service.check_ready()
        cluster = {"cluster": service.cluster.check_ready()} if service.cluster else {}
        return reply({"status": "ready", **cluster})

    @api.route(
        "GET /metrics",
        Access.READ,
        service.status_pool,
        responses=_content("text/plain", "Prometheus's text format.", "annservice_ready 1.0\n"),
    )
    def get_metrics() -> Response:
        """Requests, queues, collections, searches and audits, for Prometheus."""
        return Response(metrics.text(), media_type=_PROMETHEUS_TEXT)
