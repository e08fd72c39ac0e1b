"""Where each method wins, and how annservice copes with ten times the points and with many small adds."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from annservice import Index
from annservice.core.arrays import Array
from annservice.kernels import warm_up
from benchmarks.datasets import Dataset, load
from benchmarks.measuring import Job, costing, limit_threads, rates
from benchmarks.report import Check, print_checks, print_table, progress

METHODS = ("auto", "exact", "ladder", "tables", "cells")
HARD_DIM, HARD_QUERIES = 64, 200
NEAR_QUERIES = 5000
NEAR_RADIUS = 0.05
"""The radius of a near-duplicate, as a share of the usual distance to the nearest neighbour."""
PLANTED_RADII = (NEAR_RADIUS, 0.2, 0.5)
LONG_BITS = 4096
SMALL_ADD = 100


class Case(NamedTuple):
    """With a `radius` the call is `near`, and otherwise `search`."""

    name: str
    index: Index
    queries: Array
    radius: float | None = None


def job(search: Callable[..., object], queries: Array, seconds: float, **options: object) -> Job:
    return Job(lambda: partial(search, **options), list(queries), seconds)


def optimized(points: Array, metric: str = "l2") -> Index:
    index = Index(points.shape[1], metric)
    index.add(points)
    index.optimize()
    return index


def wait_until_idle() -> None:
    """Until the background merges, which start a second after the last write, have stopped using the CPU."""
    while True:
        before = time.process_time()
        time.sleep(1.5)
        if time.process_time() - before < 0.05:
            return


def hard_cases(count: int, rng: np.random.Generator) -> Iterator[Case]:
    def noise(rows: int) -> Array:
        return rng.standard_normal((rows, HARD_DIM), np.float32)

    total = count + HARD_QUERIES
    uniform = rng.random((total, HARD_DIM), np.float32)
    yield Case("uniform noise", index := optimized(uniform[:count]), uniform[count:])
    yield from planted_cases("uniform noise", index, uniform[:count], uniform[count:], rng)

    giant = noise(total)
    giant[::100] *= 1000
    yield Case("one giant cluster", optimized(giant[:count]), giant[count:])

    clusters = 3 * noise(100)[rng.integers(100, size=total)] + noise(total)
    points, queries = clusters[:count], clusters[count:]
    in_order = Index(HARD_DIM)
    for batch in np.array_split(points[points[:, 0].argsort()], 100):
        in_order.add(batch)
    wait_until_idle()
    yield Case("added in sorted order", in_order, queries)
    yield Case("far queries", optimized(points), 100 * noise(HARD_QUERIES))

    apart = 1000 * noise(20)[rng.integers(20, size=total)] + noise(total)
    yield Case("far clusters", optimized(apart[:count]), apart[count:])

    uneven = clusters * rng.lognormal(size=(total, 1)).astype(np.float32)
    for metric in ("l2", "dot"):
        yield Case(f"uneven norms, {metric}", optimized(uneven[:count], metric), uneven[count:])

    bits = rng.integers(2, size=(count // 5, LONG_BITS), dtype=bool)
    copies = bits[rng.integers(len(bits), size=HARD_QUERIES)]
    index = optimized(bits, "hamming")
    for share in (0.02, 0.2):
        queries = copies ^ (rng.random(copies.shape) < share / 2)
        name = f"{len(bits):,} codes of {LONG_BITS:,} bits, near within {share:.0%} of them"
        yield Case(name, index, queries, share * LONG_BITS)


def planted(points: Array, count: int, radius: float, rng: np.random.Generator) -> Array:
    """Queries that each lie half the radius from a stored point."""
    steps = rng.standard_normal((count, points.shape[1]), np.float32)
    steps *= radius / 2 / np.linalg.norm(steps, axis=1, keepdims=True)
    return points[rng.integers(len(points), size=count)] + steps


def planted_cases(
    name: str, index: Index, points: Array, usual: Array, rng: np.random.Generator
) -> Iterator[Case]:
    nearest = float(np.median(index.search(usual, 1).distances))
    for share in PLANTED_RADII:
        queries = planted(points, HARD_QUERIES, share * nearest, rng)
        yield Case(f"{name}, near within {share} of the usual distance", index, queries, share * nearest)


def real_cases(dataset: Dataset, count: int, rng: np.random.Generator) -> Iterator[Case]:
    points, queries = dataset.train[:count], dataset.test[:HARD_QUERIES]
    yield Case(dataset.name, index := optimized(points), queries)
    yield from planted_cases(dataset.name, index, points, queries, rng)
    yield Case(f"{dataset.name}, queries with shuffled columns", index, rng.permuted(queries, axis=1))


def planner(dataset: Dataset, count: int, seconds: float, rng: np.random.Generator) -> list[Check]:
    rows, checks = [], []
    for name, index, queries, radius in chain(real_cases(dataset, count, rng), hard_cases(count, rng)):
        progress(f"timing every method: {name}")
        call: Any = index.search if radius is None else partial(index.near, radius=radius)
        jobs = [job(call, queries, seconds, method=method) for method in METHODS]
        auto, *forced = speeds = rates(jobs, passes=5, same_queries=True)
        chosen = index.explain(queries[0], **({} if radius is None else {"k": 1, "radius": radius}))["method"]
        rows.append([name, chosen, *(f"{1e6 / speed:,.0f}" for speed in speeds)])
        checks.append(Check(f"time: planner / best forced method, {name}", max(forced) / auto, at_most=1.3))
    print(
        f"Microseconds a query among {count:,} points. Those that are made up have {HARD_DIM} dimensions.\n"
    )
    print_table(["data", "planner's choice", *METHODS], rows)
    return checks


def near_duplicates(dataset: Dataset, seconds: float, rng: np.random.Generator) -> list[Check]:
    radius = NEAR_RADIUS * float(np.median(dataset.true_distances[:, 0]))
    counts, jobs, checks = (len(dataset.train) // 10, len(dataset.train)), [], []
    for count in counts:
        progress(f"building over {count:,} points")
        index = optimized(dataset.train[:count])
        queries = planted(dataset.train[:count], NEAR_QUERIES, radius, rng)
        found = float(np.mean(index.near(queries, radius).ids >= 0))
        checks.append(Check(f"share of near-duplicates found among {count:,}", found, at_least=0.99))
        jobs.append(job(index.near, queries, seconds, radius=radius))
    few, many = speeds = rates(jobs, passes=5, same_queries=True)
    rows = [[f"{count:,}", f"{1e6 / speed:.1f}"] for count, speed in zip(counts, speeds, strict=True)]
    print_table(["points", f"near within {radius:.3g}, µs"], rows)
    return [*checks, Check(f"time: near among {counts[1]:,} / among {counts[0]:,}", few / many, at_most=2.5)]


def small_adds(points: Array, queries: Array, seconds: float) -> list[Check]:
    progress(f"adding {len(points):,} points at once, then {SMALL_ADD} at a time")
    whole, grown = Index(points.shape[1]), Index(points.shape[1])
    with costing() as bulk:
        whole.add(points)
    whole.optimize()
    wait_until_idle()
    with costing() as piecemeal:
        for first in range(0, len(points), SMALL_ADD):
            grown.add(points[first : first + SMALL_ADD])
    jobs = [job(index.search, queries, seconds) for index in (grown, whole)]
    # One pass, since a later one would find the background merges further on.
    (at_once,) = rates(jobs[:1], passes=1)
    wait_until_idle()
    idle, best = rates(jobs, passes=5, same_queries=True)
    print_table(
        ["one add, s", "small adds, s", "queries/s at once", "once idle", "after optimize()"],
        [
            [
                f"{bulk.seconds:.2f}",
                f"{piecemeal.seconds:.2f}",
                *(f"{rate:,.0f}" for rate in (at_once, idle, best)),
            ]
        ],
    )
    return [
        Check(f"time: adds of {SMALL_ADD} / one add", piecemeal.seconds / bulk.seconds, at_most=5),
        Check("speed: straight after the small adds / optimized", at_once / best, at_least=0.5),
        Check("speed: once idle after the small adds / optimized", idle / best, at_least=0.5),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a Euclidean ann-benchmarks file, best of a million points")
    parser.add_argument("--only", choices=["planner", "near", "adds"], help="run one part")
    parser.add_argument(
        "--limit", type=int, metavar="N", help="use only the first N points, for a quick check"
    )
    parser.add_argument("--seconds", type=float, default=0.3, help="the longest timed pass (default: 0.3)")
    options = parser.parse_args()
    dataset = load(options.file, options.limit)
    if dataset.metric != "l2":
        parser.error(f"{options.file} has the metric {dataset.metric}. Pass a Euclidean set.")
    warm_up()
    limit_threads()
    count, rng = min(100_000, len(dataset.train)), np.random.default_rng(0)
    parts = {
        "planner": partial(planner, dataset, count, options.seconds, rng),
        "near": partial(near_duplicates, dataset, options.seconds, rng),
        "adds": partial(small_adds, dataset.train[:count], dataset.test, options.seconds),
    }
    print_checks([check for name, part in parts.items() if options.only in (None, name) for check in part()])


if __name__ == "__main__":
    main()
