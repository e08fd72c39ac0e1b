"""The search of cells: nearest first, skipped by their walls, screened by their codes."""

import math
from functools import cache, partial

import numpy as np

from annservice.core.arrays import Array, squared_norms
from annservice.core.dense.cells.build import Cells, sample_bits
from annservice.core.dense.cells.codes import (
    LEAST_PREFIX_REACH,
    LEAST_PREFIX_SPREADS,
    ORIGIN,
    SLOPE_ROUNDING,
    read_prefixes,
)
from annservice.core.dense.euclidean import rounding
from annservice.core.dense.laws import RATIOS, sample_step
from annservice.core.dense.sign_codes import LANES, read_blocks
from annservice.core.dense.verifier import Shortcut, Verifier


def rotated_query(verifier: Verifier, anchor: int = ORIGIN) -> Array:
    cells, point = verifier.segment[Cells], verifier.placed.point
    point = point if anchor == ORIGIN else point - cells.centres[anchor]
    return verifier.kernels.rotate(point[None], cells.rotation)[0]


def search_cells(verifier: Verifier, shortcut: Shortcut) -> None:
    """After the nearest cell, the threshold may be low enough for a shortcut."""
    step, cells = verifier.step, verifier.segment[Cells]
    squares = squared_norms(cells.centres - verifier.placed.point)
    least = cells.margins(squares)
    rotated = cache(partial(rotated_query, verifier))
    for rank, cell in enumerate(np.argsort(squares, kind="stable")):
        if (
            verifier.done
            or (rank == 1 and shortcut())
            or (0 < step.probes <= rank and verifier.bound < math.inf)
        ):
            return
        limit = (
            step.gamma * verifier.radius(verifier.screen)
            if step.gamma
            else verifier.radius(verifier.threshold)
        )
        if least[cell] > limit:
            continue
        rows = np.arange(cells.starts[cell], cells.starts[cell + 1])
        if step.cutoffs is not None:
            _screen_samples(verifier, rows, cells, step.cutoffs)
        elif step.spreads:
            _screen(verifier, cell, rotated(cells.anchors[cell]), math.sqrt(squares[cell]))
        else:
            verifier.verify(rows)


def _screen_samples(verifier: Verifier, rows: Array, cells: Cells, cutoffs: Array) -> None:
    code = sample_bits(verifier.placed.point[None], cells.sample_positions)
    counts = np.bitwise_count(cells.samples[rows // LANES, :, rows % LANES] ^ code).sum(axis=1)
    verifier.screened += len(rows)
    if verifier.bound == math.inf:
        verifier.verify(rows[np.argsort(counts, kind="stable")[: verifier.plan.k]])
    ratio = verifier.threshold / sample_step(verifier.plan.dim)
    verifier.verify(rows[counts <= cutoffs[np.searchsorted(RATIOS, ratio)]])


def _screen(verifier: Verifier, cell: int, rotated: Array, to_centre: float) -> None:
    """Prefixes are held against the threshold. Whole codes are held against τ itself, which keeps recall high."""
    cells, width, error = verifier.segment[Cells], verifier.step.spreads, rounding(8 * len(rotated))
    rows = np.arange(cells.starts[cell], cells.starts[cell + 1])
    verifier.screened += len(rows)
    noise = 2 * error * math.sqrt(len(rotated)) * (float(np.linalg.norm(rotated)) + to_centre)
    least = max(to_centre * (1 - error) - 2 * verifier.placed.slack, 0) ** 2
    blocks, passing = slice(*cells.block_starts[cell : cell + 2]), verifier.wanted(rows)
    along, slopes, floors = (column[: len(rows)] for column in read_prefixes(cells.blocks[blocks], rotated))
    threshold = max(
        verifier.radius(verifier.threshold), LEAST_PREFIX_REACH * verifier.radius(verifier.screen)
    )
    if threshold < math.inf:
        doubt = max(width, LEAST_PREFIX_SPREADS) * cells.spreads[cell] * min(to_centre, threshold)
        excess = least - threshold**2
        passing &= along + noise + doubt >= min(excess, excess * (1 + SLOPE_ROUNDING)) * slopes + floors
    if not passing.any():
        return
    columns = read_blocks(cells.suffixes[blocks], rotated[cells.prefix_bits :])
    estimates, gains, spreads = (column[: len(rows)] for column in columns)
    estimates = estimates + gains * along
    order = np.argsort(estimates, kind="stable")
    order = order[passing[order]]
    if verifier.bound == math.inf:
        verifier.verify(rows[order[: verifier.plan.k]])
        order = order[verifier.plan.k :]
    tau = verifier.radius(verifier.screen)
    lower = least + estimates + gains * noise - spreads * (width * min(to_centre, tau))
    verifier.verify(rows[order[lower[order] <= tau * tau]])
