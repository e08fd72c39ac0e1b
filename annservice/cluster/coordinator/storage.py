"""The storage of a dense field whose segments are built, verified and searched on workers."""

import itertools
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from annservice.cluster.coordinator.building import build_on, verify_on
from annservice.cluster.coordinator.cluster import Cluster
from annservice.cluster.coordinator.placement import Load
from annservice.cluster.coordinator.remote_vectors import RemoteVectors
from annservice.cluster.coordinator.searching import SpreadPlan
from annservice.cluster.messages import SegmentKey
from annservice.core.arrays import Array
from annservice.core.concurrency.threads import raise_if_stopped, stoppable
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.plan import Hits, Plan
from annservice.core.dense.segment import DensePart, DenseSegment
from annservice.core.errors import Corrupt
from annservice.core.segments.snapshot import Matches
from annservice.core.segments.storage import Codec, FileStorage, read_file, remove_file, segment_path

T = TypeVar("T")

_LEAST_ROWS = 4096
"""A smaller segment is searched in less time than it takes to ask for that."""
_READ_HERE = ("ids", "serials", "by_id")
_STOP_CHECK_SECONDS = 0.2
_openings = itertools.count()


class ClusterStorage(FileStorage[DenseSegment]):
    def __init__(self, cluster: Cluster, codec: Codec[DenseSegment], folder: Path) -> None:
        super().__init__(codec, folder)
        self._cluster = cluster
        self._vectors: weakref.WeakValueDictionary[str, RemoteVectors] = weakref.WeakValueDictionary()
        self._placed: dict[str, tuple[SegmentKey, int]] = {}
        self._removals: weakref.WeakKeyDictionary[RemoteVectors, Callable[[], object]] = (
            weakref.WeakKeyDictionary()
        )
        self._rows_at_open: list[int] = []

    def most_rows(self, count: int) -> int:
        """A share for each worker. Those that are lost, or not back after a restart, still count."""
        shares_at_open = round(sum(self._rows_at_open) / max(self._rows_at_open, default=1))
        share = -(-count // max(self._workers(), shares_at_open))
        return min(super().most_rows(count), max(_LEAST_ROWS, share))

    def spool_rows(self) -> int:
        return self._workers() * super().most_rows(0)

    def watch_size(self, changed: Callable[[], None]) -> None:
        self._cluster.membership.on_growth[self] = changed
        changed()

    def run_builds(self, build: Callable[[T], object], jobs: Sequence[T]) -> None:
        if len(jobs) < 2:
            super().run_builds(build, jobs)
            return
        stop = threading.Event()

        def run(job: T) -> None:
            with stoppable(stop):
                raise_if_stopped()
                build(job)

        with ThreadPoolExecutor(self._workers(), thread_name_prefix="annservice-build") as pool:
            try:
                waiting = {pool.submit(run, job) for job in jobs}
                while waiting:
                    done, waiting = wait(waiting, _STOP_CHECK_SECONDS, FIRST_EXCEPTION)
                    while done:
                        done.pop().result()
                    raise_if_stopped()
            finally:
                stop.set()

    def build(self, sources: Sequence[DensePart], deferred: bool) -> DenseSegment:
        name = build_on(self._cluster, self.folder, self.codec, sources, deferred)
        try:
            segment, key = self._open(name)
            # Searches must not have to wait for it.
            self._cluster.run(self._cluster.membership.until_loaded([key]))
        except BaseException:
            self.release(name)
            raise
        self._placed[name] = key, segment.nbytes
        return segment

    def load(self, name: str) -> DenseSegment:
        """Its workers verify it in full before they search it."""
        segment, key = self._open(name)
        self._placed[name] = key, segment.nbytes
        self._rows_at_open.append(len(segment))
        return segment

    def verified(self, name: str) -> DenseSegment:
        path = segment_path(self.folder, name)
        verify_on(self._cluster, path, self.codec)
        return read_file(path, self.codec.read, _READ_HERE)

    def release(self, name: str) -> None:
        """A search of an older snapshot may yet need a worker to open the file, so it goes with the last one."""
        path, vectors = segment_path(self.folder, name), self._vectors.get(name)
        self._placed.pop(name, None)
        if vectors is None:
            remove_file(path)
        else:
            self._cluster.set_segments({vectors.key: Load(str(self.folder), 0)})
            self._removals[vectors] = weakref.finalize(vectors, remove_file, path)

    def run_plan(
        self,
        plan: Plan,
        kernels: Kernels,
        queries: Array,
        threads: int | None,
        leave_out: Array | None,
        matches: Matches | None = None,
    ) -> Hits:
        # The plan keeps what was prepared for it, and this storage is the only one to run it.
        prepared: Any = plan.masked(matches) if matches else plan
        if prepared.searcher is None:
            prepared.searcher = SpreadPlan(self._cluster, prepared)
        return prepared.searcher.run(kernels, queries, threads, leave_out)

    def describe_cluster(self, names: Sequence[str]) -> dict[str, Any]:
        membership, placement = self._cluster.membership, []
        for name, (key, size) in self._placed.copy().items():
            if name in names:
                if damage := membership.damage(key):
                    raise Corrupt(damage)
                workers = [link.address for link in membership.workers_of(key)]
                placement.append({"segment": name, "bytes": size, "workers": workers})
        return self._cluster.describe() | {"placement": placement}

    def count_unloaded(self) -> int:
        """The sound segments that no worker could search now."""
        membership = self._cluster.membership
        return sum(
            not membership.workers_of(key) and not membership.damage(key)
            for key, _ in self._placed.copy().values()
        )

    def close(self) -> None:
        self._cluster.membership.on_growth.pop(self, None)
        self._placed = {}
        for vectors in filter(None, (reference() for reference in self._vectors.valuerefs())):
            self._cluster.set_segments({vectors.key: None})
            if remove := self._removals.get(vectors):
                remove()

    def _workers(self) -> int:
        return max(1, self._cluster.membership.most_workers)

    def _open(self, name: str) -> tuple[DenseSegment, SegmentKey]:
        path = segment_path(self.folder, name)
        mapped, key = read_file(path, self.codec.read, _READ_HERE), SegmentKey(str(path), next(_openings))
        vectors: Any = RemoteVectors(self._cluster, key, mapped.values)
        self._vectors[name] = vectors
        self._cluster.set_segments({key: Load(str(self.folder), mapped.nbytes)})
        weakref.finalize(vectors, self._cluster.set_segments, {key: None})
        return replace(mapped, values=vectors, file=None), key
