"""Putting a server under load, and reading what that costs it."""

import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

_WRK_SCRIPT = """
local requests, turn = {}, 0
function init(args)
  for body in io.lines(args[1]) do
    table.insert(requests, wrk.format("POST", nil, {["Content-Type"] = "application/json"}, body))
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
function done(summary, latency)
  local e = summary.errors
  print(summary.requests, summary.duration / 1e6, latency:percentile(99) / 1000,
        e.connect + e.read + e.write + e.status + e.timeout)
end
"""
_START_SECONDS = 300


class Load(NamedTuple):
    searches: float
    seconds: float
    p99_ms: float

    @property
    def rate(self) -> float:
        return self.searches / self.seconds


def wrk(url: str, bodies: Sequence[bytes], connections: int, seconds: int) -> Load:
    with tempfile.TemporaryDirectory() as folder:
        script, lines = Path(folder, "search.lua"), Path(folder, "bodies")
        script.write_text(_WRK_SCRIPT)
        lines.write_bytes(b"\n".join(bodies))
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "-s", script, url, "--", lines]
        *figures, errors = map(float, subprocess.check_output(command).splitlines()[-1].split())
    if errors:
        raise SystemExit(f"{errors:.0f} requests to {url} failed.")
    return Load(*figures)


def cpu_seconds(pid: int) -> float:
    """Of a process and its children, those that have ended too."""
    return _total(pid, lambda process: sum(process.cpu_times()[:4]))


def memory_mib(pid: int) -> float:
    """The proportional set size of a process and its children, in which shared pages count once."""
    return _total(pid, lambda process: process.memory_full_info().pss) / 2**20


def _total(pid: int, read: Callable[[psutil.Process], float]) -> float:
    parent, total = psutil.Process(pid), 0.0
    for process in (parent, *parent.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += read(process)
    return total


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def listening(command: Sequence[object], port: int, **popen: Any) -> Iterator[int]:
    """Run a server until the block ends, and give its process id once it takes connections."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, command)), **quiet, **popen) as process:
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _is_open(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise SystemExit(f"This server did not start: {process.args}")
                time.sleep(0.05)
            yield process.pid
        finally:
            process.terminate()


def _is_open(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
