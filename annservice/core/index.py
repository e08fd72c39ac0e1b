"""The in-memory index with integer ids."""

import os
import weakref
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from annservice.core.arrays import Array
from annservice.core.concurrency.threads import searches
from annservice.core.declarations import Options
from annservice.core.dense.builder import DenseCodec
from annservice.core.dense.calibration.validity import MOST_QUERIES, why_not_calibrated
from annservice.core.dense.index import DenseIndex
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.numpy_kernels import NumpyKernels
from annservice.core.dense.snapshot import Calibrations, DenseSnapshot
from annservice.core.errors import Conflict, InvalidInput
from annservice.core.index_file import read_index, write_index
from annservice.core.options import (
    INDEX_NEAR,
    INDEX_SEARCH,
    MAX_ID,
    IndexSearchKeywords,
    MethodKeywords,
    SearchOptions,
    SettingKeywords,
    Settings,
)
from annservice.core.results import AuditReport, Found
from annservice.core.scalars import check_flag, check_integer
from annservice.core.segments.merge_policy import SEAL_ROWS
from annservice.core.segments.segment import Rows
from annservice.core.segments.snapshot import Owner
from annservice.core.segments.storage import Storage
from annservice.core.vectors import as_numbers, check_vector, check_vectors, rounded

_FLOAT32 = np.dtype(np.float32)
_MOST_THREADS = 4096


class Index:
    """Vectors in memory, searched with a promise: every hit within 1 + `eps` of the true distance at its rank,
    with probability 1 − `delta`. It is safe to use from many threads.

    >>> index = Index(2)
    >>> index.add([[0, 0], [3, 4], [6, 8]])
    array([0, 1, 2])
    >>> distances, ids = index.search([3, 4], k=2)
    >>> distances, ids
    (array([0., 5.]), array([1, 0]))
    """

    _kernels: Kernels = NumpyKernels()

    def __init__(self, dim: int, metric: str = "l2", **settings: Unpack[SettingKeywords]) -> None:
        if (checked := Settings.of(dim, metric, **settings)).on_disk:
            raise InvalidInput("on_disk is true, but an Index lives in memory. Use a collection in a folder.")
        self._start(DenseSnapshot((), 0, checked, Calibrations()), 0, 0)

    def _start(self, snapshot: DenseSnapshot, next_id: int, next_serial: int) -> None:
        self._owner, self._settings = Owner(snapshot), snapshot.settings
        self._next_id, self._next_serial = next_id, next_serial
        storage = Storage(DenseCodec(self._settings, self._kernels))
        self._index = DenseIndex(self._owner, storage, self._kernels, "an index")
        self._plain_shape = None if self._settings.metric.is_binary else (self.dim,)
        weakref.finalize(self, self._index.scheduler.stop, wait=False)

    @property
    def dim(self) -> int:
        return self._settings.dim

    @property
    def metric(self) -> str:
        return self._settings.metric.name

    @property
    def generation(self) -> int:
        """While this stands, the same query gets the same answer."""
        return self._owner.snapshot.generation

    @property
    def nbytes(self) -> int:
        """The size of the vectors and of everything built over them."""
        return self._owner.snapshot.nbytes

    def __len__(self) -> int:
        return self._owner.snapshot.count

    def __repr__(self) -> str:
        return f"<Index of {len(self):,} points, dim={self.dim}, metric={self.metric!r}>"

    def add(self, vectors: ArrayLike, ids: ArrayLike | None = None) -> Array:
        """Add all the vectors or none, and return their ids. Automatic ids count up and are never reused."""
        settings, owner = self._settings, self._owner
        stored = rounded(self._rows(vectors, "vectors"), settings.dtype, settings.metric, "vectors")
        given = None if ids is None else _check_new_ids(ids, len(stored))
        with owner.lock:
            if given is None:
                if self._next_id + len(stored) > MAX_ID + 1:
                    raise InvalidInput(
                        "Automatic ids have run out, since the largest id is in use. Pass ids."
                    )
                given = np.arange(len(stored)) + min(self._next_id, MAX_ID)
            elif len(given) and given.min() < self._next_id and (taken := owner.snapshot.holds(given)).any():
                raise Conflict(
                    f"The id {given[taken][0]} is already in the index. Remove it first, or use another."
                )
            if not len(given):
                return given
            self._publish(
                self._index.writer.written([Rows(stored, given, np.arange(len(stored)) + self._next_serial)])
            )
            self._next_serial += len(stored)
            self._next_id = max(self._next_id, int(given.max()) + 1)
        # A large batch would otherwise be scanned in full by the searches that follow at once.
        if len(stored) >= SEAL_ROWS:
            self._index.scheduler.seal(SEAL_ROWS)
        else:
            self._index.scheduler.keep_pace()
        return given

    def remove(self, ids: ArrayLike) -> int:
        """Remove points, and return how many there were. Missing ids are skipped."""
        removed, owner = _check_ids(ids), self._owner
        with owner.lock:
            before = len(self)
            if owner.snapshot.holds(removed).any():
                self._publish(self._index.writer.written(removed=removed))
            return before - len(self)

    def optimize(self) -> None:
        """Build now what would otherwise be built in the background: merged segments, the graph, calibration."""
        self._index.optimize()

    def search(
        self,
        query: ArrayLike,
        k: int = 10,
        *,
        threads: int | None = None,
        **options: Unpack[IndexSearchKeywords],
    ) -> Found:
        """The k nearest points. One query gives just its hits; m queries give (m, k) arrays padded with inf and −1."""
        return self._find(query, INDEX_SEARCH, {"k": k, **options}, threads)

    def near(
        self,
        query: ArrayLike,
        radius: float,
        *,
        threads: int | None = None,
        **options: Unpack[MethodKeywords],
    ) -> Found:
        """If a point lies within `radius`, one within radius + ε|radius|. Otherwise one such point, or none."""
        return self._find(query, INDEX_NEAR, {"radius": radius, **options}, threads)

    def explain(
        self, query: ArrayLike, k: int = 10, **options: Unpack[IndexSearchKeywords]
    ) -> dict[str, Any]:
        """How one search went: its method and guarantee, and the points screened and verified at each step."""
        stored = check_vector(query, self.dim, self._settings.metric, "query")[None]
        checked = self._ready(INDEX_SEARCH, {"k": k, **options})
        return self._index.search(self._owner.snapshot, stored, checked).explain(0)

    def audit(
        self,
        queries: ArrayLike,
        recalibrate: bool = False,
        k: int = 10,
        **options: Unpack[IndexSearchKeywords],
    ) -> AuditReport:
        """Score the answers to `queries` against exact ones. To then recalibrate on them takes 3/δ or more."""
        stored, checked = self._rows(queries, "queries"), self._ready(INDEX_SEARCH, {"k": k, **options})
        return self._index.audit(
            self._owner.snapshot, stored, checked, None, check_flag("recalibrate", recalibrate)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole index, its secret seed included, replacing an earlier copy atomically."""
        with self._owner.lock:
            state = self._owner.snapshot, self._next_id, self._next_serial
        write_index(path, *state)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        index = cls.__new__(cls)
        index._start(*read_index(path))
        return index

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles and copies go through the saved format, which later releases can read."""
        with TemporaryDirectory() as folder:
            self.save(path := Path(folder, "index"))
            return self._from_bytes, (path.read_bytes(),)

    @classmethod
    def _from_bytes(cls, saved: bytes) -> Self:
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            (path := Path(folder, "index")).write_bytes(saved)
            return cls.load(path)

    def _publish(self, snapshot: DenseSnapshot) -> None:
        self._owner.publish(snapshot)
        self._index.scheduler.note_write()

    def _find(self, query: Any, call: Options, given: dict[str, Any], threads: int | None) -> Found:
        # At tens of microseconds a search, the usual call cannot afford to check its options again.
        key, metric = (*given.items(),), self._settings.metric
        try:
            plan = self._owner.snapshot.plans.get(key)
        except TypeError:
            plan = None
        usual = type(query) is np.ndarray and type(given.get("k", 1)) is int and threads in (None, 1)
        if usual and plan is not None and plan.searcher is not None:
            row, searches.seen = None, True
            if query.shape == self._plain_shape and query.dtype is _FLOAT32 and query.flags.c_contiguous:
                row = query
            elif query.ndim == 1:
                row = check_vector(query, self._settings.dim, metric, "query").view(_FLOAT32)
            if row is not None and (hits := plan.searcher.one(row)) is not None:
                return Found(hits[0], hits[1], plan.promise)
        numbers = as_numbers(query, "query", self.dim)
        queries = check_vectors(numbers, self.dim, metric, "query")
        threads = None if threads is None else check_integer("threads", threads, 1, _MOST_THREADS)
        options, snapshot = self._ready(call, given), self._owner.snapshot
        result = self._index.search(snapshot, queries, options, threads=threads)
        if options in snapshot.plans:
            snapshot.remember(key, result.plan)
        if numbers.ndim == 2:
            return Found(result.distances, result.ids, result.promise)
        found = np.count_nonzero(result.ids >= 0)
        return Found(result.distances[0, :found], result.ids[0, :found], result.promise)

    def _ready(self, call: Options, given: dict[str, Any]) -> SearchOptions:
        """An index, unlike a collection, waits for the calibration that a search needs, and for codes to measure."""
        options, snapshot = self._settings.search(call, **given), self._owner.snapshot
        if options.guarantee == "calibrated" and options not in snapshot.plans:
            if not why_not_calibrated(snapshot, options, False, MOST_QUERIES):
                if snapshot.is_outdated:
                    self._index.scheduler.optimize()
                elif not snapshot.segments:  # The first seal is still under way, or a fork cut it off.
                    self._index.scheduler.seal(SEAL_ROWS)
            self._index.calibrator.ensure(options)
        return options

    def _rows(self, vectors: ArrayLike, name: str) -> Array:
        numbers = as_numbers(vectors, name, self.dim)
        return check_vectors(
            numbers.reshape(0, self.dim) if numbers.shape == (0,) else numbers,
            self.dim,
            self._settings.metric,
            name,
        )


def _check_ids(ids: Any) -> Array:
    if isinstance(ids, np.ndarray) and ids.ndim == 1 and ids.dtype.kind in "iu":
        for extreme in (ids.min(initial=0), ids.max(initial=0)):
            check_integer("An id", extreme, 0, MAX_ID)
        return ids.astype(np.int64)
    values = ids.tolist() if isinstance(ids, np.ndarray) else ids
    values = values if hasattr(values, "__iter__") and not isinstance(values, str | bytes) else [values]
    return np.array(
        [check_integer(f"ids[{i}]", value, 0, MAX_ID) for i, value in enumerate(values)], np.int64
    )


def _check_new_ids(ids: ArrayLike, count: int) -> Array:
    checked = _check_ids(ids)
    if len(checked) != count:
        raise InvalidInput(f"There are {len(checked)} ids for {count} vectors. Pass one id for each vector.")
    ascending = np.sort(checked)
    if len(repeated := ascending[1:][ascending[1:] == ascending[:-1]]):
        raise Conflict(f"The id {repeated[0]} stands twice in ids. Give each vector its own.")
    return checked
