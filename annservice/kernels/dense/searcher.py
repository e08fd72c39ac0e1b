"""Describes a plan to the compiled search, and gives each thread its scratch memory."""

import threading
import weakref
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from annservice.core.arrays import CACHE_LINE, Array, round_up
from annservice.core.concurrency.hurry import UNLIMITED, afford, thread
from annservice.core.dense.cells import CELLS
from annservice.core.dense.cells.build import Cells
from annservice.core.dense.euclidean import rounding
from annservice.core.dense.fine_codes import fine_bytes
from annservice.core.dense.graph.build import Graph
from annservice.core.dense.ladder.build import Ladder, best_ratio
from annservice.core.dense.laws import sample_step
from annservice.core.dense.method import EXACT
from annservice.core.dense.methods import METHODS
from annservice.core.dense.plan import Hits, Plan, Step
from annservice.core.dense.rotation import padded_width
from annservice.core.dense.segment import DenseSegment
from annservice.core.dense.sign_codes import LANES, block_bytes
from annservice.core.dense.tables.build import Tables, directory_bits, key_bits, probe_flips
from annservice.core.options import MAX_BITS, MAX_REPLICAS, METHOD_NAMES
from annservice.core.segments.array_file import failed_checksum
from annservice.core.segments.segment import Rows
from annservice.core.segments.snapshot import Matches
from annservice.core.segments.storage import SEGMENT_SUFFIX
from annservice.kernels.dense import metrics, search, structs
from annservice.kernels.dense.cells import MOST_MEMBERS
from annservice.kernels.dense.graph import QUEUE_SLACK
from annservice.kernels.dense.ladder import CHUNK
from annservice.kernels.dense.postponing import MOST_POSTPONED, disk_calls
from annservice.kernels.dense.suffixes import ITEM_WORDS, MOST_DEFERRED, MOST_LISTED, SUMS_BYTES
from annservice.kernels.llvm.pointers import Packed, address, size_of

_described: "weakref.WeakKeyDictionary[DenseSegment | Rows, _Described]" = weakref.WeakKeyDictionary()
_SHARED_BUFFERS = 3
_INT64 = np.dtype(np.int64)
_NO_COUNTS = np.zeros((0, 0, 3), np.int64)


class _Scratch(threading.local):
    """Pages that no search touches cost nothing, so it is sized for the worst case."""

    size = address = 0

    def grow(self, size: int) -> None:
        self._memory = np.empty(size + CACHE_LINE, np.uint8)
        self.size, self.address = size, round_up(address(self._memory), CACHE_LINE)


_scratch = _Scratch()


@cache
def compiled_run() -> Any:
    """One signature serves writable and read-only queries, so that no later call can start a compilation."""
    run: Any = search.run
    queries, number = types.Array(types.float32, 1, "C", readonly=True), types.int64
    with global_compiler_lock:
        if not run.signatures:
            distances, ids, counts = types.float64[::1], number[::1], number[:, :, ::1]
            run.compile((number, number, queries, distances, ids, number, number, counts, number))
            run.disable_compile()
    return run


class CompiledSearcher:
    def __init__(self, plan: Plan, portable: bool) -> None:
        columns, dtype = plan.metric.layout(plan.dim)
        width = padded_width(plan.dim + plan.metric.extra_dims)
        rows = max((len(step.part.data) for step in plan.steps), default=0)
        segments = [step.part.data for step in plan.steps if isinstance(step.part.data, DenseSegment)]
        cells = max((len(segment[Cells].centres) for segment in segments), default=0)
        # Only a sweep of cells gains from company.
        sweeps = any(step.method == CELLS.name and not (step.gamma or step.probes) for step in plan.steps)
        group = MOST_MEMBERS if sweeps else 1
        offsets, member_bytes, self._scratch_size = _scratch_layout(
            width, plan.k, 1 << rows.bit_length(), 1 << cells.bit_length(), group
        )
        self._steps = [_describe_step(step) for step in plan.steps]
        self._all_steps = [each for step in plan.steps for each in (step, step.fallback) if each]
        self._reads_disk = any(step.is_on_disk for step in plan.steps)
        stored = plan.steps[0].part.data.values.dtype if plan.steps else dtype
        self._plan = Packed(
            structs.Plan,
            metric=metrics.CODES[plan.metric.name],
            is_binary=plan.metric.is_binary,
            is_signed=plan.metric.is_signed,
            power=plan.metric.power,
            dim=plan.dim,
            width=width,
            row_bytes=columns * stored.itemsize,
            query_bytes=columns * dtype.itemsize,
            block_bytes=block_bytes(width),
            rounding=rounding(8 * plan.dim),
            wide_rounding=rounding(8 * width),
            portable=portable,
            k=plan.k,
            bound=plan.bound,
            radius=plan.radius,
            shrink=plan.shrink,
            stretch=plan.stretch,
            stop_at_first=plan.stop_at_first,
            trace_events=plan.trace_events,
            count_columns=plan.count_columns,
            step_count=len(self._steps),
            steps=np.array([step.address for step in self._steps], np.int64),
            group=group,
            member_bytes=member_bytes,
            scratch_offsets=offsets,
            **(disk_calls() if self._reads_disk else {}),
        )
        self._address, self._k, self._run = self._plan.address, plan.k, compiled_run()
        self._is_real = not plan.metric.is_binary

    def one(self, query: Array) -> tuple[Array, Array] | None:
        if self._reads_disk:
            return None
        if _scratch.size < self._scratch_size:
            _scratch.grow(self._scratch_size)
        distances, ids = np.empty(self._k), np.empty(self._k, _INT64)
        work = self._run(self._address, _scratch.address, query, distances, ids, 0, 0, _NO_COUNTS, UNLIMITED)
        if not 0 <= work <= UNLIMITED:
            return None
        return (distances, ids) if ids.item(-1) >= 0 else (distances[ids >= 0], ids[ids >= 0])

    def many(
        self, queries: Array, leave_out: Array | None, hits: Hits, matches: Matches | None = None
    ) -> int:
        if self._reads_disk:
            afford()
        if _scratch.size < self._scratch_size:
            _scratch.grow(self._scratch_size)
        (distances, ids, counts), flat = hits, queries.ravel()
        flat = flat if self._is_real else flat.view(np.float32)
        left_out = None if leave_out is None else _counted(leave_out)
        skipped = 0 if left_out is None else address(left_out)
        work = self._run(
            self._address,
            _scratch.address,
            flat,
            distances.ravel(),
            ids.ravel(),
            skipped,
            matches.address if matches else 0,
            counts,
            thread.allowance,
        )
        if work == search.REFUSED:
            raise AssertionError("A query reached the search unchecked.")
        if work > UNLIMITED:
            _make_sound(self._all_steps)
            return self.many(queries, leave_out, hits, matches)
        return work


def _counted(rows: Array) -> Array:
    """Padded rows of ids end to end, each after its length."""
    listed = np.column_stack([np.count_nonzero(rows >= 0, axis=1), rows]).astype(np.int64)
    return listed[listed >= 0]


@lru_cache(maxsize=256)
def _scratch_layout(width: int, k: int, rows: int, cells: int, group: int) -> tuple[Array, int, int]:
    """Where each buffer of each `structs.Search` begins, the bytes from one search to the next, and the size of all.

    The last buffers grow with the rows, and the group shares them. Only a sweep keeps anything there while the
    others run, and for that each search's `deferred` begins at a place of its own.
    """
    sizes = {
        "exact_query": 8 * width,
        "unit_query": 4 * width,
        "widened": 4 * width,
        "fine_query": 8 * width,
        "uppers": 16 * k,
        "lowers": 8 * (2 * k + MOST_POSTPONED),
        "postponed": 16 * (2 * k + MOST_POSTPONED),
        "point": 4 * width,
        "rotated": 4 * max(width, MAX_BITS),
        "spare": 4 * max(width, MAX_BITS),
        "lookup": 4 * width,
        "lanes": 8 * LANES,
        "codes": MAX_REPLICAS * MAX_BITS // 8,
        "sample": 64,
        "serials": 8 * k,
        "squares": 4 * cells,
        "margins": 4 * cells,
        "cell_queue": 8 * cells,
        "candidates": 8 * ITEM_WORDS * MOST_LISTED,
        "prefix_sums": SUMS_BYTES * MOST_LISTED,
        "chunk": 4 * CHUNK,
        "seen": rows // 8 + 8,
        "queue": 8 * (rows + QUEUE_SLACK),
        "deferred": 8 * (rows + 1 + group * MOST_DEFERRED),
    }
    assert list(sizes) == list(structs.Search.__annotations__)[-search.BUFFERS :]
    ends = np.cumsum([round_up(size, CACHE_LINE) for size in (size_of(structs.Search), *sizes.values())])
    own, members = int(ends[-1 - _SHARED_BUFFERS]), np.arange(group)[:, None]
    offsets = ends[:-1] + own * np.where(ends[:-1] < own, members, group - 1)
    offsets[:, -1:] += 8 * MOST_DEFERRED * members
    return offsets, own, int(ends[-1]) + own * (group - 1)


def _describe_step(step: Step) -> Packed:
    data = step.part.data
    if (described := _described.get(data)) is None:
        described = _described[data] = _describe_data(data)
    if isinstance(data, DenseSegment) and (kind := METHODS[step.method].structure):
        data.verify(kind)
    first_read = described["fine_codes" if step.fine_spreads else "vectors"]
    return Packed(
        structs.Step,
        data=described,
        alive=step.part.alive,
        method=METHOD_NAMES.index(step.method),
        spreads=step.spreads,
        gamma=step.gamma,
        cutoffs=step.cutoffs,
        reach=step.reach,
        reach_radii=0 if step.reach is None else len(step.reach),
        patience=step.patience,
        probes=step.probes,
        place=step.place,
        fallback=step.fallback and _describe_step(step.fallback),
        # The other methods choose their next move by the rows that they have just verified.
        postpones=step.is_on_disk and step.method in (EXACT.name, CELLS.name) and step.reach is None,
        fine_spreads=step.fine_spreads,
        first_read=first_read,
        first_read_bytes=first_read[:1].nbytes,
    )


class _Described(Packed):
    __slots__ = ()

    def __getitem__(self, name: str) -> Array:
        return self._values[name]


def _describe_data(data: DenseSegment | Rows) -> _Described:
    if isinstance(data, Rows):
        vectors, ids, serials = map(np.ascontiguousarray, (data.values, data.ids, data.serials))
        return _Described(structs.Data, rows=len(data), vectors=vectors, ids=ids, serials=serials)
    space, cells = data.space, data[Cells]
    # The struct names its pointers as the segment's file names its arrays.
    arrays = {name: array for name, array in data.stored()[0].items() if name in structs.Data.__annotations__}
    return _Described(
        structs.Data,
        **arrays | (_describe_ladder(data) if Ladder in data.structures else {}),
        rows=len(data),
        scale=space.scale,
        top_norm=space.top_norm,
        least_slack=space.least_slack,
        signals=np.array([data.file is None, False], np.int64),
        vectors_at=address(arrays["vectors"]),
        fine_bytes=fine_bytes(space.width),
        cells=len(cells.centres),
        prefix_size=cells.prefix_bits // 8,
        near_cells=cells.near_cells,
        sample_bytes=len(cells.sample_positions) // 8,
        sample_step=sample_step(space.dim),
        entries=len(data[Graph].entry_rows) if Graph in data.structures else 0,
    )


def _describe_ladder(segment: DenseSegment) -> dict[str, Any]:
    ladder, tables, rows = segment[Ladder], segment[Tables], len(segment)
    replicas, rungs, _, code_bytes = ladder.codes.shape
    flips, flip_ends = probe_flips(directory_bits(rows))
    return {
        "hash_key": int(ladder.hash_key[0]),
        "replicas": replicas,
        "rungs": rungs,
        "bits": ladder.bits,
        "code_words": code_bytes // 8,
        "ladder_width": ladder.rotations.shape[-1],
        "best_ratio": best_ratio(segment.space.metric.is_binary),
        "tables": len(tables.starts),
        "table_rung": ladder.usual_rung,
        "buckets": tables.starts.shape[1] - 1,
        "key_mask": (1 << key_bits(rows)) - 1,
        "flips": flips,
        "flip_ends": flip_ends,
    }


def _make_sound(steps: Sequence[Step]) -> None:
    """After a halt, raise for a damaged vector, or else verify the tables, which the search must have wanted."""
    for step in steps:
        if isinstance(segment := step.part.data, DenseSegment):
            signals = _described[segment]["signals"]
            if signals[structs.DAMAGED]:
                raise failed_checksum(f"{segment.name}{SEGMENT_SUFFIX}", ["vectors"])
            if step.reach is not None:
                segment.verify(Tables)
                signals[structs.SOUND_TABLES] = True
