"""Speed and memory, measured so that a noisy machine treats every contender alike."""

import ctypes
import gc
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

THREADS = 2
"""How many threads build an index or answer a batch."""
_STRETCH = 50
_LEAST_SINGLES, _LEAST_BATCH = 4, 128
_SAMPLING_SECONDS = 0.02
_SETTLING_SECONDS = 0.02


def limit_threads() -> None:
    """Hold this process, and every BLAS and OpenMP library loaded so far, to `THREADS` cores."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:THREADS])
    threadpool_limits(THREADS)


@dataclass(frozen=True)
class Job:
    """`ready` applies the job's settings and returns the search to time.

    That is called with each query in turn or, for a `batch`, with many at once. A pass over the queries is
    cut to about `seconds`, so slow searches get only the first few.
    """

    ready: Callable[[], Callable[[Any], object]]
    queries: Any
    seconds: float
    batch: bool = False

    def pass_size(self) -> int:
        """Also warms the search up."""
        self.ready()(self.queries[:1] if self.batch else self.queries[0])
        size = least = min(_LEAST_BATCH if self.batch else _LEAST_SINGLES, len(self.queries))
        while (spent := sum(self.run(size))) < self.seconds / 8 and size < len(self.queries):
            size = min(4 * size, len(self.queries))
        return min(len(self.queries), max(least, int(size * self.seconds / spent)))

    def run(self, size: int) -> list[float]:
        """The seconds of each stretch of the first `size` queries."""
        search, calls = self.ready(), [self.queries[:size]] if self.batch else self.queries[:size]
        if self.batch:
            # Let the spinning threads of the last contender stop, then wake this one's.
            time.sleep(_SETTLING_SECONDS)
            search(self.queries[:THREADS])
        times = []
        for first in range(0, len(calls), _STRETCH):
            stretch = calls[first : first + _STRETCH]
            start = time.perf_counter()
            for query in stretch:
                search(query)
            times.append(time.perf_counter() - start)
        return times


def rates(jobs: Sequence[Job], passes: int = 3, same_queries: bool = False) -> list[float]:
    """Queries a second. The jobs take turns, pass after pass, and each stretch of queries counts at its best."""
    sizes = [job.pass_size() for job in jobs]
    if same_queries:
        sizes = [min(sizes)] * len(jobs)
    rounds = [[job.run(size) for job, size in zip(jobs, sizes, strict=True)] for _ in range(passes)]
    best = [float(np.min(times, axis=0).sum()) for times in zip(*rounds, strict=True)]
    return [size / seconds for size, seconds in zip(sizes, best, strict=True)]


@dataclass
class Cost:
    """The time of some work, and the bytes it added to this process: at its end, and at its highest."""

    seconds: float = 0.0
    resident: int = 0
    peak: int = 0


@contextmanager
def costing() -> Iterator[Cost]:
    """The cost is filled in when the block ends."""
    process, cost, done = psutil.Process(), Cost(), threading.Event()
    before = _settled_memory(process)

    def watch() -> None:
        while not done.wait(_SAMPLING_SECONDS):
            cost.peak = max(cost.peak, process.memory_info().rss - before)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        yield cost
        cost.seconds = time.perf_counter() - start
    finally:
        done.set()
        watcher.join()
    cost.resident = _settled_memory(process) - before
    cost.peak = max(cost.peak, cost.resident)


def _settled_memory(process: psutil.Process) -> int:
    gc.collect()
    # glibc keeps freed memory, which would be charged to one build and lent to the next.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
    return process.memory_info().rss
