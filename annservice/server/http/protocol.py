"""uvicorn's fast HTTP protocol, with limits on what it holds, and with the bodies that it would lose."""

import asyncio
from collections.abc import Sized

import httptools
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from annservice.server.http.bodies import SMALL_BYTES

MAX_HEADER_BYTES = 64 << 10

_BLANK_LINE = b"\r\n\r\n"
# Room for a chunk's size and line ends, so that only what a client adds to them counts.
_FREE_BYTES_A_CHUNK = 32


class _Flow(FlowControl):
    """uvicorn would read on after every answer, and so queue thousands of requests for each that it serves."""

    def __init__(self, transport: asyncio.Transport, pipeline: Sized) -> None:
        super().__init__(transport)
        self._pipeline = pipeline

    def resume_reading(self) -> None:
        if self.read_paused and not self._pipeline:
            super().resume_reading()


class _Corked:
    """uvicorn writes an answer's head and body apart. Together they take one system call, and wake the client once."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._head, self.is_closing = transport, b"", transport.is_closing

    def write(self, data: bytes) -> None:
        if self._head:
            self._transport.writelines((self._head, data))
            self._head = b""
        elif data.startswith(b"HTTP/1.1 200"):
            self._head = data
        else:
            self._transport.write(data)

    def flush(self) -> None:
        if self._head:
            self.write(b"")

    def close(self) -> None:
        self.flush()
        self._transport.close()


class Http(HttpToolsProtocol):
    """Without a limit, a client with no key could fill the memory with endless headers or trailers.

    A request has two sections: its head, and the rest. The limit is on the bytes of each that are not body.

    The parser skips the body of a request that offers another protocol, as Java's client and `curl --http2`
    do. Such a request is parsed again without the offer.

    The scope gets two more entries. `hung_up` tells whether the client has gone, and `small_body` is one that has
    arrived whole, which spares its reader a timer.
    """

    _counted_bytes = 0
    _free_bytes = 0
    _body_bytes = 0
    _section_ended = False
    _refused = False
    _head_without_offer = b""
    _last_whole: RequestResponseCycle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.flow, self._corked = _Flow(transport, self.pipeline), _Corked(transport)
        # uvicorn times only the silence after an answer. Here that timer runs until a head is complete.
        self.timeout_keep_alive_task = self.loop.call_later(
            self.timeout_keep_alive, self.timeout_keep_alive_handler
        )

    def data_received(self, data: bytes) -> None:
        start = 0
        while start < len(data) and not self._refused:
            # The parser does not tell where a section ends. So a piece stops at the limit, or before that
            # at its last blank line, after which no more than one section can have bytes that count.
            limit = start + MAX_HEADER_BYTES - self._counted_bytes
            blank = data.rfind(_BLANK_LINE, start, limit)
            end = limit if blank < 0 else blank + len(_BLANK_LINE)
            try:
                self._parse(data[start:end], at_blank_line=blank >= 0)
            except httptools.HttpParserError:
                self._refuse("The request is not valid HTTP/1.1.")
            except httptools.HttpParserUpgrade as stop:
                data, end = self._head_without_offer + data[start + stop.args[0] :], 0
                self.parser = httptools.HttpRequestParser(self)
                self._head_without_offer, self._counted_bytes = b"", 0
            start = end

    def _parse(self, piece: bytes, at_blank_line: bool) -> None:
        self._free_bytes, self._section_ended = 0, False
        self.parser.feed_data(piece)
        counted = len(piece) - self._free_bytes
        if not self._section_ended:
            # The body pays off what came before it, or a count near the limit would keep every piece tiny.
            counted += max(0, self._counted_bytes - self._free_bytes)
        elif at_blank_line:
            counted = 0
        self._counted_bytes = max(0, counted)
        if counted >= MAX_HEADER_BYTES:
            self._refuse(
                "The URL and headers, or the chunk extensions and trailers, are larger than the limit of "
                f"{MAX_HEADER_BYTES:,} bytes. Send large values in the body."
            )

    def _refuse(self, reason: str) -> None:
        """Answer 400 in this request's turn, unless it has its answer already, and close."""
        self._refused, earlier = True, self._last_whole

        def close() -> None:
            self._corked.flush()
            is_answered = self.cycle is not earlier and self.cycle.response_started
            if not (is_answered or self.transport.is_closing()):
                self.send_400_response(reason)
            self.transport.close()

        if earlier is None or earlier.response_complete:
            close()
        else:
            earlier.on_response = close

    def on_headers_complete(self) -> None:
        if self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers):
            method, version = self.parser.get_method(), self.parser.get_http_version().encode()
            fields = b"".join(b"%b:%b\r\n" % field for field in self.headers if field[0] != b"upgrade")
            self._head_without_offer = b"%b %b HTTP/%b\r\n%b\r\n" % (method, self.url, version, fields)
            return
        self._unset_keepalive_if_required()
        self._section_ended, self._body_bytes = True, 0
        self.scope["hung_up"] = self.transport.is_closing  # type: ignore[typeddict-unknown-key]
        super().on_headers_complete()
        self.cycle.transport = self._corked  # type: ignore[assignment]
        self.headers = []  # Trailers are added to this list, and must not pass for headers.

    def on_body(self, body: bytes) -> None:
        self._free_bytes += len(body)
        self._body_bytes += len(body)
        super().on_body(body)

    def on_response_complete(self) -> None:
        self._corked.flush()
        super().on_response_complete()

    def on_chunk_header(self) -> None:
        self._free_bytes += _FREE_BYTES_A_CHUNK

    def on_message_complete(self) -> None:
        if not self._head_without_offer:
            self._section_ended, self._last_whole = True, self.cycle
            super().on_message_complete()
            if len(self.cycle.body) == self._body_bytes <= SMALL_BYTES:
                self.scope["small_body"] = bytes(self.cycle.body)  # type: ignore[typeddict-unknown-key]
            # Only a connection that is being read is seen to close.
            self.flow.resume_reading()
