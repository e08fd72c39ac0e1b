"""Compare annservice with its rivals on ann-benchmarks files: recall, broken share, speed, build time, memory."""

import argparse
import platform
from importlib.metadata import version
from pathlib import Path

from annservice.kernels import warm_up
from benchmarks.comparison.contenders import Calibrated, Proven
from benchmarks.comparison.contest import Contest
from benchmarks.comparison.rivals import RIVALS
from benchmarks.comparison.tables import print_results
from benchmarks.datasets import load
from benchmarks.measuring import limit_threads
from benchmarks.report import progress

CONTENDERS = {kind.key: kind for kind in (Proven, Calibrated, *RIVALS)}
PACKAGES = ("annservice", "numpy", "numba", "faiss-cpu", "hnswlib", "rabitqlib")


def machine() -> str:
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    return f"{processor}; Python {platform.python_version()}, {versions}."


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE.hdf5")
    add("--only", type=lambda names: names.split(","), metavar="A,B", help=f"of: {', '.join(CONTENDERS)}")
    add(
        "--cache",
        type=Path,
        metavar="DIR",
        help="keep the rivals' indexes here, and reuse those that it holds",
    )
    add("--limit", type=int, metavar="N", help="use only the first N points, for a quick check")
    add("--brief", action="store_true", help="measure only recall 0.99 at k = 10, and the defaults")
    add("--seconds", type=float, default=1.0, help="the longest timed pass over the queries (default: 1)")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("build/results"),
        metavar="DIR",
        help="for one JSON file a set",
    )
    options = parser.parse_args()
    if unknown := [name for name in options.only or () if name not in CONTENDERS]:
        parser.error(f"there is no contender {unknown[0]!r}. Choose from: {', '.join(CONTENDERS)}.")
    if missing := [file for file in options.files if not file.is_file()]:
        parser.error(f"there is no file {missing[0]}.")
    return options


def compare(file: Path, options: argparse.Namespace) -> None:
    dataset = load(file, options.limit)
    kinds = [
        kind
        for key, kind in CONTENDERS.items()
        if key in (options.only or CONTENDERS) and kind.suits(dataset)
    ]
    if not kinds:
        progress(f"{dataset.name}: skipped, since no chosen contender takes its metric")
        return
    contest = Contest(dataset, machine(), options.cache, options.seconds, options.brief)
    for kind in kinds:
        contest.enter(kind)
    contest.time_searches()
    path = options.output / f"{dataset.name}.json"
    contest.results.save(path)
    progress(f"{dataset.name}: saved {path}")
    print_results(contest.results)


def main() -> None:
    options = parse_options()
    progress("loading the kernels")
    warm_up()
    limit_threads()
    for file in options.files:
        compare(file, options)


if __name__ == "__main__":
    main()
