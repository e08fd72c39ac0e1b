"""Twice the searches that a server can answer, beside writes and deletes, and then a kill."""

import asyncio
import itertools
import tempfile
import time
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import httpx
import numpy as np

import annservice
from annservice.core.arrays import Array
from benchmarks.datasets import Dataset
from benchmarks.report import Check, print_checks, progress
from benchmarks.serving.load import memory_mib, wrk
from benchmarks.serving.workload import BUCKETS, K, batches, encode
from tests.servers import Server, running_server

_CONNECTIONS = 600
"""More than a queue holds, so that the server has to refuse."""
_WRITERS, _BATCH, _WRITE_PAUSE = 8, 16, 0.25
_TICK_SECONDS = 0.005
_PATH = "/v1/collections/soak/search"


@dataclass
class _Observed:
    dataset: Dataset
    versions: dict[int, int]
    """The version of each point that the acknowledged writes leave."""
    statuses: Counter[str] = field(default_factory=Counter)
    offered: int = 0
    writes: int = 0
    health_seconds: list[float] = field(default_factory=list)
    memory: list[float] = field(default_factory=list)

    def vector_of(self, id: int, version: int) -> Array:
        return self.dataset.train[(id + version) % len(self.dataset.train)]


def _payload_of(id: int, version: int) -> dict[str, int]:
    return {"bucket": id % BUCKETS, "version": version}


class _Searcher(asyncio.Protocol):
    """One connection. An HTTP library would cost more than the server that it is to overload."""

    def __init__(self, idle: deque["_Searcher"], statuses: Counter[str]) -> None:
        self._idle, self._statuses, self._received = idle, statuses, b""

    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self._idle.append(self)

    def data_received(self, data: bytes) -> None:
        self._received += data
        head, blank, body = self._received.partition(b"\r\n\r\n")
        if blank and len(body) == int(head.partition(b"content-length: ")[2].partition(b"\r")[0]):
            self._statuses[head[9:12].decode()] += 1
            self._received = b""
            self._idle.append(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._statuses["closed"] += 1


async def _offer(
    server: Server, requests: Iterator[bytes], rate: float, deadline: float, seen: _Observed
) -> None:
    """Searches fall due by the clock, whatever the answers. One that finds every connection busy is given up."""
    idle, loop, port = deque[_Searcher](), asyncio.get_running_loop(), httpx.URL(server.url).port
    for _ in range(_CONNECTIONS):
        await loop.create_connection(lambda: _Searcher(idle, seen.statuses), "127.0.0.1", port)
    started = time.monotonic()
    while (now := time.monotonic()) < deadline:
        due = int((now - started) * rate) - seen.offered
        seen.offered += due
        for _ in range(min(due, len(idle))):
            idle.popleft().transport.write(next(requests))
        await asyncio.sleep(_TICK_SECONDS)
    while len(idle) < _CONNECTIONS and time.monotonic() < deadline + 30:
        await asyncio.sleep(_TICK_SECONDS)
    seen.statuses["unanswered"] = _CONNECTIONS - len(idle)


async def _write(url: str, own_ids: range, deadline: float, seen: _Observed) -> None:
    """Each writer has ids of its own, so their last acknowledged state is known."""
    rng = np.random.default_rng(own_ids.start)
    async with annservice.connect_async(url, retries=0) as db:
        points = await db.collection("soak")
        for version in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count(1)):
            ids = rng.choice(own_ids, _BATCH, replace=False).tolist()
            try:
                if rng.random() < 0.85:
                    vectors = [seen.vector_of(id, version) for id in ids]
                    await points.upsert(ids, vectors, [_payload_of(id, version) for id in ids])
                    seen.versions |= dict.fromkeys(ids, version)
                else:
                    await points.delete(ids)
                    for id in ids:
                        seen.versions.pop(id, None)
                seen.writes += 1
            except annservice.Error as error:
                # The client also raises Unavailable for a broken connection, which is no 503.
                code = "closed" if isinstance(error.__cause__, httpx.HTTPError) else error.code
                seen.statuses[{"busy": "429", "unavailable": "503"}.get(code, code)] += 1
            await asyncio.sleep(_WRITE_PAUSE)


def _watch(server: Server, deadline: float, seen: _Observed) -> None:
    with httpx.Client(base_url=server.url, timeout=5) as http:
        while (started := time.monotonic()) < deadline:
            http.get("/healthz").raise_for_status()
            seen.health_seconds.append(time.monotonic() - started)
            seen.memory.append(memory_mib(server.process.pid))
            time.sleep(1)


async def _soak(server: Server, bodies: list[bytes], rate: float, seconds: float, seen: _Observed) -> None:
    head = b"POST %b HTTP/1.1\r\nhost: localhost\r\ncontent-length: %d\r\n\r\n"
    requests = itertools.cycle([head % (_PATH.encode(), len(body)) + body for body in bodies])
    share, deadline = len(seen.versions) // _WRITERS, time.monotonic() + seconds
    await asyncio.gather(
        asyncio.to_thread(_watch, server, deadline, seen),
        _offer(server, requests, rate, deadline, seen),
        *(_write(server.url, range(n * share, (n + 1) * share), deadline, seen) for n in range(_WRITERS)),
    )
    seen.statuses = seen.statuses.copy()  # The connections that close from here on do so by our doing.


def _wrong_points(data: Path, seen: _Observed) -> int:
    wrong = 0
    with annservice.connect(data) as db:
        for ids in batches(len(seen.dataset.train)):
            for id, point in zip(ids, db.collection("soak").get(ids), strict=True):
                version = seen.versions.get(id)
                wanted = (
                    None
                    if version is None
                    else (_payload_of(id, version), seen.vector_of(id, version).tolist())
                )
                wrong += (point and (point.payload, point.vector)) != wanted
    return wrong


def measure(dataset: Dataset, seconds: float) -> None:
    seen = _Observed(dataset, dict.fromkeys(range(len(dataset.train)), 0))
    filters = itertools.cycle([None] * 7 + [{"bucket": {"$lt": BUCKETS // 10}}])
    bodies = [encode(vector=query, k=K, filter=next(filters)) for query in dataset.test]
    with tempfile.TemporaryDirectory() as folder:
        with running_server(Path(folder)) as server, annservice.connect(server.url) as db:
            points = db.create_collection("soak", dataset.train.shape[1], dataset.metric)
            for ids in batches(len(dataset.train)):
                points.upsert(ids, dataset.train[ids], [_payload_of(id, 0) for id in ids])
            points.optimize()
            points.count({"bucket": 0})
            capacity = wrk(server.url + _PATH, bodies, 16, 3).rate
            progress(f"offering twice {capacity:,.0f} searches a second")
            asyncio.run(_soak(server, bodies, 2 * capacity, seconds, seen))
            server.process.kill()
        wrong = _wrong_points(Path(folder), seen)
    answered, refused = seen.statuses.pop("200"), seen.statuses.pop("429", 0) + seen.statuses.pop("503", 0)
    _, early, _, late = map(median, np.array_split(seen.memory, 4))
    print_checks(
        [
            Check("searches offered a second", seen.offered / seconds),
            Check("searches sent a second", (answered + refused) / seconds),
            Check("searches answered a second", answered / seconds),
            Check("writes acknowledged", seen.writes, at_least=1),
            Check("refusals with 429 or 503", refused),
            Check(f"other failures {dict(+seen.statuses) or ''}", seen.statuses.total(), at_most=0),
            Check("points lost or wrong after the kill", wrong, at_most=0),
            Check(f"memory, last quarter to second ({early:.0f} MiB)", late / early, at_most=1.1),
            Check("slowest health check, ms", 1000 * max(seen.health_seconds)),
        ]
    )
    raise SystemExit(bool(seen.statuses.total() or wrong))
