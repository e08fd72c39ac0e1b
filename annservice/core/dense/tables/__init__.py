"""The tables: multi-probe LSH over the ladder's codes. They answer when neighbours are near, or else hand back."""

import math
from dataclasses import replace

from annservice.core.dense import laws
from annservice.core.dense.cells import CELLS
from annservice.core.dense.ladder import LADDER
from annservice.core.dense.method import Method
from annservice.core.dense.plan import Step
from annservice.core.dense.segment import DensePart, DenseSegment
from annservice.core.dense.tables.build import PROBE_RADII, Tables, build_tables, key_bits
from annservice.core.options import SearchOptions

_SHARE = 0.1
"""A point may meet the tables and then another method, so the two split its budget."""


class _TablesMethod(Method):
    name, structure = "tables", Tables
    needs = LADDER.needs
    derive = staticmethod(build_tables)

    def shortcut(
        self, main: Method, part: DensePart, segment: DenseSegment, options: SearchOptions, budget: float
    ) -> Step | None:
        forced = options.method == self.name
        if not budget or not (forced or (options.method == "auto" and main is CELLS)):
            return None
        rows, count, share = len(segment), len(segment[Tables].starts), laws.rounded_down(budget * _SHARE)
        reach = laws.table_reach(key_bits(rows), count, PROBE_RADII, share, segment.space.metric.is_binary)
        # The ladder shares its codes with the tables, so it is never what they hand back to.
        step = (CELLS if main is LADDER else main).step(part, segment, budget * (1 - _SHARE))
        if forced:
            return replace(step, reach=reach, patience=count * rows)
        # The widest probe reads a thousand buckets, which is more than cells need for so small a radius.
        return replace(step, reach=reach[:-1], patience=32 + math.isqrt(rows) // 8)


TABLES = _TablesMethod()
