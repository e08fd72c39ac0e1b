"""`annservice.build` from .npy to a durable collection: its overhead, its scaling, and under a memory cap."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import annservice
from annservice.core.arrays import Array
from annservice.kernels import warm_up
from benchmarks.datasets import Dataset, load
from benchmarks.report import Check, print_checks, progress

_QUERIES = 20


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_memory(dataset: Dataset) -> None:
    index = annservice.Index(dataset.train.shape[1], dataset.metric, seed=0)
    index.add(dataset.train)
    index.optimize()


def durable_seconds(vectors: Array, metric: str, folder: Path) -> float:
    with tempfile.TemporaryDirectory(dir=folder) as own:
        save(Path(own, "points.npy"), vectors, len(vectors))

        def build() -> None:
            with annservice.connect(Path(own, "data")) as db:
                annservice.build(db, "points", Path(own, "points.npy"), metric=metric, seed=0)

        return seconds(build)


def save(path: Path, vectors: Array, rows: int) -> None:
    """Further rows are the same ones with noise. They are synced, so that the build does not pay for that."""
    rng, noise = np.random.default_rng(0), float(vectors[:10_000].std()) / 4
    matrix = np.lib.format.open_memmap(path, "w+", np.float32, (rows, vectors.shape[1]))
    for start in range(0, rows, len(vectors)):
        block = vectors[: rows - start]
        jitter = noise * rng.standard_normal(block.shape, np.float32) if start else 0
        matrix[start : start + len(block)] = block + jitter
    matrix.flush()


def under_cap(dataset: Dataset, cap: int, rows: int, folder: Path) -> list[Check]:
    """RLIMIT_DATA counts all private writable memory, touched or not, and leaves out mapped files."""
    points, queries = folder / "large.npy", folder / "queries.npy"
    save(points, dataset.train, rows)
    np.save(queries, dataset.test[:_QUERIES])

    def run(*arguments: str | Path) -> subprocess.CompletedProcess[bytes]:
        return subprocess.run(
            [sys.executable, "-m", "annservice", *arguments, "--data", folder / "capped", "--json"],
            stdout=subprocess.PIPE,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)),
        )

    built = run("build", "large", points, "--metric", dataset.metric)
    count = 0 if built.returncode else json.loads(built.stdout)["count"]
    answers = [json.loads(line) for line in run("search", "large", queries).stdout.splitlines()]
    answered = sum(len(answer["hits"]) == 10 for answer in answers)
    return [
        Check(
            f"file size / cap of {cap >> 20:,} MiB on private memory", points.stat().st_size / cap, at_least=2
        ),
        Check(f"share of its {rows:,} rows built under the cap", count / rows, at_least=1),
        Check("share of queries answered under the cap", answered / len(np.load(queries)), at_least=1),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", help="an ann-benchmarks file of real vectors, such as photos-128")
    parser.add_argument("--limit", type=int, help="use only so many points, also under the cap")
    parser.add_argument("--cap-mib", type=int, default=768, help="the cap on private memory")
    parser.add_argument("--folder", default=os.curdir, help="a folder on the disk to measure")
    arguments = parser.parse_args()
    dataset = load(arguments.dataset, arguments.limit)
    train, cap = dataset.train, arguments.cap_mib << 20
    warm_up()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        durable_seconds(train[:20_000], dataset.metric, folder)
        progress("building in memory, and from files")
        memory = seconds(lambda: in_memory(dataset))
        whole = durable_seconds(train, dataset.metric, folder)
        tenth = durable_seconds(train[: len(train) // 10], dataset.metric, folder)
        progress("building under the cap")
        capped = under_cap(dataset, cap, arguments.limit or -(-2 * cap // train[0].nbytes), folder)
    print_checks(
        [
            Check(f"seconds to build {dataset.name} in memory", memory),
            Check("seconds to build it from .npy to a data folder", whole),
            Check("seconds to build a tenth of it so", tenth),
            Check("durable / in memory", whole / memory, at_most=1.5),
            Check("ten times the rows / a tenth", whole / tenth, at_most=13),
            *capped,
        ]
    )


if __name__ == "__main__":
    main()
