"""The search of the lookup tables."""

from annservice.kernels.dense.hypercube import code_distance, project, query_code
from annservice.kernels.dense.structs import SOUND_TABLES, Search, halt, spend
from annservice.kernels.dense.verifier import is_alive, verify
from annservice.kernels.llvm.jit import inlined, kernel
from annservice.kernels.llvm.pointers import as_ints, int64, is_null, prefetch
from annservice.kernels.llvm.simd import popcount


@inlined
def _table_ratio(search: Search) -> float:
    data = search.step.data
    return code_distance(search, search.threshold) / data.ladder_steps[data.table_rung]


@inlined
def tables_can_reach(search: Search) -> bool:
    step = search.step
    return (
        not is_null(step.reach) and _table_ratio(search) < step.reach[step.reach_radii * step.data.tables - 1]
    )


@kernel
def search_tables(search: Search) -> bool:
    """Probe ever wider until the threshold is within reach. False if the buckets proved too full."""
    step, data = search.step, search.step.data
    if not data.signals[SOUND_TABLES]:
        halt(search)
        return True
    project(search, int64(0))
    query_code(search, int64(0), data.table_rung, search.codes)
    search.revisiting, patience = 1, step.patience
    for radius in range(step.reach_radii):
        for table in range(data.tables):
            key = as_ints(search.codes)[table] & data.key_mask
            starts, entries = (
                data.table_starts + table * (data.buckets + 1),
                data.table_entries + 2 * table * data.rows,
            )
            for flip in range(data.flip_ends[radius]):
                prefetch(entries + 2 * starts[(key ^ data.flips[flip]) & data.buckets - 1])
            for flip in range(data.flip_ends[radius]):
                bucket = (key ^ data.flips[flip]) & data.buckets - 1
                if not spend(search, 64 + 8 * (starts[bucket + 1] - starts[bucket])):
                    return True
                search.screened += starts[bucket + 1] - starts[bucket]
                for place in range(starts[bucket], starts[bucket + 1]):
                    row = int64(entries[2 * place + 1])
                    if popcount(entries[2 * place] ^ key) == radius and is_alive(search, row):
                        patience -= 1
                        if patience < 0:
                            return False
                        verify(search, row)
                        if search.done:
                            return True
            if _table_ratio(search) < step.reach[radius * data.tables + table]:
                return True
    return False
