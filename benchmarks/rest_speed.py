"""Searches under wrk, and inserts, against hnswlib behind a minimal FastAPI app.

Both sides get the same queries as JSON numbers, and answer ids and distances. hnswlib runs at the smallest ef
that reaches the recall, and in the faster of FastAPI's two kinds of route.
"""

import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import orjson

import annservice
from benchmarks.comparison.results import LOOSE_DELTA
from benchmarks.datasets import Dataset, load, score
from benchmarks.report import print_table
from benchmarks.rest_queries import K, dataset_parser, recall_and_broken
from tests.servers import running_server

RECALL = 0.99
BATCH = 1000
SPACES = {"l2": "l2", "cosine": "cosine", "dot": "ip"}
JSON = {"Content-Type": "application/json"}
WRK_SCRIPT = """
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
  print(summary.requests / summary.duration * 1e6, latency:percentile(50) / 1000, latency:percentile(99) / 1000,
        e.connect + e.read + e.write + e.status + e.timeout)
end
"""


@dataclass
class Load:
    searches_a_second: float
    p50_ms: float
    p99_ms: float


@dataclass
class Result:
    name: str
    recall: float
    inserts_a_second: float
    indexed_seconds: float
    loads: list[Load]


def encode(**body: Any) -> bytes:
    return orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)


def wrk(url: str, bodies: list[bytes], connections: int, seconds: int) -> Load:
    with tempfile.TemporaryDirectory() as folder:
        script, lines = Path(folder, "search.lua"), Path(folder, "bodies")
        script.write_text(WRK_SCRIPT)
        lines.write_bytes(b"\n".join(bodies))
        command = [
            "wrk",
            "-t1",
            f"-c{connections}",
            f"-d{seconds}s",
            "-s",
            str(script),
            url,
            "--",
            str(lines),
        ]
        *figures, errors = map(float, subprocess.check_output(command).splitlines()[-1].split())
    if errors:
        raise SystemExit(f"{errors:.0f} requests to {url} failed.")
    return Load(*figures)


def seconds_to_insert(count: int, insert: Callable[[range], object]) -> float:
    started = time.perf_counter()
    for start in range(0, count, BATCH):
        insert(range(start, min(count, start + BATCH)))
    return time.perf_counter() - started


def measure_annservice(dataset: Dataset, crowds: list[int], seconds: int) -> Result:
    count, dim = dataset.train.shape
    with (
        tempfile.TemporaryDirectory() as folder,
        running_server(Path(folder)) as server,
        annservice.connect(server.url) as db,
    ):
        # With the default δ, the promise and not the recall would set the pace.
        promise = {"guarantee": "calibrated", "recall": RECALL, "delta": LOOSE_DELTA}
        points = db.create_collection("points", dim, dataset.metric, **promise)
        started = time.perf_counter()
        inserting = seconds_to_insert(count, lambda ids: points.upsert(ids, dataset.train[ids]))
        points.optimize()
        indexed = time.perf_counter() - started
        recall, _ = recall_and_broken(points, dataset)
        name = f"annservice, {points.search(dataset.test[0], K).promise.guarantee}"
        bodies = [encode(vector=query, k=K, with_payload=False) for query in dataset.test]
        loads = [
            wrk(f"{server.url}/v1/collections/points/search", bodies, crowd, seconds) for crowd in crowds
        ]
    return Result(name, recall, count / inserting, indexed, loads)


@contextmanager
def baseline_server() -> Iterator[httpx.Client]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "uvicorn", "benchmarks.hnswlib_app:app", "--log-level", "warning"]
    transport = httpx.HTTPTransport(retries=8)  # Waits for it to listen.
    with subprocess.Popen(
        [*command, "--host", "127.0.0.1", "--port", str(port), "--no-access-log"]
    ) as process:
        try:
            hooks = {"response": [httpx.Response.raise_for_status]}
            url = f"http://127.0.0.1:{port}"
            with httpx.Client(
                base_url=url, headers=JSON, timeout=300, transport=transport, event_hooks=hooks
            ) as http:
                yield http
        finally:
            process.terminate()


def measure_baseline(dataset: Dataset, crowds: list[int], seconds: int) -> Result:
    count, dim = dataset.train.shape
    bodies = [encode(vector=query, k=K) for query in dataset.test]
    with baseline_server() as http:
        http.post("/create", params={"space": SPACES[dataset.metric], "dim": dim, "capacity": count})
        inserting = seconds_to_insert(
            count, lambda ids: http.post("/points", content=encode(ids=list(ids), vectors=dataset.train[ids]))
        )

        def recall_at(ef: int) -> float:
            http.post("/ef", params={"ef": ef})
            ids = [http.post("/search/inline", content=body).json()["ids"] for body in bodies]
            return score(dataset, np.array(ids), K, 0.0)[0]

        too_small, ef = K, 512
        while ef > 1.05 * too_small + 1:
            middle = round((too_small * ef) ** 0.5)
            too_small, ef = (too_small, middle) if recall_at(middle) >= RECALL else (middle, ef)
        recall = recall_at(ef)
        urls = [str(http.base_url.join(f"/search/{kind}")) for kind in ("inline", "threaded")]
        loads = [
            max((wrk(url, bodies, crowd, seconds) for url in urls), key=lambda run: run.searches_a_second)
            for crowd in crowds
        ]
    return Result(f"hnswlib, ef {ef}", recall, count / inserting, inserting, loads)


def main() -> None:
    parser = dataset_parser(__doc__)
    parser.add_argument("--seconds", type=int, default=5, help="of each wrk run")
    parser.add_argument("--connections", type=int, nargs="+", default=[1, 16])
    options = parser.parse_args()
    dataset = load(options.file, options.points)
    ours = measure_annservice(dataset, options.connections, options.seconds)
    theirs = measure_baseline(dataset, options.connections, options.seconds)

    def row(measure: str, a: float, b: float, digits: int, target: str = "") -> list[str]:
        return [measure, f"{a:,.{digits}f}", f"{b:,.{digits}f}", f"{a / b:.2f}×", target]

    rows = [row(f"recall@{K}", ours.recall, theirs.recall, 4)]
    for crowd, a, b in zip(options.connections, ours.loads, theirs.loads, strict=True):
        rows += [
            row(f"searches/s, {crowd} at once", a.searches_a_second, b.searches_a_second, 0, "≥ 1×"),
            row(f"p50 ms, {crowd} at once", a.p50_ms, b.p50_ms, 2),
            row(f"p99 ms, {crowd} at once", a.p99_ms, b.p99_ms, 2),
        ]
    rows += [
        row(
            "inserts/s (hnswlib's are not durable)", ours.inserts_a_second, theirs.inserts_a_second, 0, "≥ 5×"
        ),
        row("seconds until fully indexed", ours.indexed_seconds, theirs.indexed_seconds, 1),
    ]
    print_table([dataset.name, ours.name, theirs.name, "ratio", "target"], rows)


if __name__ == "__main__":
    main()
