"""The search of the lookup tables."""

import numpy as np

from annservice.core.dense.ladder.build import Ladder
from annservice.core.dense.ladder.search import query_codes
from annservice.core.dense.tables.build import Tables, directory_bits, key_bits, probe_flips
from annservice.core.dense.verifier import Verifier


def tables_can_reach(verifier: Verifier) -> bool:
    reach = verifier.step.reach
    return reach is not None and _table_ratio(verifier) < reach[-1, -1]


def _table_ratio(verifier: Verifier) -> float:
    ladder = verifier.segment[Ladder]
    return verifier.code_distance(verifier.threshold) / ladder.steps[ladder.usual_rung]


def search_tables(verifier: Verifier) -> bool:
    """Probe ever wider until the threshold is within reach. False if the buckets proved too full."""
    segment, reach = verifier.segment, verifier.step.reach
    segment.verify(Tables)
    starts, entries = segment[Tables].starts, segment[Tables].entries
    assert reach is not None
    code = query_codes(verifier, 0)[segment[Ladder].usual_rung]
    keys = code.view(np.int32) & (1 << key_bits(len(segment))) - 1
    flips, ends = probe_flips(directory_bits(len(segment)))
    patience = verifier.step.patience
    for radius, table in np.ndindex(reach.shape):
        buckets = (keys[table] ^ flips[: ends[radius]]) & starts.shape[1] - 2
        found = np.concatenate([entries[table, starts[table, b] : starts[table, b + 1]] for b in buckets])
        verifier.screened += len(found)
        rows = found[np.bitwise_count(found[:, 0] ^ keys[table]) == radius, 1]
        patience -= len(rows)
        if patience < 0:
            return False
        verifier.verify(rows)
        if verifier.done or _table_ratio(verifier) < reach[radius, table]:
            return True
    return False
