"""Where each method wins, and whether the planner picks it: on real sets, and on data that is made to be hard."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from annservice import Index
from annservice.core.arrays import Array
from benchmarks.datasets import Dataset, unit_rows
from benchmarks.measuring import Job, rates
from benchmarks.report import Check, print_table, progress

METHODS = ("auto", "exact", "ladder", "tables", "cells")
HARD_DIM, QUERIES = 64, 200
NEAR_RADIUS = 0.05
"""The radius of a near-duplicate, as a share of the usual distance to the nearest neighbour."""
PLANTED_RADII = (NEAR_RADIUS, 0.2, 0.5)
WIDE_DIM, FAMILY = 4096, 20
SPARSE_SHARE = 0.015
LOOSE_DELTA = 0.5
_OUTCLASSED = 3
"""A method that one short pass shows to be so many times slower than another is not timed again."""


class Case(NamedTuple):
    """With a `radius` the call is `near`, and otherwise `search`."""

    data: str
    asked: str
    index: Index
    queries: Array
    radius: float | None = None


def job(search: Callable[..., object], queries: Array, seconds: float, **options: object) -> Job:
    return Job(lambda: partial(search, **options), list(queries), seconds)


def optimized(points: Array, metric: str = "l2", **settings: Any) -> Index:
    index = Index(points.shape[1], metric, **settings)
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


def planted(points: Array, count: int, radius: float, rng: np.random.Generator, metric: str = "l2") -> Array:
    """Queries that each lie about half the radius from a stored point."""
    copies = points[rng.integers(len(points), size=count)]
    if metric == "hamming":
        return copies ^ (rng.random(copies.shape) < radius / 2 / points.shape[1])
    steps = unit_rows(rng.standard_normal(copies.shape, np.float32))
    return (
        unit_rows(copies) + steps * (radius / 2) ** 0.5 if metric == "cosine" else copies + steps * radius / 2
    )


def _usual_and_planted(
    name: str, points: Array, queries: Array, metric: str, rng: np.random.Generator
) -> list[Case]:
    index = optimized(points, metric)
    nearest = float(np.median(index.search(queries, 1).distances))
    cases = [Case(name, "ten nearest", index, queries)]
    for share in PLANTED_RADII:
        # A cosine distance grows as the square of the angle.
        radius = nearest * share ** (2 if metric == "cosine" else 1)
        cases.append(
            Case(name, f"near, {share}", index, planted(points, QUERIES, radius, rng, metric), radius)
        )
    return cases


def real_cases(dataset: Dataset, rng: np.random.Generator) -> Iterator[Case]:
    queries = dataset.test[:QUERIES]
    yield from (cases := _usual_and_planted(dataset.name, dataset.train, queries, dataset.metric, rng))
    yield cases[0]._replace(asked="shuffled columns", queries=rng.permuted(queries, axis=1))


def _held_out(name: str, rows: Array, metric: str = "l2") -> Case:
    return Case(name, "ten nearest", optimized(rows[QUERIES:], metric), rows[:QUERIES])


def hard_cases(count: int, rng: np.random.Generator) -> Iterator[Case]:
    def noise(rows: int) -> Array:
        return rng.standard_normal((rows, HARD_DIM), np.float32)

    total = count + QUERIES
    uniform = rng.random((total, HARD_DIM), np.float32)
    yield from _usual_and_planted("uniform noise", uniform[QUERIES:], uniform[:QUERIES], "l2", rng)

    giant = noise(total)
    giant[::100] *= 1000
    yield _held_out("one giant cluster", giant)

    clusters = 3 * noise(100)[rng.integers(100, size=total)] + noise(total)
    points, in_order = clusters[QUERIES:], Index(HARD_DIM)
    for batch in np.array_split(points[points[:, 0].argsort()], 100):
        in_order.add(batch)
    wait_until_idle()
    yield Case("clusters, added in sorted order", "ten nearest", in_order, clusters[:QUERIES])
    yield Case("clusters", "far queries", optimized(points), 100 * noise(QUERIES))
    yield _held_out("far clusters", 1000 * noise(20)[rng.integers(20, size=total)] + noise(total))

    uneven = clusters * rng.lognormal(size=(total, 1)).astype(np.float32)
    for metric in ("l2", "dot"):
        yield _held_out(f"uneven norms, {metric}", uneven, metric)


def wide_cases(count: int, rng: np.random.Generator) -> Iterator[Case]:
    """Small families of similar points, which are too many for the cells to follow."""
    shape = count + QUERIES, WIDE_DIM
    parents = rng.integers(1 + count // FAMILY, size=shape[0])

    def draw(rows: int, share: float) -> Array:
        return rng.random((rows, WIDE_DIM), np.float32) < share

    ancestors = rng.standard_normal((1 + count // FAMILY, WIDE_DIM), np.float32)
    yield _held_out(f"{WIDE_DIM:,} floats", ancestors[parents] + rng.standard_normal(shape, np.float32) / 2)
    for name, share in ("half", 0.5), (f"{SPARSE_SHARE:.1%}", SPARSE_SHARE):
        bits = draw(len(ancestors), share)[parents] ^ draw(shape[0], share / 5)
        yield _held_out(f"{WIDE_DIM:,} bits, {name} of them set", bits, "hamming")


def _speeds(case: Case, seconds: float) -> list[float]:
    call: Any = case.index.search if case.radius is None else partial(case.index.near, radius=case.radius)
    speeds = np.array(rates([job(call, case.queries, seconds / 4, method=m) for m in METHODS], passes=1))
    close = np.union1d([0], np.flatnonzero(speeds * _OUTCLASSED > speeds.max()))
    jobs = [job(call, case.queries, seconds, method=METHODS[place]) for place in close]
    speeds[close] = rates(jobs, passes=5, same_queries=True)
    return speeds.tolist()


def race_methods(cases: Iterable[Case], seconds: float) -> list[Check]:
    rows, ratios = [], {}
    for case in cases:
        progress(f"timing every method: {(name := f'{case.data}, {case.asked}')}")
        auto, *forced = speeds = _speeds(case, seconds)
        ratios[name] = max(forced) / auto
        limits: dict[str, Any] = {} if case.radius is None else {"k": 1, "radius": case.radius}
        chosen = case.index.explain(case.queries[0], **limits)["method"]
        times = [f"{1e6 / speed:,.0f}" for speed in speeds]
        rows.append([case.data, f"{len(case.index):,}", case.asked, chosen, *times, f"{ratios[name]:.2f}"])
    print("Microseconds a query. The radius of `near` is a share of the usual distance to the nearest point.")
    print("Where the tables cannot reach, their time is that of the method which runs in their place.\n")
    print_table(["data", "points", "queries", "choice", *METHODS, "auto / best"], rows)
    worst = max(ratios, key=ratios.__getitem__)
    return [
        Check(f"time: planner / best forced method, at its worst ({worst})", ratios[worst], at_most=1.3),
        Check(f"cases above 1.3, of {len(ratios)}", sum(ratio > 1.3 for ratio in ratios.values()), at_most=0),
    ]


def race_guarantees(
    datasets: Iterable[Dataset], count: int, seconds: float, rng: np.random.Generator
) -> list[Check]:
    """After a recalibration on queries unlike the points, a calibrated search must not be slower than the proof."""
    rows, ratios = [], []
    for dataset in datasets:
        progress(f"calibrating {dataset.name}")
        index, usual = optimized(dataset.train[:count], dataset.metric, guarantee="calibrated"), dataset.test
        unlike = {
            "two queries mixed": np.where(rng.random(usual.shape) < 0.5, usual, np.roll(usual, 1, axis=0)),
            "shuffled columns": rng.permuted(usual, axis=1),
        }
        for name, queries in unlike.items():
            timed, audited = np.split(queries, [min(QUERIES, len(queries) // 2)])
            index.audit(audited, delta=LOOSE_DELTA, recalibrate=True)
            report = index.explain(timed[0], delta=LOOSE_DELTA)
            jobs = [
                job(index.search, timed, seconds, delta=LOOSE_DELTA, guarantee=guarantee)
                for guarantee in ("calibrated", "proven")
            ]
            asked, proven = speeds = rates(jobs, passes=5, same_queries=True)
            ratios.append(proven / asked)
            times = [f"{1e6 / speed:,.0f}" for speed in speeds]
            rows.append([dataset.name, name, f"{report['guarantee']} {report['method']}", *times])
    print(f"Microseconds a query among at most {count:,} points, recalibrated, with δ = {LOOSE_DELTA}.\n")
    print_table(["data", "queries", "choice", "calibrated", "proven"], rows)
    return [Check("time: calibrated / proven, at its worst (a tenth is for noise)", max(ratios), at_most=1.1)]
