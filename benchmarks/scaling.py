"""Where each method wins, and how annservice copes with ten times the points and with many small adds."""

import argparse
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from annservice import Index
from annservice.core.arrays import Array
from annservice.kernels import warm_up
from benchmarks import planning
from benchmarks.datasets import Dataset, load
from benchmarks.measuring import costing, limit_threads, rates
from benchmarks.planning import NEAR_RADIUS, job, optimized, planted, wait_until_idle
from benchmarks.report import Check, print_checks, print_table, progress

POINTS = 100_000
"""Of the data that is made up, of a calibrated index, and of the small adds."""
NEAR_QUERIES = 5000
SMALL_ADD = 100


def planner(datasets: list[Dataset], count: int, seconds: float, rng: np.random.Generator) -> list[Check]:
    real = (planning.real_cases(dataset, rng) for dataset in datasets)
    cases = chain(*real, planning.hard_cases(count, rng), planning.wide_cases(count // 5, rng))
    return planning.race_methods(cases, seconds) + planning.race_guarantees(datasets, count, seconds, rng)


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
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        help="ann-benchmarks files; near and adds use the largest Euclidean one",
    )
    parser.add_argument("--only", choices=["planner", "near", "adds"], help="run one part")
    parser.add_argument(
        "--limit", type=int, metavar="N", help="use only the first N points, for a quick check"
    )
    parser.add_argument("--seconds", type=float, default=0.2, help="the longest timed pass (default: 0.2)")
    options = parser.parse_args()
    datasets = [load(file, options.limit) for file in options.files]
    dataset = max(datasets, key=lambda each: (each.metric == "l2", len(each.train)))
    if dataset.metric != "l2" and options.only != "planner":
        parser.error("none of the sets is Euclidean. Add one, or pass --only planner.")
    warm_up()
    limit_threads()
    count, rng = options.limit or POINTS, np.random.default_rng(0)
    parts = {
        "planner": partial(planner, datasets, count, options.seconds, rng),
        "near": partial(near_duplicates, dataset, options.seconds, rng),
        "adds": partial(small_adds, dataset.train[:count], dataset.test, options.seconds),
    }
    print_checks([check for name, part in parts.items() if options.only in (None, name) for check in part()])


if __name__ == "__main__":
    main()
