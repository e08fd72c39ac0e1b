"""Real servers that start in a fraction of a second, as forks of one process that has loaded the kernels."""

import gc
import json
import os
import select
import signal
import subprocess
import sys
import time
import traceback
from contextlib import closing
from pathlib import Path
from typing import Any


class ForkingServer:
    """Serves `data` on a free loopback port, one server at a time. Its log goes to `log`."""

    def __init__(self, data: Path, log: Path, workers: int = 1) -> None:
        self._log, self._workers = log, workers
        self._is_running, self._deaths = False, 0
        command = [sys.executable, "-P", __file__, str(data), str(log), str(workers)]
        self._parent = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def ready_url(self) -> str:
        """It starts a server if none runs, and waits until every killed worker has been replaced."""
        if not self._is_running:
            self._log.write_text("")
            self._tell("start")
            self._is_running, self._deaths = True, 0
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            is_whole = not self._deaths or len(self._events("worker ready")) == self._workers + self._deaths
            if is_whole and (ready := self._events("ready")):
                return ready[0]["url"]
            time.sleep(0.005)
        raise RuntimeError(f"The server did not start:\n{self._log.read_text()}")

    def kill(self, victim: str) -> None:
        """Send SIGKILL to the "parent", which is also what a lone server is, to the "writer" or to a "reader"."""
        if victim == "parent":
            self._tell("kill")
            self._is_running = False
        else:
            *_, newest = (event for event in self._events("worker ready") if event["role"] == victim)
            os.kill(newest["pid"], signal.SIGKILL)
            self._deaths += 1

    def close(self) -> None:
        self._parent.communicate()

    def _tell(self, order: str) -> None:
        assert self._parent.stdin and self._parent.stdout
        print(order, file=self._parent.stdin, flush=True)
        if not self._parent.stdout.readline():
            raise RuntimeError("The process that forks the servers has ended.")

    def _events(self, message: str) -> list[dict[str, Any]]:
        lines = self._log.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if f'"message": "{message}"' in line]


def _fork_on_request(data: Path, log: Path, workers: int) -> None:
    from annservice.kernels import warm_up
    from annservice.server import ServerSettings
    from annservice.server.app import create_app
    from annservice.server.run import run
    from annservice.server.service import Service

    # What only the first server in a process pays for is paid here, once.
    settings = ServerSettings(data=data, host="127.0.0.1", port=0, log_format="json", workers=workers)
    warm_up()
    with closing(Service(settings)) as service:
        create_app(service)
    gc.freeze()
    while sys.stdin.readline():
        all_ended, held_by_all = os.pipe()
        if not (child := os.fork()):
            try:
                with log.open("a") as file:
                    for stream in (sys.stdout, sys.stderr):
                        os.dup2(file.fileno(), stream.fileno())
                run(settings)
            except BaseException:
                traceback.print_exc()
            os._exit(1)
        os.close(held_by_all)
        try:
            print("started", flush=True)
            sys.stdin.readline()
        finally:  # So no server outlives the soak, however that ends.
            os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        if not select.select([all_ended], [], [], 60)[0]:
            sys.exit("A worker has outlived its parent.")
        os.close(all_ended)
        print("killed", flush=True)


if __name__ == "__main__":
    _fork_on_request(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
