"""Real `dask scheduler` and `dask worker` processes on loopback."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

_DASK = (sys.executable, "-m", "dask")
# Without a host Dask looks for its address, and without a dashboard it still opens an HTTP port.
_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_START_SECONDS = 120


class DaskCluster:
    """`options` go to the scheduler and to every worker. Workers have one thread."""

    def __init__(self, folder: Path, options: Sequence[str], env: Mapping[str, str]) -> None:
        self.address = ""
        self.workers: list[subprocess.Popen[bytes]] = []
        self._folder, self._options = folder, options
        self._env = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(folder), **env}
        self._started: list[subprocess.Popen[bytes]] = []

    def start_scheduler(self) -> None:
        """On a free port the first time, and on the same one after that."""
        note = self._folder / f"scheduler-{len(self._started)}.json"
        port = self.address.rpartition(":")[2] or "0"
        self.scheduler = self._start("scheduler", "--port", port, "--scheduler-file", str(note))
        deadline = time.monotonic() + _START_SECONDS
        while not (note.exists() and note.read_text().endswith("}")):
            if self.scheduler.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"The scheduler did not start:\n{self.log()}")
            time.sleep(0.05)
        self.address = json.loads(note.read_text())["address"]

    def add_worker(self) -> subprocess.Popen[bytes]:
        options = "--nthreads", "1", "--no-nanny", "--memory-limit", "0"
        self.workers.append(self._start("worker", self.address, *options))
        return self.workers[-1]

    def kill(self, process: subprocess.Popen[bytes]) -> None:
        process.kill()
        process.wait()
        self.workers = [worker for worker in self.workers if worker is not process]

    def stop(self) -> None:
        for process in self._started:
            self.kill(process)

    def log(self) -> str:
        return (self._folder / "dask.log").read_text()

    def _start(self, *arguments: str) -> subprocess.Popen[bytes]:
        with (self._folder / "dask.log").open("a") as log:
            command = [*_DASK, *arguments, *_LOOPBACK, *self._options]
            self._started.append(subprocess.Popen(command, stdout=log, stderr=log, env=self._env))
        return self._started[-1]


@contextmanager
def running_cluster(
    workers: int, *options: str, env: Mapping[str, str] | None = None
) -> Iterator[DaskCluster]:
    """The workers may still be starting."""
    with tempfile.TemporaryDirectory(prefix="annservice-dask-") as folder:
        cluster = DaskCluster(Path(folder), options, env or {})
        try:
            cluster.start_scheduler()
            for _ in range(workers):
                cluster.add_worker()
            yield cluster
        finally:
            cluster.stop()
