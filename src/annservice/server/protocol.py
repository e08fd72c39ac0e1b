"""uvicorn's fast HTTP protocol, with a limit on headers, and with the bodies that it would lose."""

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

MAX_HEADER_BYTES = 64 << 10


class Http(HttpToolsProtocol):
    """Without the limit, a client with no key could fill the memory with one endless header.

    The parser skips the body of a request that offers another protocol, as Java's client and `curl --http2`
    do. Such a request is parsed again without the offer.
    """

    _in_body = False
    _header_bytes = 0
    _head_without_offer = b""

    def data_received(self, data: bytes) -> None:
        if not self._in_body:
            self._header_bytes += len(data)
        self._unset_keepalive_if_required()
        while data:
            data = self._parse(data)
        if self._header_bytes > MAX_HEADER_BYTES and not self.transport.is_closing():
            self.send_400_response(
                f"The URL and headers are larger than the limit of {MAX_HEADER_BYTES:,} bytes."
            )

    def _parse(self, data: bytes) -> bytes:
        """Returns what is to be parsed again."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self.send_400_response("The request is not valid HTTP/1.1.")
        except httptools.HttpParserUpgrade as stop:
            if head := self._head_without_offer:
                self.parser, self._head_without_offer = httptools.HttpRequestParser(self), b""
                return head + data[stop.args[0] :]
        return b""

    def on_headers_complete(self) -> None:
        if self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers):
            method, version = self.parser.get_method(), self.parser.get_http_version().encode()
            fields = b"".join(b"%b: %b\r\n" % field for field in self.headers if field[0] != b"upgrade")
            self._head_without_offer = b"%b %b HTTP/%b\r\n%b\r\n" % (method, self.url, version, fields)
            return
        self._in_body, self._header_bytes = True, 0
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self._head_without_offer:
            self._in_body = False
            super().on_message_complete()
