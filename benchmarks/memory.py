"""Memory and disk reads, on Linux. These are counts, so the machine need not be idle.

reads      what an `on_disk` collection reads from a cold page cache
bounded    builds and searches far more vectors than the process may hold
resident   the resident memory of a reopened collection, against hnswlib's
"""

import argparse
import multiprocessing
import os
import resource
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil

import annservice
from annservice.core.arrays import Array, row_slices, squared_norms
from annservice.model.records import Batch
from benchmarks.report import Check, print_checks, progress

T = TypeVar("T")
K, EPS, DELTA = 10, 0.05, 0.01
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
_COLDEST = 100
_LATENT, _QUERIES = 24, 100
_LINKS = 16


def in_new_process(work: Callable[..., T], *arguments: object) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def build(folder: Path, batches: Iterator[Batch], **settings: Any) -> None:
    with annservice.connect(folder) as db:
        db.import_batches("c", batches, {"seed": 0, **settings})
        db.collection("c").optimize()


def in_batches(points: Array, payload: dict[str, str] | None = None) -> Iterator[Batch]:
    for rows in row_slices(len(points), points[0].nbytes):
        yield Batch(points[rows], payloads=payload and [payload] * len(points[rows]))


def evict(folder: Path) -> None:
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _search_counting_reads(folder: Path, queries: Array) -> tuple[list[int], list[list[Any]]]:
    """After each query, the bytes that the process has had read from any disk since it began."""
    process, totals, ids = psutil.Process(), [], []
    with annservice.connect(folder) as db:
        for query in queries:
            ids.append([hit.id for hit in db.collection("c").search(query, K).hits])
            totals.append(process.io_counters().read_bytes)
    return totals, ids


def reads(arguments: argparse.Namespace, folder: Path) -> list[Check]:
    from benchmarks.datasets import load, score

    dataset = load(arguments.dataset, arguments.limit)
    train = dataset.train
    batches = in_batches(train, {"text": "word " * 60})
    build(folder, batches, dim=train.shape[1], metric=dataset.metric, on_disk=True)
    evict(folder)
    totals, ids = in_new_process(_search_counting_reads, folder, dataset.test)
    later, (recall, broken) = np.diff(totals) / KIB, score(dataset, np.array(ids), K, EPS)
    return [
        Check("MiB read to open and answer one query", totals[0] / MIB),
        Check("the same / the size of the vectors", totals[0] / train.nbytes, at_most=0.25),
        Check(f"mean KiB read by the next {_COLDEST} queries, payloads included", later[:_COLDEST].mean()),
        Check(f"most KiB read by any of {len(later):,} later queries", later.max(), at_most=320),
        Check("recall", recall),
        Check("broken share", broken, at_most=DELTA),
    ]


def _status() -> dict[str, int]:
    lines = (line.split() for line in Path("/proc/self/status").read_text().splitlines())
    return {words[0].rstrip(":"): int(words[1]) * KIB for words in lines if words[-1] == "kB"}


def _build_and_search_capped(folder: Path, rows: int, dim: int, cap: int) -> list[Check]:
    """RLIMIT_DATA counts all private writable memory, touched or not, and leaves out mapped files."""
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    own, finished = [0], threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            status = _status()
            own[0] = max(own[0], status["RssAnon"] + status["RssShmem"])

    threading.Thread(target=watch, daemon=True).start()
    rng = np.random.default_rng(0)
    # The rows of the basis are orthonormal, so true distances can be found in the few latent dimensions.
    basis = np.linalg.qr(rng.normal(size=(dim, _LATENT)))[0].T.astype(np.float32)
    queries, truth = rng.standard_normal((_QUERIES, _LATENT), np.float32), np.full((_QUERIES, K), np.inf)

    def batches() -> Iterator[Batch]:
        for some in row_slices(rows, 4 * dim):
            points = rng.standard_normal((some.stop - some.start, _LATENT), np.float32)
            squares = squared_norms(queries)[:, None] + squared_norms(points) - 2 * queries @ points.T
            truth[:] = np.sort(np.hstack([truth, np.sqrt(squares)]), axis=1)[:, :K]
            yield Batch(points @ basis)

    build(folder, batches(), dim=dim, on_disk=True)
    with annservice.connect(folder) as db:
        collection = db.collection("c")
        found = np.array([[hit.distance for hit in collection.search(q, K).hits] for q in queries @ basis])
        count = collection.count()
    finished.set()
    return [
        Check("GiB of vectors stored", count * dim * 4 / GIB, at_least=rows * dim * 4 / GIB),
        Check("peak MiB of the process's own memory", own[0] / MIB, at_most=cap / MIB),
        Check("peak MiB resident, with the mapped files that the system may evict", _status()["VmHWM"] / MIB),
        Check("recall", np.mean(found <= truth[:, -1:] * (1 + 1e-4))),
        Check("broken share", np.mean((found > truth * (1 + EPS)).any(axis=1)), at_most=DELTA),
    ]


def bounded(arguments: argparse.Namespace, folder: Path) -> list[Check]:
    rows = -(-int(arguments.gib * GIB) // (4 * arguments.dim))
    return in_new_process(_build_and_search_capped, folder, rows, arguments.dim, arguments.cap_mib * MIB)


def _our_memory(folder: Path, queries: Array) -> tuple[int, int]:
    """Resident bytes with the code loaded, and after the searches."""
    from annservice.kernels.dense.searcher import compiled_run

    compiled_run()
    with annservice.connect(folder) as db:
        before, collection = _status()["VmRSS"], db.collection("c")
        for query in queries:
            collection.search(query, K)
        return before, _status()["VmRSS"]


def _hnswlib_memory(path: Path, space: str, queries: Array) -> tuple[int, int]:
    import hnswlib

    before, index = _status()["VmRSS"], hnswlib.Index(space, queries.shape[1])
    index.load_index(str(path))
    for query in queries:
        index.knn_query(query, K, 1)
    return before, _status()["VmRSS"]


def resident(arguments: argparse.Namespace, folder: Path) -> list[Check]:
    import hnswlib

    from benchmarks.datasets import load

    dataset = load(arguments.dataset, arguments.limit)
    train, space = dataset.train, {"dot": "ip"}.get(dataset.metric, dataset.metric)
    if not (saved := arguments.hnswlib or folder / "hnswlib.index").exists():
        progress("building hnswlib")
        # Its size depends on M and the count alone, so the quickest build serves.
        index = hnswlib.Index(space, train.shape[1])
        index.init_index(len(train), M=_LINKS, ef_construction=_LINKS)
        index.add_items(train)
        index.save_index(str(saved))
    progress("building annservice")
    build(folder / "ours", in_batches(train), dim=train.shape[1], metric=dataset.metric)
    ours = in_new_process(_our_memory, folder / "ours", dataset.test)
    theirs = in_new_process(_hnswlib_memory, saved, space, dataset.test)
    return [
        Check(f"MiB resident after {len(dataset.test):,} searches: annservice", ours[1] / MIB),
        Check("of which before the collection was opened", ours[0] / MIB),
        Check("MiB resident after the same: hnswlib", theirs[1] / MIB),
        Check("of which before the index was loaded", theirs[0] / MIB),
        Check("annservice / hnswlib, whole processes", ours[1] / theirs[1], at_most=1),
        Check("the same for what the data adds", (ours[1] - ours[0]) / (theirs[1] - theirs[0]), at_most=1),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--folder", default=os.curdir, help="a folder on the disk to measure")
    commands = parser.add_subparsers(required=True)
    for measure in (reads, bounded, resident):
        command = commands.add_parser(measure.__name__)
        command.set_defaults(measure=measure)
        if measure is bounded:
            command.add_argument("--gib", type=float, default=5, help="the size of the vectors")
            command.add_argument("--dim", type=int, default=768)
            command.add_argument("--cap-mib", type=int, default=1024, help="the cap on private memory")
        else:
            command.add_argument("dataset", help="an ann-benchmarks file of real vectors")
            command.add_argument("--limit", type=int, help="use only so many points")
        if measure is resident:
            command.add_argument("--hnswlib", type=Path, help="its saved index, which is built if missing")
    arguments = parser.parse_args()
    # This compiles, which a measured process must not. At the top, the import would weigh on hnswlib's process too.
    from annservice.kernels import warm_up

    warm_up()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        print_checks(arguments.measure(arguments, Path(name)))


if __name__ == "__main__":
    main()
