"""A server's database, for `await`. `annservice.Database` describes each method."""

import os
import ssl
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any, ClassVar, Self, Unpack

from annservice.client.channels import AsyncChannel, Channel, Chunks
from annservice.client.collection import AsyncCollection
from annservice.client.encoding import body, unless_none
from annservice.client.session import Session
from annservice.client.transfers import download_backup, upload
from annservice.core.errors import InvalidInput
from annservice.core.options import CreateKeywords
from annservice.core.scalars import check_flag
from annservice.model.names import check_name
from annservice.model.records import Job


class AsyncDatabase:
    """Use it with `async with`, or await `close`.

    `timeout` is how many seconds the server may stay silent, or None. `retries` is how often a request that
    is safe to repeat is tried again. `verify` takes an `ssl.SSLContext` that trusts a private authority.
    With `trust_env=False`, the environment's proxies and certificate authorities are ignored.
    """

    _open_channel: ClassVar[Callable[..., Channel]] = AsyncChannel

    def __init__(
        self,
        url: str,
        api_key: str | None = None,
        *,
        timeout: float | None = 60.0,
        retries: int = 4,
        verify: ssl.SSLContext | bool = True,
        trust_env: bool = True,
    ) -> None:
        self._session = Session(type(self)._open_channel, url, api_key, timeout, retries, verify, trust_env)
        self.url = self._session.url

    def __repr__(self) -> str:
        return f"AsyncDatabase({self.url!r})"

    async def create_collection(
        self,
        name: str,
        dim: int | None = None,
        metric: str = "l2",
        *,
        fields: Mapping[str, Mapping[str, Any]] | None = None,
        embed: Mapping[str, str] | None = None,
        exist_ok: bool = False,
        **settings: Unpack[CreateKeywords],
    ) -> AsyncCollection:
        """Raises `Conflict` if the name is taken, unless `exist_ok` is set and the settings agree."""
        path, request = (
            _path_of(name),
            body({"dim": dim, "metric": metric, **unless_none(fields=fields, embed=embed), **settings}),
        )
        query = None if check_flag("exist_ok", exist_ok) else {"exist_ok": "false"}
        info = await self._session.call("PUT", path, request, repeatable=exist_ok, query=query)
        return AsyncCollection(self._session, info)

    async def collection(self, name: str) -> AsyncCollection:
        """Raises `NotFound` if there is none."""
        return AsyncCollection(
            self._session, await self._session.call("GET", _path_of(name), repeatable=True)
        )

    async def collections(self) -> list[str]:
        """The names, sorted."""
        ask = partial(self._session.call, "GET", "/v1/collections", repeatable=True)
        try:
            listed = await ask(query={"info": "false"})
        except InvalidInput:
            listed = await ask()  # An older server knows only the full listing.
        return [info["name"] for info in listed["collections"]]

    async def drop_collection(self, name: str) -> None:
        """Delete a collection and its data."""
        await self._session.call("DELETE", _path_of(name), repeatable=False)

    async def aliases(self) -> dict[str, str]:
        """Each alias, with the name of its collection."""
        return (await self._session.call("GET", "/v1/aliases", repeatable=True))["aliases"]

    async def set_alias(self, alias: str, name: str) -> None:
        """Make `alias` stand for this collection, in one atomic step."""
        path, request = _path_of_alias(alias), body({"collection": check_name(name)})
        await self._session.call("PUT", path, request, repeatable=True)

    async def drop_alias(self, alias: str) -> None:
        """Remove an alias. Its collection stays."""
        await self._session.call("DELETE", _path_of_alias(alias), repeatable=False)

    async def upload(self, /, name: str, file: IO[bytes] | Chunks, format: str, **options: Any) -> Job:
        """As a collection's `upload`. The job creates the collection if there is none."""
        return await upload(self._session, _path_of(name), file, format, options)

    async def job(self, id: str) -> Job:
        """The present state of a job."""
        return await self._session.job(id)

    async def check(self, repair: bool = False) -> dict[str, Any]:
        """Verify all stored data, and if asked rebuild damaged derived structures."""
        return await self._session.call(
            "POST", "/v1/check", body({"repair": repair}), repeatable=False, long=True
        )

    async def backup(self, destination: str | os.PathLike[str]) -> None:
        """Download a consistent copy, which opens as a data folder, to a new or empty local folder."""
        await download_backup(self._session, Path(destination).expanduser().resolve())

    async def close(self) -> None:
        """Let go of the connections."""
        await self._session.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


def _path_of_alias(alias: str) -> str:
    return f"/v1/aliases/{check_name(alias, 'alias')}"


def _path_of(name: str) -> str:
    return f"/v1/collections/{check_name(name)}"
