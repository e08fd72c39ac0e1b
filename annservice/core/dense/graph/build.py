"""The neighbour graph of a segment, built from the neighbour lists that its own cells give.

A real vector's block holds the sign codes of its neighbours about itself, so that one visit estimates all of
them. A bit vector's block holds only their rows. The last edge of every row leads to the next row, which makes
every point reachable from every other, whatever the data.
"""

from dataclasses import dataclass, replace

import numpy as np

from annservice.core.arrays import Allocate, Array, aligned_zeros, row_slices
from annservice.core.concurrency.threads import run_all
from annservice.core.dense.cells import CELLS
from annservice.core.dense.cells.build import Cells
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.plan import Plan, Step
from annservice.core.dense.searching import run_plan
from annservice.core.dense.segment import DenseSegment, Structure, stored_as
from annservice.core.dense.sign_codes import LANES, block_bytes, in_lanes
from annservice.core.results import Promise
from annservice.core.segments.segment import Part

FIRST_VISITS = 4
"""A search begins at this many of the entries, those that seem nearest."""
_LIST_LENGTH = 96
_LIST_CELLS = 12
_MOST_REVERSE = 64
_LEAST_ISLAND = 8
_STRICT = np.array([1, 1.1, 1.2], np.float32)
_UNTIL_FULL = np.array([1, 1.1, 1.2, 1.35, 1.5, 2, np.inf], np.float32)
_ROWS_PER_TASK = 512


@dataclass(frozen=True, eq=False, repr=False)
class Graph(Structure):
    """A block for each row, and the rows at which a search may begin, with their codes or bits."""

    is_deferred = True

    blocks: Array = stored_as("graph_blocks", lazy=True)
    entry_rows: Array = stored_as("graph_entry_rows")
    entries: Array = stored_as("graph_entries")


def build_graph(segment: DenseSegment, kernels: Kernels, allocate: Allocate) -> Graph:
    binary = segment.space.metric.is_binary
    points = segment.values if binary else _rotated_points(segment, kernels)
    edges = _choose_edges(segment, kernels, points)
    entries = _choose_entries(edges[:, :-1], segment[Cells].starts[:-1])
    if binary:
        blocks = allocate("graph_blocks", (len(edges), 4 * LANES), np.uint8)
        blocks.view(np.int32)[:] = edges
        return Graph(blocks, entries, points[entries])
    size, members = block_bytes(points.shape[1]), in_lanes(entries)
    blocks = allocate("graph_blocks", (len(edges), size), np.uint8)
    run_all(lambda rows: _link(kernels, points, points[rows], edges[rows], blocks[rows]), _tasks(len(edges)))
    entry_blocks = aligned_zeros((len(members), size), np.uint8)
    _link(kernels, points, np.zeros((len(members), points.shape[1]), np.float32), members, entry_blocks)
    return Graph(blocks, entries, entry_blocks)


def edges_of(blocks: Array) -> Array:
    return blocks.view(np.int32)[..., -LANES:]


def _tasks(rows: int) -> list[slice]:
    return [slice(start, min(rows, start + _ROWS_PER_TASK)) for start in range(0, rows, _ROWS_PER_TASK)]


def _link(kernels: Kernels, points: Array, centres: Array, members: Array, blocks: Array) -> None:
    kernels.sign_blocks(points, centres, members, blocks)
    edges_of(blocks)[:] = members


def _rotated_points(segment: DenseSegment, kernels: Kernels) -> Array:
    points = aligned_zeros((len(segment), segment.space.width), np.float32)

    def rotate(rows: slice) -> None:
        points[rows] = kernels.rotate(segment.space.embed(segment.values[rows]), segment[Cells].rotation)

    run_all(rotate, row_slices(len(segment), 8 * segment.space.width))
    return points


def _choose_edges(segment: DenseSegment, kernels: Kernels, points: Array) -> Array:
    """Prune each neighbour list for diversity, add the reverse of those edges, and prune again until full."""
    rows = len(segment)
    numbers = np.arange(rows)
    # With no promise: the best rows of the nearest few cells.
    metric, part = segment.space.metric, Part.of(replace(segment, ids=numbers, checksums=None))
    step = Step(part, CELLS.name, 0.0 if metric.is_binary else 0.5, probes=_LIST_CELLS)
    plan = Plan(metric, segment.space.dim, _LIST_LENGTH, (step,), Promise(0.0, 1.0, "none"))
    diverse, nearest = np.empty((rows, LANES), np.int32), np.empty((rows, LANES), np.int32)

    def list_neighbours(task: slice) -> None:
        queries = segment.values[task].astype(metric.layout(plan.dim)[1], copy=False)
        lists = run_plan(plan, kernels, queries, 1, numbers[task, None]).ids.astype(np.int32)
        nearest[task] = lists[:, :LANES]
        kernels.prune(points, task.start, lists, _STRICT, diverse[task])

    run_all(list_neighbours, _tasks(rows))
    reverse = _reversed(diverse)
    edges = np.empty((rows, LANES), np.int32)

    def settle(task: slice) -> None:
        chosen = np.empty((task.stop - task.start, LANES - 1), np.int32)
        kernels.prune(
            points, task.start, np.hstack([diverse[task], reverse[task], nearest[task]]), _UNTIL_FULL, chosen
        )
        edges[task, :-1] = chosen

    run_all(settle, _tasks(rows))
    _adopt_orphans(edges[:, :-1], nearest)
    edges[:, -1] = (numbers + 1) % rows
    return edges


def _choose_entries(edges: Array, cell_firsts: Array) -> Array:
    """The row nearest to each centre, and a row of each island that those do not lead to."""
    reached = np.zeros(len(edges) + 1, bool)
    reached[-1] = True

    def spread(frontier: Array) -> int:
        count = 0
        while len(frontier):
            reached[frontier], count = True, count + len(frontier)
            targets = edges[frontier].ravel()
            frontier = np.unique(targets[~reached[targets]])
        return count

    spread(cell_firsts)
    unreached = np.flatnonzero(~reached)
    # A stray row, such as one of many copies, is left to the chain of last edges.
    tried = unreached[:: 1 + len(unreached) // (4 * len(cell_firsts))]
    islands = [row for row in tried if not reached[row] and spread(np.array([row])) >= _LEAST_ISLAND]
    return np.concatenate([cell_firsts, np.array(islands, np.int64)])


def _reversed(edges: Array) -> Array:
    """For each row, the rows that point at it, from their earliest edges first."""
    reverse = np.full((len(edges), _MOST_REVERSE), -1, np.int32)
    filled = np.zeros(len(edges), np.int64)
    for column in edges.T:
        sources = np.flatnonzero(column >= 0)
        pairs = np.sort(column[sources].astype(np.int64) << 32 | sources)
        targets, sources = pairs >> 32, pairs & 0xFFFFFFFF
        counts = np.bincount(targets, minlength=len(edges))
        places = filled[targets] + np.arange(len(targets)) - (np.cumsum(counts) - counts)[targets]
        fits = places < _MOST_REVERSE
        reverse[targets[fits], places[fits]] = sources[fits]
        filled += counts
    return reverse


def _adopt_orphans(edges: Array, nearest: Array) -> None:
    """Outliers are in few lists. Have their nearest neighbours point at them, in place of their weakest edges."""
    for rank in range(3):
        incoming = np.bincount(edges[edges >= 0], minlength=len(edges))
        orphans = np.flatnonzero((incoming < 3) & (nearest[:, rank] >= 0))
        orphans = orphans[(edges[nearest[orphans, rank]] != orphans[:, None]).all(axis=1)]
        edges[nearest[orphans, rank], -1 - rank] = orphans
