"""One call that opens a database, wherever it lives."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from annservice.core.errors import InvalidInput
from annservice.core.scalars import check_flag, shown
from annservice.model.interface import Database

if TYPE_CHECKING:
    from annservice.client import AsyncDatabase

_HOST_AND_PORT = re.compile(r"([\w.-]{2,}|\[[0-9a-fA-F:]+\]):[0-9]{1,5}/?")


def connect(
    target: str | os.PathLike[str], api_key: str | None = None, *, read_only: bool = False, **options: Any
) -> Database:
    """Open `":memory:"`, a data folder, which is created if need be, or a server's URL.

    Connections of one process to the same folder share it, and it stays open until all are closed.
    With `read_only`, any number of processes can read a folder beside the one that writes to it.
    `api_key` and the other options, such as `timeout`, are for a server.

    >>> with connect(":memory:") as db:
    ...     towns = db.create_collection("towns", dim=2)
    ...     _ = towns.upsert(["north", "east"], [[0, 1], [1, 0]])
    ...     towns.search([0, 3], k=1).hits
    [Hit(id='north', distance=2.0, payload={})]
    """
    # Each side is imported on demand: a client needs no compiler, and an embedded database no HTTP.
    if _is_url(target):
        from annservice.client import RemoteDatabase

        if check_flag("read_only", read_only):
            raise InvalidInput("read_only is for a data folder. With a server, pass its read key as api_key.")
        return RemoteDatabase(str(target), api_key, **options)
    if not isinstance(target, str | os.PathLike) or target == "" or "://" in str(target):
        raise InvalidInput(
            f'Cannot connect to {shown(target)}. Pass ":memory:", a folder, or an http(s) URL.'
        )
    if isinstance(target, str) and _HOST_AND_PORT.fullmatch(target):
        raise InvalidInput(
            f"{shown(target)} looks like a server. Pass http://{target}, or for a folder ./{target}."
        )
    if api_key is not None or options:
        option = next(iter(options), "api_key")
        raise InvalidInput(
            f"{option} is for servers, but {shown(target)} is not a URL. Pass http://host:port."
        )
    from annservice.store import LocalDatabase

    return LocalDatabase(None if target == ":memory:" else Path(target), read_only=read_only)


def connect_async(url: str, api_key: str | None = None, **options: Any) -> "AsyncDatabase":
    """The client of the server at `url`, for `await`."""
    if not _is_url(url):
        raise InvalidInput(
            f"url is {shown(url)}. Pass http://host:port, or use connect for an embedded database."
        )
    from annservice.client import AsyncDatabase

    return AsyncDatabase(url, api_key, **options)


def _is_url(target: object) -> bool:
    return isinstance(target, str) and target.lower().startswith(("http://", "https://"))
