"""The tables: multi-probe LSH over the ladder's codes. They answer when neighbours are near, or else hand back."""

import math
from dataclasses import replace
from itertools import accumulate

from annservice.core.dense import laws
from annservice.core.dense.cells import CELLS
from annservice.core.dense.cost_model import FETCH_BYTES
from annservice.core.dense.ladder import LADDER
from annservice.core.dense.ladder.build import Ladder
from annservice.core.dense.method import Demand, Method
from annservice.core.dense.plan import Step
from annservice.core.dense.segment import DensePart, DenseSegment
from annservice.core.dense.tables.build import (
    PROBE_RADII,
    Tables,
    build_tables,
    directory_bits,
    key_bits,
    probe_flips,
)
from annservice.core.options import SearchOptions

_SHARE = 0.1
"""A point may meet the tables and then another method, so the two split its budget. The less likely one gets this."""
_LEAST_PATIENCE = 32
_PROBE_BYTES = 6 * FETCH_BYTES
"""A probe jumps to the directory, and from there to a bucket, and neither can be fetched far ahead."""


class _TablesMethod(Method):
    name, structure = "tables", Tables
    needs = LADDER.needs
    derive = staticmethod(build_tables)

    def shortcut(
        self, main: Method, part: DensePart, segment: DenseSegment, options: SearchOptions, demand: Demand
    ) -> Step | None:
        forced, binary = options.method == self.name, segment.space.metric.is_binary
        if not demand.budget or not (forced or options.method == "auto"):
            return None
        rows, count, ladder = len(segment), len(segment[Tables].starts), segment[Ladder]
        # A search that stops at its first hit often needs only the first few probes.
        probing = count * _PROBE_BYTES * (0.5 if options.near else 1)
        projecting = 64 * max(segment.space.width, ladder.bits)
        costs = [
            projecting + probing * each for each in accumulate(probe_flips(directory_bits(rows))[1].tolist())
        ]
        # They go first if they reach the radius. Otherwise they wait for the nearest cell to lower the threshold.
        for goes_first in (True, False):
            if not (demand.square < math.inf if goes_first else forced or main is CELLS):
                continue
            share, spent = (1 - _SHARE, 0.0) if goes_first else (_SHARE, CELLS.work(segment, 0, 0))
            budget = laws.rounded_down(demand.budget * share)
            reach = laws.table_reach(key_bits(rows), count, PROBE_RADII, budget, binary)
            squares = [
                (ratio * ladder.steps.item(ladder.usual_rung)) ** (1 if binary else 2)
                for ratio in reach[:, -1].tolist()
            ]
            # A radius of probing is worth trying if it costs less than the search that it would replace.
            for radius in reversed(range(PROBE_RADII)):
                if goes_first and demand.square >= squares[radius]:
                    break
                saved = (
                    main.cost(part, segment, demand._replace(square=min(demand.square, squares[radius]))) or 0
                ) - spent
                if forced or costs[radius] < saved:
                    # The ladder shares its codes with the tables, so it is never what they hand back to.
                    step = (CELLS if main is LADDER else main).step(
                        part, segment, demand.budget * (1 - share)
                    )
                    patience = (
                        count * rows
                        if forced
                        else _LEAST_PATIENCE + saved / 2 / (segment.row_bytes + FETCH_BYTES)
                    )
                    return replace(step, reach=reach[: radius + 1], patience=int(patience))
        return None


TABLES = _TablesMethod()
