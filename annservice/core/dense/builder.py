"""Turns rows into a segment. Everything works in slices, so memory beyond the output stays small."""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from annservice.core.arrays import Allocate, Array, round_up, row_slices, squared_norms
from annservice.core.concurrency.interim import wait_for_compiler
from annservice.core.concurrency.threads import run_all
from annservice.core.dense.euclidean import EuclideanSpace
from annservice.core.dense.fine_codes import FineCodes
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.method import Draft
from annservice.core.dense.methods import METHODS, methods_of, suits
from annservice.core.dense.partition import LivingRows, partition
from annservice.core.dense.segment import DensePart, DenseSegment, Structure
from annservice.core.dense.sign_codes import LANES
from annservice.core.metrics import METRICS
from annservice.core.options import Settings
from annservice.core.segments.disk_rows import row_checksums
from annservice.core.segments.segment import Rows

_MOST_ROWS = 1 << 21
_MOST_VECTOR_BYTES = 2 << 30
_MOST_VECTOR_BYTES_ON_DISK = 256 << 20
"""A build moves rows to random places, so the system's cache should have room for its source and its result."""
_RUN_ROWS, _RUN_CELLS = 512, 16


@dataclass(frozen=True)
class DenseCodec:
    """Of the settings that can change, it reads `ladder` and `on_disk`. A collection then makes a new one."""

    settings: Settings
    kernels: Kernels

    @property
    def most_rows(self) -> int:
        columns, dtype = self.settings.metric.layout(self.settings.dim)
        most_bytes = _MOST_VECTOR_BYTES_ON_DISK if self.settings.keeps_on_disk else _MOST_VECTOR_BYTES
        return min(_MOST_ROWS, most_bytes // (columns * dtype.itemsize))

    @staticmethod
    def read(name: str, arrays: Mapping[str, Array], meta: Mapping[str, Any]) -> DenseSegment:
        space = EuclideanSpace(METRICS[meta["metric"]], meta["dim"], meta["top_norm"], arrays["origin"])
        rows = arrays["ids"], arrays["serials"], arrays["by_id"], arrays["vectors"]
        kinds: list[type[Structure]] = [FineCodes, *(m.structure for m in METHODS.values() if m.structure)]
        segment = DenseSegment(name, *rows, space, {}, meta["costs"], arrays.get("vector_checksums"))
        return _with(segment, [kind.read({**arrays, **meta}) for kind in kinds])

    @staticmethod
    def rows(arrays: Mapping[str, Array]) -> Rows:
        return Rows(arrays["vectors"], arrays["ids"], arrays["serials"])

    def build(self, sources: Sequence[DensePart], deferred: bool, allocate: Allocate) -> DenseSegment:
        only = sources[0].data if len(sources) == 1 and sources[0].alive is None else None
        if deferred:
            wait_for_compiler(self.kernels)
        with self.kernels.building():
            if (
                isinstance(only, DenseSegment)
                and only.has_deferred != deferred
                and suits(only, self.settings)
            ):
                kept = {kind: arrays for kind, arrays in only.structures.items() if not kind.is_deferred}
                segment = replace(only.detached(), name=uuid.uuid4().hex, structures=kept)
            else:
                segment = self._encoded(LivingRows(sources), allocate)
            return self._derived(segment, allocate, deferred=True) if deferred else segment

    def _encoded(self, source: LivingRows, allocate: Allocate) -> DenseSegment:
        # Segments draw from unrelated streams, since one's answers choose the rung in the next.
        settings, serials = self.settings, source.serials
        rng = np.random.default_rng([settings.seed, source.rows, int(serials.min()), int(serials.max())])
        space = _choose_space(settings, source, rng)
        centres, sizes, order = partition(source, space, rng)
        ids, vectors = source.ids[order], _vectors_in(order, source, allocate)
        draft = Draft(
            settings, space, vectors, centres, np.concatenate([[0], np.cumsum(sizes)]), rng, allocate
        )
        serials = ids if np.array_equal(source.ids, serials) else serials[order]
        segment = DenseSegment(uuid.uuid4().hex, ids, serials, np.argsort(ids), vectors, space, {}, {})
        segment = _with(segment, [method.draw(draft) for method in METHODS.values()])
        if settings.keeps_on_disk:
            fine_codes = FineCodes.draw(centres, draft.starts, rng, self.kernels, allocate)
            segment = _with(replace(segment, checksums=np.empty(source.rows, np.uint32)), [fine_codes])
        stride = round_up(next(row_slices(source.rows, 8 * space.width + 4 * len(centres))).stop, LANES)

        def encode(cells: range) -> None:
            with ExitStack() as stack:
                encoders = [
                    stack.enter_context(m.encoding(segment, self.kernels, cells)) for m in methods_of(segment)
                ]
                for start in range(draft.starts[cells.start], end := draft.starts[cells.stop], stride):
                    points = space.embed(stored := vectors[start : min(start + stride, end)])
                    for encoder in encoders:
                        encoder(start, stored, points)
                    if segment.checksums is not None:
                        segment.checksums[start : start + len(stored)] = row_checksums(stored)
                        segment[FineCodes].encode_rows(self.kernels, start, points)

        run_all(encode, _runs_of_cells(draft.starts, min(stride, _RUN_ROWS)))
        estimates = (method.estimate(segment, draft.survey) for method in methods_of(segment))
        costs = {name: float(cost) for estimate in estimates for name, cost in estimate.items()}
        return self._derived(replace(segment, costs=costs), allocate, deferred=False)

    def _derived(self, segment: DenseSegment, allocate: Allocate, deferred: bool) -> DenseSegment:
        due = [m for m in METHODS.values() if m.structure and m.structure.is_deferred == deferred]
        return _with(segment, [method.derive(segment, self.kernels, allocate) for method in due])


def _with(segment: DenseSegment, structures: Iterable[Structure | None]) -> DenseSegment:
    return replace(segment, structures={**segment.structures, **{type(s): s for s in structures if s}})


def _runs_of_cells(starts: Array, most_rows: int) -> Iterator[range]:
    """Small cells are encoded together, to save calls. One with more than `most_rows` is a run by itself."""
    first = 0
    while first < len(starts) - 1:
        fitting = int(np.searchsorted(starts, starts[first] + most_rows, side="right")) - 1 - first
        yield (run := range(first, first + min(max(1, fitting), _RUN_CELLS)))
        first = run.stop


def _choose_space(settings: Settings, source: LivingRows, rng: np.random.Generator) -> EuclideanSpace:
    squares = [0.0]
    if not (settings.metric.is_binary or settings.metric.normalizes):
        run_all(
            lambda rows: squares.append(squared_norms(source.vectors(rows).astype(np.float64)).max()),
            row_slices(source.rows, 8 * settings.dim),
        )
    sample = rng.permutation(source.sample(max(16, min(1024, (1 << 20) // settings.dim)), rng))
    return EuclideanSpace.around(settings.metric, settings.dim, float(np.sqrt(max(squares))), sample)


def _vectors_in(order: Array, source: LivingRows, allocate: Allocate) -> Array:
    like = source.vectors(slice(0, 1))
    vectors = allocate("vectors", (source.rows, like.shape[1]), like.dtype)
    places = np.empty_like(order)
    places[order] = np.arange(source.rows)
    run_all(
        lambda rows: vectors.__setitem__(places[rows], source.vectors(rows)),
        row_slices(source.rows, like.nbytes),
    )
    return vectors
