"""From flags to the things they name. A wrong value is a wrong call, with exit status 2."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import typer

from annservice.cli.output import escaped
from annservice.cluster import ClusterOptions, open_cluster
from annservice.connection import connect
from annservice.core.errors import InvalidInput, NotFound
from annservice.model.interface import Database

_DEFAULT_DATA = "annservice-data"


@contextmanager
def checking_flags() -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise typer.BadParameter(escaped(str(error))) from None


def open_database(
    place: dict[str, Any], create: bool = False, cluster: ClusterOptions | None = None, writes: bool = False
) -> Database:
    """Only a command that may `create` makes a folder, so that a mistyped --data is noticed.

    One that neither creates nor `writes` opens it read-only, and so works beside a server.
    """
    if "data" in place and "url" in place:
        raise typer.BadParameter("Pass --data or --url, not both.")
    url = None if "data" in place else place.get("url", os.environ.get("ANNSERVICE_URL") or None)
    data = place.get("data", os.environ.get("ANNSERVICE_DATA") or _DEFAULT_DATA)
    if cluster and (url is not None or data == ":memory:"):
        raise typer.BadParameter("Workers need a folder as --data. A server builds on its own cluster.")
    if url is not None:
        keys = (
            place.get("api_key"),
            os.environ.get("ANNSERVICE_API_KEY"),
            os.environ.get("ANNSERVICE_READ_KEY"),
        )
        with checking_flags():
            if not url.lower().startswith(("http://", "https://")):
                raise InvalidInput(f"--url is {url!r}. Pass one such as http://127.0.0.1:8000.")
            return connect(url, next(filter(None, keys), None))
    if not data or "://" in data:
        raise typer.BadParameter(escaped(f"--data is {data!r}. Pass a folder, or a server with --url."))
    if data == ":memory:":
        return connect(data)
    if not create and not Path(data).expanduser().exists():
        raise NotFound(
            f"There is no data folder {data}. Make one with `annservice build`, or pass --data or --url."
        )
    if cluster:
        return _open_with_workers(Path(data), cluster)
    return connect(Path(data).expanduser(), read_only=not (create or writes or sys.platform == "win32"))


def _open_with_workers(data: Path, options: ClusterOptions) -> Database:
    """The workers are awaited, since their number decides how the rows are divided."""
    with ExitStack() as undo:
        database = open_cluster(data, options)
        undo.callback(database.close)
        database.wait_until_ready()
        undo.pop_all()
    return database
