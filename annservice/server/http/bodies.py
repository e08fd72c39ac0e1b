"""Request bodies: limited while they stream in, parsed once, and checked for shape."""

import asyncio
import difflib
from collections.abc import Collection, Iterable
from typing import Any

import pydantic_core
from starlette.types import Receive, Scope

from annservice.core.declarations import REQUIRED, Options
from annservice.core.errors import Busy, InvalidInput, TooLarge
from annservice.core.scalars import shown
from annservice.model.wire import MAX_BODY_BYTES
from annservice.server.http.problems import Malformed

_MAX_BUFFERED_BYTES = 4 * MAX_BODY_BYTES
SMALL_BYTES = 64 << 10
"""Such a body is always let in, so that bulk writers cannot shut out searches, and may be parsed on the event loop."""


class Inflow:
    """One body, chunk by chunk, that is refused as soon as it is known to pass `limit`."""

    def __init__(self, scope: Scope, receive: Receive, limit: int, fix: str, patience: float) -> None:
        self.size = 0
        self.ended = False
        self._receive, self._limit, self._fix, self._patience = receive, limit, fix, patience
        for name, value in scope["headers"]:
            if name == b"content-length":
                self._check(int(value))

    async def read(self) -> bytes:
        try:
            async with asyncio.timeout(self._patience):
                message = await self._receive()
        except TimeoutError:
            raise Malformed(f"The body stalled for {self._patience:g} seconds. Send it again.") from None
        if message["type"] == "http.disconnect":
            raise Malformed("The connection closed before the body ended.")
        chunk = message.get("body", b"")
        self.size += len(chunk)
        self.ended = not message.get("more_body")
        self._check(self.size)
        return chunk

    def _check(self, size: int) -> None:
        if size > self._limit:
            raise TooLarge(f"The request body is larger than the limit of {self._limit:,} bytes. {self._fix}")


class BodyReader:
    """Reads JSON bodies into memory, and bounds what all of them hold together."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._buffered = 0

    async def read(self, scope: Scope, receive: Receive) -> list[bytes]:
        """The body's chunks, which count as buffered until they are given to `release`."""
        if (whole := scope.pop("small_body", None)) is not None:
            self._buffered += len(whole)
            return [whole]
        fix = "Split the batch, or upload a file to /imports."
        inflow = Inflow(scope, receive, MAX_BODY_BYTES, fix, self._patience)
        chunks: list[bytes] = []
        try:
            while not inflow.ended:
                chunks.append(await inflow.read())
                self._buffered += len(chunks[-1])
                if self._buffered > _MAX_BUFFERED_BYTES and inflow.size > SMALL_BYTES:
                    raise Busy("Too many large requests are under way. Try again shortly.")
        except BaseException:
            self.release(chunks)
            raise
        return chunks

    def release(self, chunks: list[bytes]) -> None:
        self._buffered -= sum(map(len, chunks))


def parse(chunks: list[bytes], fields: Options | None) -> dict[str, Any]:
    """An empty body counts as `{}`. NaN gets through, for the check of vectors to name its place."""
    text = b"".join(chunks).removeprefix(b"\xef\xbb\xbf") or b"{}"
    try:
        document = pydantic_core.from_json(text, cache_strings="keys")
    except ValueError as error:
        if "recursion limit" in str(error):
            raise Malformed(
                "The JSON body is nested too deeply. Nest payloads and filters 32 deep at most."
            ) from None
        raise Malformed(f"The body is not valid JSON: {error}.") from None
    return check_shape(document, fields)


def check_shape(document: object, fields: Options | None, place: str = "") -> dict[str, Any]:
    """An object with no unknown field, and none missing; with None, any object. `place` says where it is."""
    if not isinstance(document, dict):
        raise InvalidInput(f"Found {shown(document)} as {place or 'the body'}. Pass a JSON object.")
    if fields is None:
        return document
    check_known(f"{place}: Unknown field" if place else "Unknown field", document, fields)
    for name, option in fields.items():
        if option.default is REQUIRED and name not in document:
            raise InvalidInput(f"The field {place and place + '.'}{name} is missing. Add it to the body.")
    return document


def check_known(complaint: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name[:64], known, n=1)
            listed = f"Use only: {', '.join(known)}." if known else "Leave it out."
            fix = f"Did you mean {close[0]!r}?" if close else listed
            raise InvalidInput(f"{complaint} {shown(name)}. {fix}")
