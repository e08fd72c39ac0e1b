"""What filters and ids cost: filtered against unfiltered search, and a collection against a bare index."""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import annservice
from annservice.kernels import warm_up
from annservice.model.records import Batch
from benchmarks.datasets import Dataset, load
from benchmarks.measuring import Job, rates
from benchmarks.report import print_table

K, EPS, DELTA = 10, 0.05, 0.01
SHARES = (0.001, 0.01, 0.1, 0.5)
SECONDS_A_PASS = 1.0


def seconds_each(*searches: Callable[[int], object], queries: int) -> list[float]:
    """The mean time of each search, which is called with the number of a query."""
    jobs = [Job(lambda search=search: search, range(queries), SECONDS_A_PASS) for search in searches]
    return [1 / rate for rate in rates(jobs, same_queries=True)]


def filter_row(collection: annservice.Collection, queries: np.ndarray, share: float) -> list[str]:
    """Every query has a filter of its own: a window on a uniform number that has nothing to do with the vector."""
    starts = np.random.default_rng(1).uniform(0, 1 - share, len(queries)).tolist()

    def filtered(query: int, **options: Any) -> annservice.Answer:
        window = {"u": {"$gte": starts[query], "$lt": starts[query] + share}}
        return collection.search(queries[query], K, filter=window, with_payload=False, **options)

    def distances(query: int, **options: Any) -> np.ndarray:
        return np.array([hit.distance for hit in filtered(query, **options).hits])

    broken = 0
    for query in range(len(queries)):
        found, truth = distances(query), distances(query, method="exact")
        broken += len(found) != len(truth) or bool((found > truth + EPS * np.abs(truth)).any())
    plain, narrowed = seconds_each(
        lambda query: collection.search(queries[query], K, with_payload=False), filtered, queries=len(queries)
    )
    times = [f"{seconds * 1e6:,.0f}" for seconds in (plain, narrowed)]
    return [
        f"{share:.1%}",
        *times,
        f"{narrowed / plain:.2f}×",
        "≤ 3×",
        f"{broken / len(queries):.3f}",
        f"≤ {DELTA}",
    ]


def overhead_row(db: annservice.Database, dataset: Dataset, queries: np.ndarray) -> list[str]:
    """One seed and one order of rows give both sides the same segment."""
    train = dataset.train
    index = annservice.Index(train.shape[1], dataset.metric, seed=0)
    index.add(train)
    index.optimize()
    collection = db.collection("points")
    bare, full, with_payload = seconds_each(
        lambda query: index.search(queries[query], K),
        lambda query: collection.search(queries[query], K, with_payload=False),
        lambda query: collection.search(queries[query], K),
        queries=len(queries),
    )
    return [
        f"{len(train):,}",
        *(f"{t * 1e6:,.0f}" for t in (bare, full, full - bare)),
        "≤ 50",
        f"{with_payload * 1e6:,.0f}",
    ]


def run(dataset: Dataset, queries: np.ndarray, folder: Path) -> None:
    train = dataset.train
    payloads: Sequence[Any] = [{"u": u} for u in np.random.default_rng(0).random(len(train)).tolist()]
    # The audit's exact searches would run beside the timed ones.
    settings = {"dim": train.shape[1], "metric": dataset.metric, "seed": 0, "audit_share": 0}
    with annservice.connect(folder) as db:
        db.import_batches("points", [Batch(train, None, payloads)], settings)
        print_table(
            ["Matching", "Unfiltered µs", "Filtered µs", "Ratio", "Target", "Broken share", "Target"],
            [filter_row(db.collection("points"), queries, share) for share in SHARES],
        )
        print_table(
            ["Points", "Index.search µs", "Collection.search µs", "More", "Target", "With payloads µs"],
            [overhead_row(db, dataset, queries)],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path, help="an ann-benchmarks HDF5 file")
    parser.add_argument("--points", type=int, help="use only so many")
    parser.add_argument("--queries", type=int, default=1000)
    arguments = parser.parse_args()
    dataset = load(arguments.dataset, arguments.points)
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        run(dataset, dataset.test[: arguments.queries], Path(folder))


if __name__ == "__main__":
    main()
