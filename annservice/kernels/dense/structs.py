"""The structs that a compiled search reads. They mirror `core.dense.plan` and the arrays of a segment."""

from annservice.core.options import METHOD_NAMES
from annservice.kernels.filters import Selection
from annservice.kernels.llvm.jit import inlined
from annservice.kernels.llvm.pointers import Bytes, Doubles, Floats, Ints, Longs, as_bytes, caster, struct

EXACT, LADDER, TABLES, CELLS, GRAPH = map(METHOD_NAMES.index, ("exact", "ladder", "tables", "cells", "graph"))
SOUND_TABLES, DAMAGED = range(2)
"""The flags in `Data.signals`. Python sets the first once it has verified the tables, and a kernel the second."""
UNPLACED, PLACED, ROTATED = range(3)
"""How far the query has been made ready for the present segment's fine codes."""


@struct
class Data:
    """A segment, or with only the first four set, the tail."""

    rows: int
    vectors: Bytes
    ids: Longs
    serials: Longs

    origin: Doubles
    scale: float
    top_norm: float
    least_slack: float
    signals: Longs

    vectors_at: int
    vector_checksums: Ints
    fine_bytes: int
    fine_rotation: Ints
    fine_centres: Floats
    fine_starts: Longs
    fine_codes: Bytes

    replicas: int
    rungs: int
    bits: int
    code_words: int
    ladder_width: int
    best_ratio: float
    hash_key: int
    ladder_steps: Doubles
    ladder_gains: Floats
    ladder_rotations: Ints
    ladder_dither: Floats
    ladder_matrices: Longs
    ladder_codes: Longs
    pilot_codes: Longs

    tables: int
    table_rung: int
    buckets: int
    key_mask: int
    flips: Ints
    flip_ends: Longs
    table_starts: Ints
    table_entries: Ints

    cells: int
    centres: Floats
    cell_starts: Longs
    cell_radii: Floats
    cell_walls: Floats
    cell_block_starts: Longs
    cell_blocks: Bytes
    cell_spreads: Floats
    cell_anchors: Longs
    cell_suffixes: Bytes
    prefix_size: int
    near_cells: int
    sample_bytes: int
    sample_step: float
    sample_positions: Longs
    cell_samples: Bytes
    cell_rotation: Ints
    sign_dither: Floats

    graph_blocks: Bytes
    entries: int
    graph_entry_rows: Longs
    graph_entries: Bytes


@struct
class Step:
    data: Data
    alive: Bytes
    method: int
    spreads: float
    gamma: float
    cutoffs: Ints
    reach: Doubles
    reach_radii: int
    patience: int
    probes: int
    fallback: int
    place: int
    postpones: int
    fine_spreads: float
    first_read: Bytes
    first_read_bytes: int


@struct
class Plan:
    metric: int
    is_binary: int
    is_signed: int
    power: int
    dim: int
    width: int
    row_bytes: int
    query_bytes: int
    block_bytes: int
    rounding: float
    wide_rounding: float
    portable: int
    k: int
    bound: float
    radius: float
    shrink: float
    stretch: float
    stop_at_first: int
    trace_events: int
    count_columns: int
    step_count: int
    steps: Longs
    group: int
    member_bytes: int
    scratch_offsets: Longs

    # For vectors on disk: the addresses of the kernels of these names, and of the system's call.
    is_sound: int
    postpone: int
    settle: int
    madvise: int
    page_bytes: int


@struct
class Search:
    """One query's state. Those of a group lie `member_bytes` apart in the calling thread's scratch memory."""

    plan: Plan
    step: Step
    step_number: int
    method: int
    tables_tried: int
    query: Floats
    query_norm: float
    leave_out: Longs
    left_out: int
    selection: Selection
    misses: int

    # The hits: a heap with the worst on top, in the caller's output rows.
    rdists: Doubles
    handles: Longs
    held: int
    bound: float
    screen: float
    threshold: float
    done: int
    revisiting: int
    screened: int
    verified: int
    allowance: int

    # The query in the present segment's space, and how to read sums from its lookup tables.
    slope: float
    intercept: float
    length: float
    slack: float
    sum_step: float
    sum_offset: float
    waiting: int

    # Of the cells: the margin up to which they are read, the present anchor, how many blocks are listed, the cell
    # whose first prefixes have been summed in company, and what the screens have yet to earn.
    horizon: float
    anchor: int
    to_anchor: float
    prefix_offset: float
    listed: int
    summed: int
    debt: int

    # Of rows on disk: how many wait to be read, and how many upper bounds are known.
    postponed_count: int
    bounded: int
    placing: int

    # The step's row of counts and, in a traced search, how many more events fit in it.
    trace: Longs
    trace_room: int
    greatest_key: float

    # Buffers, in the order of `searcher._scratch_layout`.
    exact_query: Doubles
    unit_query: Floats
    widened: Floats
    fine_query: Floats
    uppers: Doubles
    lowers: Doubles
    postponed: Longs
    point: Floats
    rotated: Floats
    spare: Floats
    lookup: Bytes
    lanes: Floats
    codes: Longs
    sample: Bytes
    serials: Longs
    squares: Floats
    margins: Floats
    cell_queue: Longs
    candidates: Longs
    prefix_sums: Bytes
    chunk: Ints
    seen: Longs
    queue: Longs
    deferred: Longs


as_plan, as_step, as_search = caster(Plan), caster(Step), caster(Search)


@inlined
def member(group: Search, number: int) -> Search:
    """A group is known by its first search."""
    return as_search(as_bytes(group) + number * group.plan.member_bytes)


@inlined
def spend(search: Search, work: int) -> bool:
    """Count the bytes that are about to be read. Past its allowance the search ends, and has no answer."""
    search.allowance -= work
    if search.allowance < 0:
        search.done = 1
    return search.allowance >= 0


@inlined
def halt(search: Search) -> None:
    """End with no answer, because bytes that the search needs are unverified or damaged."""
    search.allowance, search.done = -1, 1
