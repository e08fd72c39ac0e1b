"""Real servers that start in a fraction of a second, as forks of one process that has loaded the kernels."""

import json
import os
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class ForkingServer:
    """Serves `data` on a free loopback port, one server at a time. Its log goes to `log`."""

    def __init__(self, data: Path, log: Path) -> None:
        self._log = log
        command = [sys.executable, "-P", __file__, str(data), str(log)]
        self._parent = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    @contextmanager
    def until_killed(self) -> Iterator[str]:
        """The URL of a ready server, which gets SIGKILL when the block ends."""
        self._log.write_text("")
        self._tell("start")
        try:
            yield self._ready_url()
        finally:
            self._tell("kill")

    def close(self) -> None:
        self._parent.communicate()

    def _tell(self, order: str) -> None:
        assert self._parent.stdin and self._parent.stdout
        print(order, file=self._parent.stdin, flush=True)
        if not self._parent.stdout.readline():
            raise RuntimeError("The parent of the servers has ended.")

    def _ready_url(self) -> str:
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            for line in self._log.read_text().split("\n")[:-1]:
                if line.startswith("{") and (event := json.loads(line))["message"] == "ready":
                    return event["url"]
            time.sleep(0.005)
        raise RuntimeError(f"The server did not start:\n{self._log.read_text()}")


def _fork_on_request(data: Path, log: Path) -> None:
    import annservice.store  # noqa: F401
    from annservice.kernels import warm_up
    from annservice.server import ServerSettings, serve

    warm_up()
    while sys.stdin.readline():
        if not (child := os.fork()):
            try:
                with log.open("a") as file:
                    for stream in (sys.stdout, sys.stderr):
                        os.dup2(file.fileno(), stream.fileno())
                serve(ServerSettings(data=data, host="127.0.0.1", port=0, log_format="json"))
            except BaseException:
                traceback.print_exc()
            os._exit(1)
        print("started", flush=True)
        # The end of the input kills it too, so no server outlives the soak.
        sys.stdin.readline()
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        print("killed", flush=True)


if __name__ == "__main__":
    _fork_on_request(*map(Path, sys.argv[1:]))
