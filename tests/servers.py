"""A real `annservice serve` process on a free loopback port."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_START_SECONDS = 380
_STOP_SECONDS = 60


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    data: Path | None
    log_path: Path
    url: str = ""
    qdrant_url: str = ""

    def log(self) -> str:
        return self.log_path.read_text()

    def events(self) -> list[dict[str, Any]]:
        """The whole JSON lines of the log so far."""
        return [json.loads(line) for line in self.log().split("\n")[:-1] if line.startswith("{")]

    def wait_for(self, message: str) -> dict[str, Any]:
        """The first log line with this message."""
        deadline = time.monotonic() + _START_SECONDS
        while True:
            ended = self.process.poll() is not None
            for event in self.events():
                if event["message"] == message:
                    return event
            if ended or time.monotonic() > deadline:
                raise RuntimeError(f"The server never logged {message!r}:\n{self.log()}")
            time.sleep(0.02)


@contextmanager
def running_server(
    data: Path | None,
    *args: str,
    env: Mapping[str, str] | None = None,
    program: Sequence[str] = (sys.executable, "-m", "annservice"),
    until: str = "ready",
    **popen: Any,
) -> Iterator[Server]:
    """Serve `data`, or from memory if it is None. `args` are further options, and `env` further variables."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("ANNSERVICE_") or name == "ANNSERVICE_CACHE_DIR"
    }
    command = [
        *program,
        "serve",
        "--data",
        str(data or ":memory:"),
        "--host",
        "127.0.0.1",
        "--port",
        "0",
        *args,
    ]
    with tempfile.NamedTemporaryFile(prefix="annservice-", suffix=".log") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, env=inherited | dict(env or {}), **popen)
        try:
            server = Server(process, data, Path(log.name))
            event = server.wait_for(until)
            server.url, server.qdrant_url = event["url"], event.get("qdrant_url", "")
            yield server
        finally:
            process.terminate()
            try:
                process.wait(_STOP_SECONDS)
            finally:
                process.kill()
                process.wait()
