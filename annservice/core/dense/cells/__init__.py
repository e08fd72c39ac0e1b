"""Cells: what the field calls IVF with RaBitQ codes."""

from contextlib import AbstractContextManager

import numpy as np

from annservice.core.arrays import Array
from annservice.core.dense import laws
from annservice.core.dense.cells.build import Cells, draw_cells, encoding_cells
from annservice.core.dense.cells.codes import prefix_bytes, screen_spreads
from annservice.core.dense.cells.costs import Pairs
from annservice.core.dense.cells.search import search_cells
from annservice.core.dense.cost_model import FETCH_BYTES, TYPICAL_SPREADS, Survey, within
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.method import Demand, Encode, Method, verifying_cost
from annservice.core.dense.plan import Step
from annservice.core.dense.segment import DensePart, DenseSegment
from annservice.core.dense.sign_codes import LANES

_AFFORDABLE_LOSS = 0.15
"""As a share of the exact scan's time."""


class _CellsMethod(Method):
    name, structure = "cells", Cells
    gammas = (0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
    draw, search = staticmethod(draw_cells), staticmethod(search_cells)

    def encoding(
        self, segment: DenseSegment, kernels: Kernels, cells: range
    ) -> AbstractContextManager[Encode]:
        return encoding_cells(segment[Cells], kernels, cells)

    def estimate(self, segment: DenseSegment, survey: Survey) -> dict[str, float]:
        """`walls` is the cost without the screens, and `visited` the rows of the cells that are not skipped."""
        cells, row_bytes, costs = segment[Cells], segment.row_bytes, {}
        pairs, sizes = Pairs(survey, cells.centres), np.diff(cells.starts)
        margins = cells.margins(pairs.to_centres)
        for suffix, near in survey.by_radius(""):
            thresholds = near.neighbours[:, None]
            is_read = margins <= np.sqrt(thresholds)
            visited, is_met = is_read @ sizes, is_read[:, pairs.homes]
            screening: Array = np.full(len(visited), _first_bytes(segment))
            passing: Array = np.zeros(1)
            if bits := cells.prefix_bits:
                screening = pairs.screening(bits, thresholds, is_met)
                passing = np.minimum(
                    *(pairs.passing(each, thresholds) for each in (bits, segment.space.width))
                )
            elif sampled := len(cells.sample_positions):
                spread = np.sqrt((segment.space.width / sampled - 1) / np.maximum(thresholds, 1))
                passing = near.squared_ratios < 1 + TYPICAL_SPREADS * spread
            verified = len(segment) * (passing * is_met).mean()
            if len(cells.sample_positions) and not suffix:
                # Bits are met in stored order, so the threshold stays high for about half of the first cell.
                verified += sizes[pairs.to_centres.argmin(axis=1)].mean() / 2
            screens = (visited * screening).mean() + verified * (row_bytes + FETCH_BYTES)
            costs[f"walls{suffix}"] = _routing(segment) + visited.mean() * row_bytes
            costs[f"cells{suffix}"] = _routing(segment) + screens
            costs.setdefault("visited", visited.mean())
        return costs

    def cost(self, part: DensePart, segment: DenseSegment, demand: Demand) -> float:
        costs, share, routing = segment.costs, part.count / len(segment), _routing(segment)
        # Hits lie deeper than the survey's when k is large or few rows are alive, so fewer cells can be skipped.
        depth = max(1.0, demand.k / 10 / share)
        if not demand.budget:
            walls = min(costs["walls"] * depth**0.25, within(costs, "walls", demand.square))
            return min(walls, 1.1 * costs["exact"])
        usual = costs["cells"] * depth**0.1
        if segment[Cells].prefix_bits:
            first, visited = _first_bytes(segment), min(len(segment), costs["visited"] * depth**0.15)
            later = (costs["cells"] - routing - first * costs["visited"]) * share * depth**0.7
            # Blocks that hold no match are skipped.
            occupied = visited * (1 - (1 - share) ** LANES)
            most = occupied * segment.space.width / 4 + share * visited * (segment.row_bytes + FETCH_BYTES)
            usual = routing + occupied * first + min(later, most)
        cost = min(usual + verifying_cost(part, segment, demand.k), within(costs, "cells", demand.square))
        # Past its nearest cells a search scans if the screens do not pay. So in a large segment it loses little to
        # the exact scan, and gains much from any query whose neighbours are nearer than the survey's.
        near_share = segment[Cells].near_cells / len(segment[Cells].centres)
        is_safe = near_share + routing / costs["exact"] < _AFFORDABLE_LOSS
        return min(cost, 0.99 * costs["exact"]) if is_safe else cost

    def step(self, part: DensePart, segment: DenseSegment, budget: float) -> Step:
        if budget and len(segment[Cells].blocks):
            return Step(part, self.name, screen_spreads(budget))
        if budget and (sampled := len(segment[Cells].sample_positions)):
            cutoffs = laws.sample_cutoffs(segment.space.dim, sampled, laws.rounded_down(budget))
            return Step(part, self.name, cutoffs=cutoffs)
        return Step(part, self.name)

    def work(self, segment: DenseSegment, screened: float, verified: float) -> float:
        # The blocks that are refined are not counted. Prefixes are long enough to leave about half their cost there.
        screens = screened * _first_bytes(segment) * (1.5 if segment[Cells].prefix_bits else 1)
        fetching = FETCH_BYTES if screened else 0
        return _routing(segment) + screens + verified * (segment.row_bytes + fetching)


def _routing(segment: DenseSegment) -> float:
    """What any search costs: the centres and their walls, and the rotation of the query."""
    cells = segment[Cells]
    return (
        cells.centres.nbytes + 256 * len(cells.centres) + 64 * segment.space.width * bool(cells.prefix_bits)
    )


def _first_bytes(segment: DenseSegment) -> int:
    """What is read of every row of a cell."""
    cells = segment[Cells]
    if cells.prefix_bits:
        return prefix_bytes(cells.prefix_bits)
    return len(cells.sample_positions) // 8 or segment.row_bytes


CELLS = _CellsMethod()
