"""Lookup tables: the rows bucketed by the corner of the hypercube at which one rung puts them.

Table t takes its key from the t-th 32-bit word of the first replica's code, so the tables are independent.
A key has a few more bits than the directory, and is kept beside its row to check those.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from annservice.core.arrays import Allocate, Array
from annservice.core.concurrency.threads import run_all
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.ladder.build import Ladder
from annservice.core.dense.segment import DenseSegment, Structure, stored_as

PROBE_RADII = 3
"""A query probes the corners 0, 1 and 2 bits from its own."""
_MOST_TABLES = 6
_EXTRA_KEY_BITS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Tables(Structure):
    """`entries[t]` lists (key, row) by bucket, and `starts[t, bucket]` says where each begins."""

    starts: Array = stored_as("table_starts", lazy=True)
    entries: Array = stored_as("table_entries", lazy=True)


def directory_bits(rows: int) -> int:
    return max(3, rows.bit_length() - 1)


def key_bits(rows: int) -> int:
    return min(31, directory_bits(rows) + _EXTRA_KEY_BITS)


@lru_cache(maxsize=32)
def probe_flips(bits: int) -> tuple[Array, Array]:
    """Every way to flip few of `bits` bits, fewest first, and where those of each radius end."""
    by_radius = [
        [sum(1 << bit for bit in some) for some in combinations(range(bits), s)] for s in range(PROBE_RADII)
    ]
    return np.concatenate(by_radius).astype(np.int32), np.cumsum([len(flips) for flips in by_radius])


def build_tables(segment: DenseSegment, kernels: Kernels, allocate: Allocate) -> Tables | None:
    if Ladder not in segment.structures:
        return None
    ladder = segment[Ladder]
    codes, rows, count = (
        ladder.codes[0, ladder.usual_rung],
        len(segment),
        min(_MOST_TABLES, ladder.bits // 32),
    )
    buckets = 1 << directory_bits(rows)
    starts = allocate("table_starts", (count, buckets + 1), np.int32)
    entries = allocate("table_entries", (count, rows, 2), np.int32)

    def fill(table: int) -> None:
        keys = codes.view(np.int32)[:, table] & (1 << key_bits(rows)) - 1
        homes = keys & buckets - 1
        order = np.sort(homes.astype(np.int64) << 32 | np.arange(rows)) & 0xFFFFFFFF
        entries[table, :, 0], entries[table, :, 1] = keys[order], order
        starts[table, 1:] = np.cumsum(np.bincount(homes, minlength=buckets))

    run_all(fill, range(count))
    return Tables(starts, entries)
