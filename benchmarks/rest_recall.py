"""A whole data set in and out over REST, with default settings."""

import tempfile
import time
from pathlib import Path

import annservice
from benchmarks.datasets import load
from benchmarks.report import print_table
from benchmarks.rest_queries import dataset_parser, recall_and_broken
from tests.servers import running_server


def main() -> None:
    options = dataset_parser(__doc__).parse_args()
    dataset = load(options.file, options.points)
    count, dim = dataset.train.shape
    rows = []
    with (
        tempfile.TemporaryDirectory() as folder,
        running_server(Path(folder)) as server,
        annservice.connect(server.url) as db,
    ):
        collection = db.create_collection("points", dim, dataset.metric)
        delta = collection.info()["settings"]["delta"]
        stages = {
            "inserted": lambda: collection.upsert(range(count), dataset.train),
            "optimized": collection.optimize,
        }
        for stage, reach in stages.items():
            started = time.perf_counter()
            reach()
            reached = time.perf_counter()
            recall, broken = recall_and_broken(collection, dataset)
            rate = len(dataset.test) / (time.perf_counter() - reached)
            seconds, stored = f"{reached - started:.1f}", f"{collection.count():,}"
            rows.append([stage, seconds, stored, f"{rate:,.0f}", f"{recall:.4f}", f"{broken:.4f}"])
    print(f"{dataset.name}: {len(dataset.test):,} queries, one after another, from the Python client\n")
    print_table(["stage", "seconds", "points", "queries/s", "recall (≥ 0.99)", f"broken (≤ {delta})"], rows)


if __name__ == "__main__":
    main()
