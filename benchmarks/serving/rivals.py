"""Whole services under the same load, and the Python clients beside a bare loop of httpx."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import httpx
import orjson

import annservice
from benchmarks.datasets import Dataset
from benchmarks.measuring import Job, rates
from benchmarks.report import Check, print_checks, print_table, progress
from benchmarks.serving import contenders
from benchmarks.serving.contenders import Contender
from benchmarks.serving.load import cpu_seconds, memory_mib
from benchmarks.serving.workload import K, encode

CONTENDERS: dict[str, Callable[..., Any]] = {
    "bare": contenders.bare,
    "calibrated": contenders.calibrated,
    "proven": contenders.proven,
    "workers": lambda dataset, folder: contenders.proven(dataset, folder, "--workers", "2"),
    "chroma": contenders.chroma,
    "pgvector": contenders.pgvector,
}


class Figures(NamedTuple):
    rate: float
    cpu_us: float
    p99_ms: float
    memory_mib: float
    server_cores: float
    generator_cores: float


def compare(
    dataset: Dataset, cache: Path, only: Sequence[str], connections: int, seconds: int, passes: int
) -> None:
    with ExitStack() as servers:
        running: list[Contender] = []
        for name in only:
            (cache / name).mkdir(parents=True, exist_ok=True)
            running += servers.enter_context(CONTENDERS[name](dataset, cache / name))
        progress("searching")
        rounds = [[_measure(each, connections, seconds) for each in running] for _ in range(passes)]
        figures = {
            each.name.partition(", ef")[0]: Figures(*map(median, zip(*runs, strict=True)))
            for each, *runs in zip(running, *rounds, strict=True)
        }
        urls = {each.name: each.url for each in running}
        clients = (
            _clients(dataset, urls["bare server"], urls["calibrated"])
            if {"bare", "calibrated"} <= {*only}
            else []
        )
    print_table(
        [
            dataset.name,
            "recall",
            "searches a second",
            "CPU µs a search",
            "p99 ms",
            "memory MiB",
            "server's cores",
            "generator's cores",
            "load s",
        ],
        [
            [
                each.name,
                f"{each.recall:.4f}",
                *(f"{x:,.{2 * (x < 20)}f}" for x in (*found, each.load_seconds)),
            ]
            for each, found in zip(running, figures.values(), strict=True)
        ],
    )
    targets: list[tuple[str, str, str, dict[str, float]]] = [
        ("cpu_us", "calibrated", "bare server", {"at_most": 1.6}),
        ("rate", "calibrated", "Chroma", {"at_least": 10}),
        ("rate", "proven", "Chroma", {"at_least": 6}),
        ("rate", "calibrated, 10% filter", "calibrated", {"at_least": 0.4}),
        ("rate", "calibrated, Qdrant's API", "calibrated", {"at_least": 0.7}),
        ("rate", "proven --workers 2", "proven", {"at_least": 1.5}),
    ]
    checks = [
        Check(f"{what}: {a} to {b}", getattr(figures[a], what) / getattr(figures[b], what), **target)
        for what, a, b, target in targets
        if a in figures and b in figures
    ]
    print_checks(checks + clients)


def _measure(contender: Contender, connections: int, seconds: int) -> Figures:
    before, generator_before = cpu_seconds(contender.pid), sum(os.times()[2:4])
    load = contender.run(connections, seconds)
    time.sleep(0.2)  # A server's processes end with their connections, and only then count for their parent.
    cpu, generator = cpu_seconds(contender.pid) - before, sum(os.times()[2:4]) - generator_before
    cores = cpu / load.seconds, generator / load.seconds
    return Figures(load.rate, cpu / load.searches * 1e6, load.p99_ms, memory_mib(contender.pid), *cores)


def _clients(dataset: Dataset, bare_url: str, url: str) -> list[Check]:
    """One search after another. The bare loops send JSON numbers, and parse the answer with orjson."""
    with asyncio.Runner() as runner, httpx.Client() as http, annservice.connect(url) as db:
        async_http, async_db = httpx.AsyncClient(), annservice.connect_async(url)
        points, async_points = db.collection("points"), runner.run(async_db.collection("points"))

        async def async_bare(query: Any) -> object:
            return orjson.loads((await async_http.post(bare_url, content=encode(vector=query, k=K))).content)

        def on_loop(search: Callable[[Any], Awaitable[object]]) -> Callable[[Any], object]:
            return lambda query: runner.get_loop().run_until_complete(search(query))

        searches = [
            lambda query: orjson.loads(http.post(bare_url, content=encode(vector=query, k=K)).content),
            points.search,
            on_loop(async_bare),
            on_loop(async_points.search),
        ]
        found = rates([Job(lambda each=each: each, dataset.test, 1) for each in searches], same_queries=True)
        runner.run(async_http.aclose())
        runner.run(async_db.close())
    return [
        Check("the client's searches a second", found[1]),
        Check("the client to a bare httpx loop", found[1] / found[0], at_least=0.85),
        Check("the async client to a bare httpx loop", found[3] / found[2], at_least=0.85),
    ]
