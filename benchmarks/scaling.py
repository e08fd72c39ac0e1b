"""How annservice copes with data that defeats cells, with ten times the points, and with many small adds."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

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
SMALL_ADD = 100


def job(search: Callable[..., object], queries: Array, seconds: float, **options: object) -> Job:
    return Job(lambda: partial(search, **options), list(queries), seconds)


def optimized(points: Array) -> Index:
    index = Index(points.shape[1])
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


def hard_cases(count: int, rng: np.random.Generator) -> Iterator[tuple[str, Index, Array]]:
    def noise(rows: int) -> Array:
        return rng.standard_normal((rows, HARD_DIM), np.float32)

    total = count + HARD_QUERIES
    uniform = rng.random((total, HARD_DIM), np.float32)
    yield "uniform noise", optimized(uniform[:count]), uniform[count:]

    giant = noise(total)
    giant[::100] *= 1000
    yield "one giant cluster", optimized(giant[:count]), giant[count:]

    clusters = 3 * noise(100)[rng.integers(100, size=total)] + noise(total)
    points, queries = clusters[:count], clusters[count:]
    in_order = Index(HARD_DIM)
    for batch in np.array_split(points[points[:, 0].argsort()], 100):
        in_order.add(batch)
    wait_until_idle()
    yield "added in sorted order", in_order, queries
    yield "far queries", optimized(points), 100 * noise(HARD_QUERIES)


def planner(count: int, seconds: float, rng: np.random.Generator) -> list[Check]:
    rows, checks = [], []
    for name, index, queries in hard_cases(count, rng):
        progress(f"timing every method: {name}")
        jobs = [job(index.search, queries, seconds, method=method) for method in METHODS]
        auto, *forced = speeds = rates(jobs, passes=5, same_queries=True)
        rows.append([name, index.explain(queries[0])["method"], *(f"{speed:,.0f}" for speed in speeds)])
        checks.append(Check(f"time: planner / best forced method, {name}", max(forced) / auto, at_most=1.3))
    print(f"Queries a second among {count:,} points of {HARD_DIM} dimensions.\n")
    print_table(["data", "planner's choice", *METHODS], rows)
    return checks


def near_duplicates(dataset: Dataset, seconds: float, rng: np.random.Generator) -> list[Check]:
    """Each query lies half the radius from a stored point."""
    radius = NEAR_RADIUS * float(np.median(dataset.true_distances[:, 0]))
    counts, jobs, checks = (len(dataset.train) // 10, len(dataset.train)), [], []
    for count in counts:
        progress(f"building over {count:,} points")
        index = optimized(dataset.train[:count])
        steps = rng.standard_normal((NEAR_QUERIES, index.dim), np.float32)
        steps *= radius / 2 / np.linalg.norm(steps, axis=1, keepdims=True)
        queries = dataset.train[rng.integers(count, size=NEAR_QUERIES)] + steps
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
        "planner": partial(planner, count, options.seconds, rng),
        "near": partial(near_duplicates, dataset, options.seconds, rng),
        "adds": partial(small_adds, dataset.train[:count], dataset.test, options.seconds),
    }
    print_checks([check for name, part in parts.items() if options.only in (None, name) for check in part()])


if __name__ == "__main__":
    main()
