"""What durability costs: opening against building, the rate of synced writes, and space after rewrites."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import annservice
from annservice.core.arrays import row_slices
from annservice.kernels import warm_up
from annservice.model.records import Batch
from benchmarks.datasets import Dataset, load
from benchmarks.report import print_table

BATCH = 1000
REWRITES = 20


def open_row(dataset: Dataset, folder: Path) -> list[str]:
    """Opening verifies every checksum. The files are in the page cache, as after a restart of the process."""
    train = dataset.train
    started = time.perf_counter()
    with annservice.connect(folder) as db:
        batches = (Batch(train[rows]) for rows in row_slices(len(train), train[0].nbytes))
        db.import_batches("c", batches, {"dim": train.shape[1], "metric": dataset.metric, "seed": 0})
    built = time.perf_counter()
    with annservice.connect(folder) as db:
        db.collection("c").search(dataset.test[0])
        build, opening = built - started, time.perf_counter() - built
    figures = f"{opening:.2f} s against {build:.1f} s"
    return [
        f"Open and answer, against the build of {len(train):,}",
        figures,
        f"{opening / build:.3f}",
        "≤ 0.1",
    ]


def write_all(collection: annservice.Collection, vectors: np.ndarray) -> None:
    for start in range(0, len(vectors), BATCH):
        ids = range(start, min(start + BATCH, len(vectors)))
        collection.upsert(ids, vectors[start : ids.stop], [{"n": id, "title": f"point {id}"} for id in ids])


def settled_size(collection: annservice.Collection, folder: Path) -> int:
    while collection.info()["index"]["state"] != "ready":
        time.sleep(0.1)
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def write_row(points: int, folder: Path) -> list[str]:
    vectors = np.random.default_rng(0).standard_normal((points, 384), np.float32)
    with annservice.connect(folder) as db:
        collection = db.create_collection("c", dim=384, seed=0)
        started = time.perf_counter()
        write_all(collection, vectors)
        rate = points / (time.perf_counter() - started)
    return [f"Synced upserts of {points:,} × 384, {BATCH:,} a batch", f"{rate:,.0f} points a second", "", ""]


def rewrite_row(dataset: Dataset, points: int, folder: Path) -> list[str]:
    """Nothing calls `optimize`: the space comes back by itself."""
    train = dataset.train[:points]
    with annservice.connect(folder) as db:
        collection = db.create_collection("c", train.shape[1], dataset.metric, seed=0)
        write_all(collection, train)
        first = settled_size(collection, folder)
        for _ in range(REWRITES):
            write_all(collection, train)
        last = settled_size(collection, folder)
    figures = f"{last / 2**20:.1f} MiB against {first / 2**20:.1f} MiB"
    return [f"Folder after {REWRITES} rewrites of {len(train):,}", figures, f"{last / first:.2f}", "≤ 2"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path, help="an ann-benchmarks HDF5 file")
    parser.add_argument("--points", type=int, help="the most that any part uses")
    arguments = parser.parse_args()
    dataset, points = load(arguments.dataset, arguments.points), arguments.points or sys.maxsize
    warm_up()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [
            open_row(dataset, folder / "open"),
            write_row(min(points, 100_000), folder / "write"),
            rewrite_row(dataset, min(points, 20_000), folder / "rewrite"),
        ]
    print_table(["Measure", "Figures", "Ratio", "Target"], rows)


if __name__ == "__main__":
    main()
