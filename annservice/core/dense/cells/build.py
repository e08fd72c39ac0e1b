"""k-means cells: walls that let a search skip them, and sign codes that screen the points inside.

For the centres c and c', let w be the unit vector from c to c'. No point of c's cell reaches farther along w
than its most extreme member, so for any query q and any x in the cell

    ‖q − x‖ ≥ (‖q − c‖² − ‖q − c'‖²) · walls[c', 0, c] + walls[c', 1, c].

The bound is measured on the members, so it holds however they were assigned. A bit vector is no longer than
its sign code would be, so its code is a random sample of its own bits instead, and a short one has none.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from annservice.core.arrays import Array, squared_norms
from annservice.core.dense.cells.codes import (
    ORIGIN,
    choose_anchors,
    prefix_bytes,
    suffix_bytes,
    write_prefixes,
)
from annservice.core.dense.cells.costs import best_prefix
from annservice.core.dense.euclidean import rounding
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.method import Draft, Encode
from annservice.core.dense.rotation import draw_rotation
from annservice.core.dense.segment import Structure, stored_as
from annservice.core.dense.sign_codes import LANES, block_bytes, in_lanes

WALL_CENTRES = 4
"""A search holds each cell against the walls of this many centres nearest to the query."""


@dataclass(frozen=True, eq=False, repr=False)
class Cells(Structure):
    centres: Array = stored_as("centres")
    starts: Array = stored_as("cell_starts")
    radii: Array = stored_as("cell_radii")
    walls: Array = stored_as("cell_walls")
    # Of real vectors, as `codes` describes them. The dither makes the rounding errors of a query's lookup tables
    # independent and uniform.
    block_starts: Array = stored_as("cell_block_starts")
    blocks: Array = stored_as("cell_blocks")
    spreads: Array = stored_as("cell_spreads")
    anchors: Array = stored_as("cell_anchors")
    suffixes: Array = stored_as("cell_suffixes")
    rotation: Array = stored_as("cell_rotation")
    dither: Array = stored_as("sign_dither")
    # Of long bit vectors. As in a block of sign codes, byte j of 32 rows lies side by side.
    sample_positions: Array = stored_as("sample_positions")
    samples: Array = stored_as("cell_samples")

    @property
    def is_outdated(self) -> bool:
        """Format 1 has blocks of another kind. Its rotation left some columns unmixed, so they are never read."""
        return len(self.blocks) > 0 and not len(self.suffixes)

    @property
    def prefix_bits(self) -> int:
        return 8 * (self.blocks.shape[1] // LANES - 4) if len(self.suffixes) else 0

    @property
    def near_cells(self) -> int:
        """A compiled search reads so many in order of distance, before it sweeps the rest."""
        return max(8, len(self.centres) // 64)

    def margins(self, squares: Array) -> Array:
        """For each cell, a distance that none of its points is nearer than, from the squares to the centres.

        Those may be one query's, or a row for each of several.
        """
        error = rounding(8 * self.centres.shape[1])
        least = np.sqrt(squares) * (1 - error) - self.radii
        for near in np.argsort(squares, kind="stable").T[:WALL_CENTRES]:
            nearer = np.take_along_axis(squares, near[..., None], axis=-1) * (1 + 2 * error)
            wall = (squares * (1 - 2 * error) - nearer) * self.walls[near, 0] + self.walls[near, 1]
            least = np.maximum(least, wall)
        return least


def _sampled_bits(dim: int) -> int:
    """At most half of a bit vector. Fewer than 128 bits would screen out too little to pay."""
    return 256 if dim >= 512 else 128 if dim >= 256 else 0


def sample_bits(points: Array, positions: Array) -> Array:
    return np.packbits(points.take(positions, axis=1) != 0, axis=1, bitorder="little")


def draw_cells(draft: Draft) -> Cells:
    (count, width), rng, allocate = draft.centres.shape, draft.rng, draft.allocate
    walls = allocate("cell_walls", (count, 2, count), np.float32)
    cells = Cells(draft.centres, draft.starts, np.zeros(count, np.float32), walls)
    if not draft.space.metric.is_binary:
        block_starts = np.concatenate([[0], np.cumsum(-(-np.diff(draft.starts) // LANES))])
        blocks, bits = int(block_starts[-1]), best_prefix(draft.survey, draft.centres)
        middles = draft.space.embed(draft.vectors[(draft.starts[:-1] + draft.starts[1:]) // 2])
        return replace(
            cells,
            block_starts=block_starts,
            blocks=allocate("cell_blocks", (blocks, LANES * prefix_bytes(bits)), np.uint8),
            spreads=np.zeros(count, np.float32),
            anchors=choose_anchors(draft.centres, np.sqrt(squared_norms(middles - draft.centres))),
            suffixes=allocate("cell_suffixes", (blocks, LANES * suffix_bytes(bits, width)), np.uint8),
            rotation=draw_rotation(width, rng),
            dither=rng.random(width // 4, np.float32),
        )
    if not (bits := _sampled_bits(draft.space.dim)):
        return cells
    samples = allocate("cell_samples", (-(-len(draft.vectors) // LANES), bits // 8, LANES), np.uint8)
    return replace(cells, samples=samples, sample_positions=rng.choice(draft.space.dim, bits, replace=False))


@contextmanager
def encoding_cells(cells: Cells, kernels: Kernels, some: range) -> Iterator[Encode]:
    writers = {cell: _CellWriter(kernels, cells, cell) for cell in some}

    def encode(start: int, stored: Array, points: Array) -> None:
        for cell, writer in writers.items():
            writer.add(points[max(0, cells.starts[cell] - start) : cells.starts[cell + 1] - start])

    yield encode
    for writer in writers.values():
        writer.finish()


class _CellWriter:
    """Takes the points of one cell in order, a whole number of blocks at a time, and then `finish`."""

    def __init__(self, kernels: Kernels, cells: Cells, cell: int) -> None:
        self._kernels, self._cells, self._cell = kernels, cells, cell
        self._centre = cells.centres[cell]
        self._towards = cells.centres - self._centre
        self._extent = np.full(len(self._towards), -np.inf, np.float32)
        self._squared_radius = 0.0
        self._written = 0

    def add(self, points: Array) -> None:
        residuals = points - self._centre
        self._extent = np.maximum(self._extent, (residuals @ self._towards.T).max(axis=0))
        self._squared_radius = max(self._squared_radius, float(squared_norms(residuals).max()))
        if len(self._cells.blocks):
            self._add_signs(points)
        if len(self._cells.samples):
            rows = self._cells.starts[self._cell] + self._written + np.arange(len(points))
            samples = sample_bits(points, self._cells.sample_positions)
            self._cells.samples[rows // LANES, :, rows % LANES] = samples
        self._written += len(points)

    def finish(self) -> None:
        error = rounding(8 * len(self._centre))
        radius = math.sqrt(self._squared_radius) * (1 + error)
        spans = np.sqrt(squared_norms(self._towards))
        # Below this length, products underflow float32. Such a wall stays zero, which rules out nothing.
        apart = spans > 1e-9
        spans = spans[apart]
        walls = self._cells.walls
        walls[apart, 0, self._cell] = 1 / (2 * spans)
        walls[apart, 1, self._cell] = spans / 2 - self._extent[apart] / spans - 2 * error * (radius + spans)
        self._cells.radii[self._cell] = radius

    def _add_signs(self, points: Array) -> None:
        cells, cell, members = self._cells, self._cell, in_lanes(np.arange(len(points)))
        points = np.vstack([points, self._centre])
        if cells.anchors[cell] != ORIGIN:
            points -= cells.centres[cells.anchors[cell]]
        rotated = self._kernels.rotate(points, cells.rotation)
        whole = np.empty((len(members), block_bytes(len(self._centre))), np.uint8)
        self._kernels.sign_blocks(rotated, np.repeat(rotated[-1:], len(members), axis=0), members, whole)
        first = cells.block_starts[cell] + self._written // LANES
        some = slice(first, first + len(members))
        cells.suffixes[some] = whole[:, -cells.suffixes.shape[1] :]
        spread = write_prefixes(whole, rotated[:-1] - rotated[-1], rotated[-1], cells.blocks[some])
        cells.spreads[cell] = max(cells.spreads[cell], spread)
