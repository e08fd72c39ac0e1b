"""Stand-ins for a server or a proxy, on a free loopback port."""

import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    timeout = 30
    wbufsize = -1

    def handle(self):
        self.server.open.add(self)
        with suppress(ConnectionError):
            super().handle()
        self.server.open.remove(self)

    def do_GET(self):
        self.server.asked.append(self.path)
        self.server.headers.append(self.headers)
        body = self.server.body or json.dumps({"collections": [{"name": self.client_address[1]}]}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Set-Cookie", "backend=7")
        self.end_headers()
        self.wfile.write(body)

    def do_CONNECT(self):
        self.server.asked.append(self.path)
        self.send_error(407)

    def log_message(self, *arguments):
        pass


class Mock(ThreadingHTTPServer):
    """Answers with `body`. Without one, it lists one collection, named by the port of the caller's connection."""

    request_queue_size = 64

    def __init__(self, body, tls):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.body, self.asked, self.headers, self.open = body, [], [], set()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)

    def is_left_alone(self):
        """Whether every connection ends soon."""
        deadline = time.monotonic() + 10
        while self.open and time.monotonic() < deadline:
            time.sleep(0.01)
        return not self.open


@contextmanager
def mock_server(body=None, tls=None):
    with Mock(body, tls) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()
