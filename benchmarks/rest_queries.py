"""What the REST benchmarks share: their data set, and the score of the answers."""

import argparse
from pathlib import Path

import numpy as np

from annservice import Collection
from benchmarks.datasets import Dataset, score

K = 10
WORDNET = Path.home() / ".cache/ann-data/wordnet-384-angular.hdf5"


def dataset_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("file", nargs="?", type=Path, default=WORDNET, help="an ann-benchmarks HDF5 file")
    parser.add_argument("--points", type=int, help="use only the first so many")
    return parser


def recall_and_broken(collection: Collection, dataset: Dataset) -> tuple[float, float]:
    """One request for each query."""
    ids = np.array([[hit.id for hit in collection.search(query, K).hits] for query in dataset.test])
    return score(dataset, ids, K, collection.info()["settings"]["eps"])
