"""Many small collections are written, restarted and searched over REST, under a hard limit on open files."""

import argparse
import resource
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import httpx
import numpy as np
import psutil

import annservice
from annservice.model.interface import Database
from benchmarks.report import print_table, progress
from tests.servers import running_server

_DIM, _CLIENTS = 16, 4
_SAMPLING_SECONDS = 0.05


@dataclass
class Usage:
    """The most that a server had at any sample, and what went wrong."""

    threads: int = 0
    files: int = 0
    resident: int = 0
    errors: Counter[str] = field(default_factory=Counter)

    def sample(self, process: psutil.Process) -> None:
        self.threads = max(self.threads, process.num_threads())
        self.files = max(self.files, process.num_fds())
        self.resident = max(self.resident, process.memory_info().rss)


@dataclass(frozen=True)
class Trial:
    data: Path
    collections: int
    points: int
    file_limit: int

    @contextmanager
    def served(self, usage: Usage) -> Iterator[tuple[str, psutil.Process]]:
        def limit_files() -> None:
            resource.setrlimit(resource.RLIMIT_NOFILE, (self.file_limit, self.file_limit))

        with running_server(self.data, preexec_fn=limit_files) as server:
            process, done = psutil.Process(server.process.pid), threading.Event()

            def watch() -> None:
                while not done.wait(_SAMPLING_SECONDS):
                    usage.sample(process)

            watcher = threading.Thread(target=watch)
            watcher.start()
            try:
                yield server.url, process
            finally:
                done.set()
                watcher.join()
            usage.errors.update(event["message"] for event in server.events() if event["level"] != "info")

    def vectors(self, number: int) -> np.ndarray:
        return np.random.default_rng(number).random((self.points, _DIM), np.float32)

    def write(self, db: Database, number: int) -> None:
        db.create_collection(f"c{number}", _DIM, seed=0).upsert(range(self.points), self.vectors(number))

    def search(self, db: Database, number: int) -> None:
        wanted = number % self.points
        (hit,) = db.collection(f"c{number}").search(self.vectors(number)[wanted], k=1).hits
        if (hit.id, hit.distance) != (wanted, 0):
            raise annservice.Error("A search found the wrong point.")

    def on_each(self, url: str, usage: Usage, *steps: Callable[[Database, int], None]) -> None:
        def attempt(number: int) -> str | None:
            try:
                for step in steps:
                    step(db, number)
            except annservice.Error as error:
                return str(error)
            return None

        with annservice.connect(url, retries=0) as db, ThreadPoolExecutor(_CLIENTS) as pool:
            usage.errors.update(filter(None, pool.map(attempt, range(self.collections))))

    def survey(self, url: str, usage: Usage) -> None:
        listed = httpx.get(f"{url}/v1/collections", timeout=None).json()["collections"]
        if sum(info.get("count") == self.points for info in listed) != self.collections:
            usage.errors["The listing lacks a collection."] += 1
        if httpx.get(f"{url}/metrics", timeout=None).text.count("\nannservice_points{") != self.collections:
            usage.errors["The metrics lack a collection."] += 1

    def start_seconds(self) -> float:
        started = time.perf_counter()
        with self.served(Usage()):
            return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--collections", type=int, default=10_000)
    parser.add_argument("--points", type=int, default=10)
    parser.add_argument("--file-limit", type=int, default=1024)
    parser.add_argument("--starts", type=int, default=3, help="how often each start is timed")
    parser.add_argument(
        "--cache", type=Path, help="keep the data here, so that a later run need not write it"
    )
    parser.add_argument("--only-starts", action="store_true", help="search nothing, and only time the starts")
    options, usage = parser.parse_args(), Usage()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.cache or temporary
        one = Trial(Path(folder, "one"), 1, options.points, options.file_limit)
        many = Trial(Path(folder, "many"), options.collections, options.points, options.file_limit)
        for trial in one, many:
            if not trial.data.exists():
                progress(f"writing {trial.collections:,}")
                with trial.served(usage) as (url, _):
                    trial.on_each(url, usage, trial.write)
        if not options.only_starts:
            progress("searching")
            with many.served(usage) as (url, _):
                many.on_each(url, usage, many.search)
                many.survey(url, usage)
        starts = [(one.start_seconds(), many.start_seconds()) for _ in range(options.starts)]
    rows = [
        ["errors", f"{usage.errors.total():,}", "0"],
        ["most threads", f"{usage.threads}", "< 50"],
        ["most open files", f"{usage.files:,}", f"≤ {options.file_limit:,}"],
        ["most resident memory", f"{usage.resident / 2**20:,.0f} MiB", "< 1,024 MiB"],
    ]
    if options.only_starts:
        rows.clear()
    if starts:
        for_one, for_many = map(median, zip(*starts, strict=True))
        rows.append(["start to ready", f"{for_many:.2f} s, {for_many / for_one:.2f}× that for one", "≤ 3×"])
    print_table([f"{options.collections:,} collections", "measured", "target"], rows)
    for error, count in usage.errors.most_common(5):
        print(f"{count:,} × {error}")


if __name__ == "__main__":
    main()
