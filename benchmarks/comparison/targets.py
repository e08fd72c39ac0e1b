"""The project's targets, each beside the figure that a comparison measured for it."""

import math
from collections.abc import Iterator
from itertools import pairwise

from benchmarks.comparison.results import DELTA, GOAL, LOOSE_DELTA, TITLES, Results, Trial
from benchmarks.report import Check

_FLOORS = {
    # The ladder against the scan; proven against the scan, and against HNSW; calibrated against the fastest rival.
    "fashion-784-euclidean": (25, None, 1.7, 1.2),
    "wordnet-384-angular": (8, None, 1.2, 1.2),
    "photos-128-euclidean": (5, None, 0.75, 1.2),
    "fashion-784-hamming": (1.5, None, 1, 1),
    "photos-256-hamming": (None, 1.5, None, 1),
}
_TUNED_RIVALS = ("hnswlib", "faiss-ivfpq", "rabitq-ivf", "symphonyqg", "faiss-binary-hnsw")
_ASKED = (0.9, 0.95, 0.99)
_MILLION = 1_000_000


def checks(results: Results) -> Iterator[Check]:
    """Those whose contenders all ran. A set that is not in the table gets its speed ratios without targets."""
    for part in (_promises, _speeds, _builds, _memory):
        yield from part(results)


def _promises(results: Results) -> Iterator[Check]:
    if proven := results.at("proven"):
        yield Check("proven: recall", proven.recall, at_least=GOAL)
        yield Check("proven: broken share", proven.broken, at_most=DELTA)
    if calibrated := results.at("calibrated"):
        error = math.sqrt(DELTA * (1 - DELTA) / calibrated.queries)
        yield Check("calibrated: recall", calibrated.recall, at_least=GOAL)
        yield Check(
            "calibrated: broken share (δ + 2 standard errors)", calibrated.broken, at_most=DELTA + 2 * error
        )
    asked = {
        goal: trial for goal in _ASKED if (trial := results.at("calibrated", recall=goal, delta=LOOSE_DELTA))
    }
    for goal, trial in asked.items():
        yield Check(f"calibrated: recall when asked for {goal}", trial.recall, at_least=goal)
    for lower, higher in pairwise(asked):
        yield Check(
            f"speed: asked for {lower} / for {higher}", asked[lower].rate / asked[higher].rate, at_least=1
        )


def _speeds(results: Results) -> Iterator[Check]:
    ladder_floor, scan_floor, hnsw_floor, lead_floor = _FLOORS.get(results.name, (None,) * 4)
    proven, calibrated = results.at("proven"), results.at("calibrated")
    scan = results.at("faiss-scan") or results.at("faiss-binary-scan")
    hnsw = _nearest(results, "hnswlib", GOAL) or _nearest(results, "faiss-binary-hnsw", GOAL)
    yield from _ratio("ladder", results.at("proven", method="ladder"), scan, ladder_floor)
    yield from _ratio("proven", proven, scan, scan_floor)
    yield from _ratio("proven", proven, hnsw, hnsw_floor)
    if calibrated:
        rivals = [trial for key in _TUNED_RIVALS if (trial := results.fastest(key, GOAL))]
        leader = max(rivals, key=lambda trial: trial.rate, default=None)
        ours = results.fastest("calibrated", GOAL)
        yield from _ratio(f"calibrated at {GOAL}", ours, leader, lead_floor)
        matched = _nearest(results, "hnswlib", calibrated.recall)
        yield from _ratio(f"calibrated defaults at {calibrated.recall:.4f}", calibrated, matched, 2.5)
    if results.thread_gain:
        yield Check("speed: proven batch, two threads / one", results.thread_gain, at_least=1.7)
    if results.batch_gain:
        yield Check("speed: proven batch on one thread / single calls", results.batch_gain, at_least=1.3)
    if proven:
        best = max(trial.rate for trial in results.of("proven") if "method" in trial.setting)
        yield Check("time: planner / best forced method", best / proven.rate, at_most=1.3)


def _nearest(results: Results, rival: str, recall: float) -> Trial | None:
    """The rival at its fastest for this recall, or, if that is out of its reach, at its highest recall."""
    return results.fastest(rival, recall) or max(
        results.of(rival), key=lambda trial: trial.recall, default=None
    )


def _ratio(what: str, ours: Trial | None, theirs: Trial | None, floor: float | None) -> Iterator[Check]:
    if ours and theirs:
        rival = f"{TITLES[theirs.contender]} at {theirs.recall:.4f}"
        yield Check(f"speed: {what} / {rival}", ours.rate / theirs.rate, at_least=floor)


def _builds(results: Results) -> Iterator[Check]:
    for key, rival, ceiling in (("proven", "hnswlib", 0.2), ("calibrated", "symphonyqg", 1.5)):
        if (ours := results.builds.get(key)) and (theirs := results.builds.get(rival)):
            what = f"build time: {key} / {TITLES[rival]}{' (cached)' * theirs.cached}"
            yield Check(what, ours.seconds / theirs.seconds, at_most=ceiling)


def _memory(results: Results) -> Iterator[Check]:
    if not (proven := results.builds.get("proven")):
        return
    points, vectors = results.points, results.vector_bytes
    yield Check("KiB a point beyond the vectors: the ladder", proven.ladder_bytes / points / 1024, at_most=1)
    yield Check("KiB a point beyond the vectors: everything", (proven.nbytes - vectors) / points / 1024)
    if points >= _MILLION:
        resident, allowed = (proven.resident - vectors) / points / 1024, vectors + 1.2 * 1024 * points
        yield Check("KiB a point beyond the vectors: resident", resident, at_most=1.2)
        yield Check("peak memory / (vectors + 1.2 KiB a point)", proven.peak / allowed, at_most=1.5)
    if calibrated := results.builds.get("calibrated"):
        graph = (calibrated.nbytes - proven.nbytes) / points
        yield Check("bytes a point that the graph adds", graph, at_most=vectors / points + 512)
