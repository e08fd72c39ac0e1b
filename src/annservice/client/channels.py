"""The only code that differs between the blocking client and the one for `await`."""

import asyncio
import time
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable
from contextlib import aclosing, closing
from typing import IO, Any, Protocol

import httpx

Chunks = Iterable[bytes] | AsyncIterable[bytes]


class Channel(Protocol):
    @property
    def http(self) -> httpx.Client | httpx.AsyncClient: ...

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
        self.http = httpx.Client(**options)

    def stream_of(self, chunks: Chunks) -> Chunks:
        return chunks

    async def send(self, request: httpx.Request, sink: IO[bytes] | None) -> httpx.Response:
        with closing(self.http.send(request, stream=True)) as response:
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
        self.http.close()


class AsyncChannel:
    def __init__(self, **options: Any) -> None:
        self.http = httpx.AsyncClient(**options)

    async def stream_of(self, chunks: Chunks) -> AsyncIterator[bytes]:
        if isinstance(chunks, AsyncIterable):
            async for chunk in chunks:
                yield chunk
        else:
            for chunk in chunks:
                yield chunk

    async def send(self, request: httpx.Request, sink: IO[bytes] | None) -> httpx.Response:
        async with aclosing(await self.http.send(request, stream=True)) as response:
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
        await self.http.aclose()
