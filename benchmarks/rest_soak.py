"""Searches, writes and deletes from 64 connections: no error but 429 or 503, no lost write, flat memory."""

import argparse
import asyncio
import tempfile
import time
from collections import Counter
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import httpx
import numpy as np
import psutil

import annservice
from annservice.core.arrays import Array
from benchmarks.report import print_table
from tests.servers import Server, running_server

DIM = 64
CONNECTIONS = 64
BATCH = 16
ALLOWED = {"ok", "busy", "unavailable"}


@dataclass
class Observed:
    outcomes: Counter[str] = field(default_factory=Counter)
    versions: dict[int, int] = field(default_factory=dict)
    """The version of each point that the acknowledged writes leave."""
    health_seconds: list[float] = field(default_factory=list)
    memory: list[int] = field(default_factory=list)

    async def succeeds(self, request: Awaitable[object]) -> bool:
        try:
            await request
        except annservice.Error as error:
            # The client also raises Unavailable for a broken connection, which is no 503.
            self.outcomes["connection" if isinstance(error.__cause__, httpx.HTTPError) else error.code] += 1
            return False
        self.outcomes["ok"] += 1
        return True


def vector_of(id: int, version: int) -> Array:
    return np.random.default_rng([id, version]).standard_normal(DIM, np.float32)


async def work(url: str, own_ids: range, deadline: float, observed: Observed) -> None:
    """Each connection writes its own ids only, so their last acknowledged state is known."""
    rng = np.random.default_rng(own_ids.start)
    async with annservice.connect_async(url, retries=0) as db:
        points, version = await db.collection("soak"), 0
        while time.monotonic() < deadline:
            ids, choice, version = (
                rng.choice(own_ids, BATCH, replace=False).tolist(),
                rng.random(),
                version + 1,
            )
            if choice < 0.8:
                only = {"version": {"$gte": 1}} if choice < 0.1 else None
                await observed.succeeds(points.search(rng.standard_normal(DIM), filter=only))
            elif choice < 0.97:
                vectors = [vector_of(id, version) for id in ids]
                if await observed.succeeds(points.upsert(ids, vectors, [{"version": version}] * BATCH)):
                    observed.versions |= dict.fromkeys(ids, version)
            elif await observed.succeeds(points.delete(ids)):
                for id in ids:
                    observed.versions.pop(id, None)


def watch(server: Server, deadline: float, observed: Observed) -> None:
    process = psutil.Process(server.process.pid)
    with httpx.Client(base_url=server.url, timeout=5) as http:
        while (started := time.monotonic()) < deadline:
            seconds = float("inf")
            with suppress(httpx.HTTPError):
                http.get("/healthz").raise_for_status()
                seconds = time.monotonic() - started
            observed.health_seconds.append(seconds)
            observed.memory.append(process.memory_info().rss)
            time.sleep(0.2)


async def soak(server: Server, points: int, seconds: float, observed: Observed) -> None:
    share, deadline = points // CONNECTIONS, time.monotonic() + seconds
    ranges = [range(start * share, (start + 1) * share) for start in range(CONNECTIONS)]
    watching = asyncio.to_thread(watch, server, deadline, observed)
    await asyncio.gather(watching, *(work(server.url, ids, deadline, observed) for ids in ranges))


def wrong_points(data: Path, points: int, versions: dict[int, int]) -> int:
    with annservice.connect(data) as db:
        stored = db.collection("soak").get(range(points))
    found = {point.id: (point.payload, point.vector) for point in stored if point}
    wanted = {id: ({"version": version}, vector_of(id, version).tolist()) for id, version in versions.items()}
    return sum(found.get(id) != wanted.get(id) for id in range(points))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--points", type=int, default=32_000)
    options = parser.parse_args()
    ids = range(options.points)
    observed = Observed(versions=dict.fromkeys(ids, 0))
    with tempfile.TemporaryDirectory() as folder:
        with running_server(Path(folder)) as server:
            with annservice.connect(server.url) as db:
                points = db.create_collection("soak", DIM)
                points.upsert(ids, [vector_of(id, 0) for id in ids], [{"version": 0}] * len(ids))
            asyncio.run(soak(server, options.points, options.seconds, observed))
            server.process.kill()
        wrong = wrong_points(Path(folder), options.points, observed.versions)

    errors = {code: count for code, count in observed.outcomes.items() if code not in ALLOWED}
    unanswered = observed.health_seconds.count(float("inf"))
    _, early, _, late = (median(quarter) / 2**20 for quarter in np.array_split(observed.memory, 4))
    print_table(
        ["measure", "value", "target"],
        [
            ["requests that succeeded", f"{observed.outcomes['ok']:,}", ""],
            ["429 or 503", f"{observed.outcomes['busy'] + observed.outcomes['unavailable']:,}", ""],
            ["other errors", str(errors or 0), "0"],
            ["points lost or wrong, after SIGKILL", str(wrong), "0"],
            [
                "memory, last quarter over second",
                f"{late:.0f} / {early:.0f} MiB = {late / early:.2f}×",
                "≤ 1.1×",
            ],
            ["health checks unanswered", f"{unanswered} of {len(observed.health_seconds)}", "0"],
            ["slowest health check, ms", f"{max(observed.health_seconds) * 1000:.0f}", ""],
        ],
    )
    raise SystemExit(bool(errors or wrong or unanswered or not observed.outcomes["ok"]))


if __name__ == "__main__":
    main()
