"""How long one collection's searches and the health checks take, while another collection is kept busy."""

import itertools
import multiprocessing
import shutil
import socket
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np

import annservice
from annservice.core.arrays import Array
from benchmarks.datasets import Dataset
from benchmarks.report import Check, print_checks
from benchmarks.serving.contenders import CALIBRATED, filled_server
from benchmarks.serving.workload import BUCKETS, K, batches, encode, payload_of

_QUIET_SECONDS = 2
_PAUSE_SECONDS = 0.002
"""Between two searches, or the quick answers that follow a wait would outnumber it."""


def _together(*calls: Callable[[], object]) -> None:
    with ThreadPoolExecutor(len(calls)) as pool:
        for outcome in [pool.submit(call) for call in calls]:
            outcome.result()


def _first_filters(busy: annservice.Collection, queries: Array) -> None:
    _together(*(lambda key=key: busy.search(queries[0], filter={key: 1}) for key in ("bucket", "text")))


def _long_batches(busy: annservice.Collection, queries: Array) -> None:
    _together(*[lambda: [busy.search_batch(queries) for _ in range(3)]] * 2)


def _large_delete(busy: annservice.Collection, queries: Array) -> None:
    def get() -> None:
        time.sleep(0.05)
        busy.get([1])

    _together(lambda: busy.delete(filter={"bucket": {"$lt": 0.4 * BUCKETS}}), get, get)


def _disturb(url: str, work: Callable[[annservice.Collection, Array], None] | None, queries: Array) -> None:
    with annservice.connect(url) as db:
        work(db.collection("busy"), queries) if work else time.sleep(_QUIET_SECONDS)


def _seconds(connection: socket.socket, line: bytes, body: bytes = b"") -> float:
    """A client this plain adds next to nothing to the quiet median."""
    started = time.perf_counter()
    connection.sendall(
        b"%b HTTP/1.1\r\nhost: localhost\r\ncontent-length: %d\r\n\r\n%b" % (line, len(body), body)
    )
    answer = b""
    while not answer.endswith(b"}") or answer.count(b"{") != answer.count(b"}"):
        if not (more := connection.recv(1 << 16)):
            raise SystemExit("The server closed the connection.")
        answer += more
    if not answer.startswith(b"HTTP/1.1 200"):
        raise SystemExit(f"A request failed: {answer[:200]!r}")
    return time.perf_counter() - started


def measure(dataset: Dataset, cache: Path) -> None:
    (cache / "calibrated").mkdir(parents=True, exist_ok=True)
    with filled_server(dataset, cache / "calibrated", **CALIBRATED):
        pass
    bodies = itertools.cycle([encode(vector=query, k=K) for query in dataset.test])
    with (
        tempfile.TemporaryDirectory() as folder,
        filled_server(dataset, shutil.copytree(cache / "calibrated", Path(folder, "copy"))) as (server, _),
        annservice.connect(server.url) as db,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other_client,
    ):
        busy = db.create_collection("busy", dataset.train.shape[1], dataset.metric)
        for rows in batches(len(dataset.train)):
            busy.upsert(rows, dataset.train[rows], list(map(payload_of, rows)))
        busy.optimize()
        db.collection("points").search(dataset.test[0])
        other_client.submit(_disturb, server.url, None, dataset.test).result()
        checks, quiet = [], 0.0
        with socket.create_connection(("127.0.0.1", int(server.url.rpartition(":")[2]))) as connection:
            for work in (None, _first_filters, _long_batches, _large_delete):
                searches, healths = [], []
                under_way = other_client.submit(_disturb, server.url, work, dataset.test)
                while not under_way.done():
                    searches.append(_seconds(connection, b"POST /v1/collections/points/search", next(bodies)))
                    healths.append(_seconds(connection, b"GET /healthz"))
                    time.sleep(_PAUSE_SECONDS)
                under_way.result()
                quiet, name = (
                    quiet or np.median(searches),
                    work.__name__.replace("_", " ").strip() if work else "quiet",
                )
                checks += [
                    Check(
                        f"{name}: p99 of {len(searches)} to the quiet median",
                        np.percentile(searches, 99) / quiet,
                        at_most=20,
                    ),
                    Check(f"{name}: slowest search or health check, ms", 1000 * max(searches + healths)),
                ]
    print_checks([Check("quiet median, ms", 1000 * quiet), *checks])
