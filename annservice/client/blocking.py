"""The blocking client: the coroutines of the other, on a channel that never suspends them."""

from collections.abc import Callable, Coroutine, Mapping
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, Unpack

from annservice.client.channels import BlockingChannel
from annservice.client.collection import AsyncCollection
from annservice.client.database import AsyncDatabase
from annservice.core.options import CreateKeywords
from annservice.model.interface import Collection, Database

P = ParamSpec("P")
T = TypeVar("T")


def _finish(coroutine: Coroutine[Any, Any, T]) -> T:
    try:
        coroutine.send(None)
    except StopIteration as end:
        return end.value
    raise AssertionError("A coroutine of the blocking client suspended.")


def _blocking(
    method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Any, P], T]:
    @wraps(method)
    def run(self: Any, /, *arguments: P.args, **options: P.kwargs) -> T:
        return _finish(method(self._inner, *arguments, **options))

    return run


class RemoteCollection(Collection):
    """A collection on a server. Threads may share it."""

    def __init__(self, inner: AsyncCollection) -> None:
        self.name = inner.name
        self._inner = inner

    upsert = _blocking(AsyncCollection.upsert)
    search = _blocking(AsyncCollection.search)
    search_batch = _blocking(AsyncCollection.search_batch)
    query = _blocking(AsyncCollection.query)
    near = _blocking(AsyncCollection.near)
    audit = _blocking(AsyncCollection.audit)
    get = _blocking(AsyncCollection.get)
    set_fields = _blocking(AsyncCollection.set_fields)
    set_payload = _blocking(AsyncCollection.set_payload)
    delete_payload = _blocking(AsyncCollection.delete_payload)
    delete = _blocking(AsyncCollection.delete)
    scroll = _blocking(AsyncCollection.scroll)
    count = _blocking(AsyncCollection.count)
    facets = _blocking(AsyncCollection.facets)
    configure = _blocking(AsyncCollection.configure)
    add_field = _blocking(AsyncCollection.add_field)
    drop_field = _blocking(AsyncCollection.drop_field)
    info = _blocking(AsyncCollection.info)
    optimize = _blocking(AsyncCollection.optimize)
    upload = _blocking(AsyncCollection.upload)


class _NeverSuspending(AsyncDatabase):
    _open_channel = BlockingChannel


class RemoteDatabase(Database):
    """A server's database. The options are those of `AsyncDatabase`."""

    def __init__(self, url: str, api_key: str | None = None, **options: Any) -> None:
        self._inner = _NeverSuspending(url, api_key, **options)
        self.url = self._inner.url

    def __repr__(self) -> str:
        return f"RemoteDatabase({self.url!r})"

    def create_collection(
        self,
        name: str,
        dim: int | None = None,
        metric: str = "l2",
        *,
        fields: Mapping[str, Mapping[str, Any]] | None = None,
        embed: Mapping[str, str] | None = None,
        exist_ok: bool = False,
        **settings: Unpack[CreateKeywords],
    ) -> RemoteCollection:
        return RemoteCollection(
            _finish(
                self._inner.create_collection(
                    name, dim, metric, fields=fields, embed=embed, exist_ok=exist_ok, **settings
                )
            )
        )

    def collection(self, name: str) -> RemoteCollection:
        return RemoteCollection(_finish(self._inner.collection(name)))

    collections = _blocking(AsyncDatabase.collections)
    drop_collection = _blocking(AsyncDatabase.drop_collection)
    aliases = _blocking(AsyncDatabase.aliases)
    set_alias = _blocking(AsyncDatabase.set_alias)
    drop_alias = _blocking(AsyncDatabase.drop_alias)
    upload = _blocking(AsyncDatabase.upload)
    job = _blocking(AsyncDatabase.job)
    check = _blocking(AsyncDatabase.check)
    backup = _blocking(AsyncDatabase.backup)
    close = _blocking(AsyncDatabase.close)
