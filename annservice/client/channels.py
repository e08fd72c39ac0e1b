"""The only code that differs between the blocking client and the one for `await`.

A connection serves only the process, and the event loop, that opened it: two processes on one socket read each
other's answers. So each gets a pool of its own. A forked child leaves its parent's pools untouched, since
their locks may be held for ever, and closing them could end the parent's connections.

A pool is one of httpx's transports. The layers of its clients would cost more than the server spends on a search.
"""

import asyncio
import os
import time
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Iterable
from contextlib import aclosing, closing
from typing import IO, Any, Protocol
from weakref import WeakKeyDictionary

import httpx

Chunks = Iterable[bytes] | AsyncIterable[bytes]
_Owner = tuple[int, asyncio.AbstractEventLoop | None]
# Collected along with its closer, a pool would lose its sockets first, and then unregister their reused numbers.
_kept_for_closer: WeakKeyDictionary[AsyncGenerator[None, None], httpx.AsyncHTTPTransport] = (
    WeakKeyDictionary()
)


class Channel(Protocol):
    def stream_of(self, chunks: Chunks) -> Chunks:
        """The chunks, as the kind of iterable that this channel can send."""

    async def send(self, request: httpx.Request, sink: IO[bytes] | None) -> httpx.Response:
        """With a `sink`, a successful answer's body streams into it."""

    async def offload(self, work: Callable[[], None]) -> None:
        """Do slow local work without holding up an event loop."""

    async def sleep(self, seconds: float) -> None: ...

    async def close(self) -> None: ...


class BlockingChannel:
    """Its coroutines never suspend, so neither do those built on them."""

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._pools = {os.getpid(): httpx.HTTPTransport(**options)}

    async def pool(self) -> httpx.HTTPTransport:
        process = os.getpid()
        return self._pools.get(process) or self._pools.setdefault(
            process, httpx.HTTPTransport(**self._options)
        )

    def stream_of(self, chunks: Chunks) -> Chunks:
        return chunks

    async def send(self, request: httpx.Request, sink: IO[bytes] | None) -> httpx.Response:
        with closing((await self.pool()).handle_request(request)) as response:
            if sink is not None and response.is_success:
                sink.writelines(response.iter_bytes())
            else:
                response.read()
        return response

    async def offload(self, work: Callable[[], None]) -> None:
        work()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def close(self) -> None:
        (await self.pool()).close()


class AsyncChannel:
    def __init__(self, **options: Any) -> None:
        self._options = options
        self._pools: dict[_Owner, tuple[httpx.AsyncHTTPTransport, AsyncGenerator[None, None]]] = {}

    async def pool(self) -> httpx.AsyncHTTPTransport:
        owner = _owner()
        if (own := self._pools.get(owner)) and own[1].ag_frame:  # type: ignore[attr-defined]
            return own[0]
        self._forget(lambda loop: loop.is_closed())
        pool = httpx.AsyncHTTPTransport(**self._options)
        closer = _closing_with_loop(pool, owner)
        self._pools[owner] = pool, closer
        _kept_for_closer[closer] = pool
        await anext(closer)
        return pool

    def _forget(self, chosen: Callable[[asyncio.AbstractEventLoop], bool]) -> None:
        for process, loop in self._pools.copy():
            if process == os.getpid() and loop and chosen(loop):
                self._pools.pop((process, loop), None)

    async def stream_of(self, chunks: Chunks) -> AsyncIterator[bytes]:
        if isinstance(chunks, AsyncIterable):
            async for chunk in chunks:
                yield chunk
        else:
            for chunk in chunks:
                yield chunk

    async def send(self, request: httpx.Request, sink: IO[bytes] | None) -> httpx.Response:
        async with aclosing(await (await self.pool()).handle_async_request(request)) as response:
            if sink is not None and response.is_success:
                async for chunk in response.aiter_bytes():
                    sink.write(chunk)
            else:
                await response.aread()
        return response

    async def offload(self, work: Callable[[], None]) -> None:
        await asyncio.to_thread(work)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def close(self) -> None:
        if own := self._pools.pop(_owner(), None):
            await own[1].aclose()
        # Only its own loop can close a pool: one that runs does so now, and any other when it ends.
        self._forget(lambda loop: loop.is_running() or loop.is_closed())


def _owner() -> _Owner:
    """There is no loop under Trio, on which httpx runs too."""
    return os.getpid(), asyncio._get_running_loop()


async def _closing_with_loop(pool: httpx.AsyncHTTPTransport, owner: _Owner) -> AsyncGenerator[None, None]:
    """A loop closes a started generator once it is dropped, or else at shutdown, for which it has no other hook."""
    try:
        yield
    finally:
        if owner[0] == os.getpid():
            await pool.aclose()
