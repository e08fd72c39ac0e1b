"""MaxScore, after Turtle and Flood, run a term at a time on windows of rows.

τ is the k-th best score so far. Terms are taken from the greatest possible contribution down, and a row becomes a
candidate only if it can still reach τ. Each list is either added to the candidates' sums, or skipped and counted at its
best, whichever costs less. The sums only rule rows out: a hit's score comes from its own entries, in the order of
their terms, and so is the same in any segment.
"""

import math

from annservice.core.arrays import Array
from annservice.core.dense.sign_codes import LANES
from annservice.core.inverted.entries import ENTRY
from annservice.kernels.dense.heaps import key_of, keyed, pop, push, row_of, sink, sort_hits
from annservice.kernels.filters import SELECTION_BYTES, Selection, as_selection, is_selected
from annservice.kernels.llvm.jit import entry, inlined, kernel
from annservice.kernels.llvm.pointers import (
    Bytes,
    Doubles,
    Floats,
    Ints,
    Longs,
    as_bytes,
    as_doubles,
    as_floats,
    as_ints,
    as_longs,
    caster,
    float32,
    float64,
    int64,
    is_null,
    prefetch,
    struct,
)
from annservice.kernels.llvm.simd import below, load, lowest_bit, splat

WINDOW = 1 << 15
ABSENT = -math.inf
"""The sum of a row that is no candidate. Adding to it changes nothing."""
TOO_LONG = -1

_FIRST_POSTINGS_PER_HIT = 32
_ENTRY_BYTES = ENTRY.itemsize
_NO_ID = 2**63 - 1
_SCORING_COST, _COST_PER_TERM = 32, 8
"""Scoring a row takes as long as adding this many postings."""
_HIT_COST, _POSTING_WORK = 256, 8
"""For a hurried search: the postings that one hit is worth, and the work of one posting."""
_ROUNDING = 2.0**-50
_KEY_ROUNDING, _SMALLEST_KEY, _LARGEST_KEY = 1 - 2.0**-22, 1e-37, 1e38
"""The queue's keys are float32."""


@struct
class InvertedStep:
    """One `InvertedSegment`. Its impacts, times `boost`, are at least the true ones."""

    count: int
    place: int
    first: int
    boost: float
    alive: Bytes
    df: Ints
    ids: Longs
    offsets: Longs
    values: Bytes
    lengths: Ints
    term_count: int
    terms: Longs
    starts: Longs
    rows: Ints
    impacts: Floats
    extremes: Floats


@struct
class InvertedPlan:
    """BM25's impact is tf · `gain` / (tf + `base` + `slope` · length). Without BM25, `gain` is 0."""

    has_idf: int
    count: int
    gain: float
    base: float
    slope: float
    step_count: int
    steps: Longs


@struct
class InvertedSearch:
    """One thread's state. The buffers come last: three for a window, one for the heap, and the rest for terms."""

    plan: InvertedPlan
    query: Bytes
    term_count: int
    k: int
    distances: Doubles
    ids: Longs
    most_postings: int
    scored: int
    skipped: float
    sums: Doubles
    candidates: Ints
    queue: Longs
    spare: Longs
    weights: Doubles
    order: Longs
    cursors: Longs
    ends: Longs
    rests: Doubles


as_step, as_plan, as_search = caster(InvertedStep), caster(InvertedPlan), caster(InvertedSearch)


@inlined
def _term(entries: Bytes, at: int) -> int:
    """In halves, since an entry is aligned to four bytes only."""
    halves = as_ints(entries + at * _ENTRY_BYTES)
    return int64(halves[1]) << 32 | int64(halves[0]) & 0xFFFFFFFF


@inlined
def _weight(entries: Bytes, at: int) -> float:
    return float64(as_floats(entries + at * _ENTRY_BYTES)[2])


@inlined
def _place_of(entries: Bytes, count: int, term: int) -> int:
    """The last entry whose term is at most this one, or the first."""
    low = 0
    while count > 1:
        half = count >> 1
        low += half * (_term(entries, low + half) <= term)
        count -= half
    return low


@kernel
def _code_of(step: InvertedStep, term: int) -> int:
    """Its place in the segment's terms, or −1."""
    low, count = 0, step.term_count
    while count > 1:
        half = count >> 1
        low += half * (step.terms[low + half] <= term)
        count -= half
    return low if count and step.terms[low] == term else -1


@kernel
def _seek(rows: Ints, low: int, end: int, row: int) -> int:
    """The first posting from `low` on that is not before this row."""
    count = end - low
    while count > 1:
        half = count >> 1
        low += half * (rows[low + half - 1] < row)
        count -= half
    return low + (count > 0 and rows[low] < row)


@kernel
def _living_df(step: InvertedStep, code: int) -> int:
    if is_null(step.alive):
        return step.starts[code + 1] - step.starts[code]
    if not step.df[code]:
        rows, alive, living = step.rows, step.alive, 0
        for posting in range(step.starts[code], step.starts[code + 1]):
            living += int64(alive[rows[posting]])
        step.df[code] = living + 1
    return step.df[code] - 1


@kernel
def _weigh_terms(search: InvertedSearch) -> int:
    """Returns how many postings they have."""
    plan, postings = search.plan, 0
    for at in range(search.term_count):
        df = 0.0
        for number in range(plan.step_count):
            step = as_step(plan.steps[number])
            code = _code_of(step, _term(search.query, at))
            if code >= 0:
                postings += step.starts[code + 1] - step.starts[code]
                if postings > search.most_postings:
                    return postings
                df += _living_df(step, code) if plan.has_idf else 0
        idf = math.log1p((plan.count - df + 0.5) / (df + 0.5)) if plan.has_idf else 1.0
        search.weights[at] = _weight(search.query, at) * idf
    return postings


@kernel
def _open_lists(search: InvertedSearch, step: InvertedStep) -> int:
    """Order the terms that the segment has, and count them. `rests[i]` bounds what those from the i-th on add."""
    rests, lists, reach = search.rests, 0, 0.0
    for at in range(search.term_count):
        code = _code_of(step, _term(search.query, at))
        if code >= 0:
            weight = search.weights[at] * step.boost
            least, most = weight * step.extremes[2 * code], weight * step.extremes[2 * code + 1]
            rests[lists], search.order[lists], search.ends[lists] = -max(least, most, 0.0), at, code
            lists, reach = lists + 1, reach + abs(least) + abs(most)
    sort_hits(rests, search.order, search.ends, lists)
    rests[lists] = reach * (lists + 4) * _ROUNDING
    for i in range(lists - 1, -1, -1):
        rests[i] = rests[i + 1] - rests[i]
        search.cursors[i], search.ends[i] = step.starts[search.ends[i]], step.starts[search.ends[i] + 1]
    return lists


@inlined
def _keep_at_least(sums: Doubles, candidates: Ints, count: int, least: float, spare_row: int) -> int:
    """A branch here would be unpredictable, so for a row that stays, the spare one is cleared."""
    kept = 0
    for place in range(count):
        row = candidates[place]
        stays = sums[row] >= least
        candidates[kept], sums[row + stays * (spare_row - row)] = row, ABSENT
        kept += stays
    return kept


@kernel
def _gather(
    search: InvertedSearch, step: InvertedStep, lists: int, start: int, stop: int, scoring_cost: int
) -> int:
    """List the window's rows that may reach τ, and count them. None scores above its sum plus `search.skipped`."""
    rows, impacts, rests, candidates = step.rows, step.impacts, search.rests, search.candidates
    sums, tau, count, skipped = search.sums + -start, -search.distances[0], 0, 0.0
    for i in range(lists):
        is_essential = rests[i] >= tau
        if not is_essential and not count:
            break
        low = search.cursors[i]
        if low < search.ends[i] and rows[low] < start:
            low = _seek(rows, low, search.ends[i], start)
        high = search.cursors[i] = _seek(rows, low, min(search.ends[i], low + stop - start), stop)
        weight = search.weights[search.order[i]] * step.boost
        if not is_essential and count <= high - low:
            count = _keep_at_least(sums, candidates, count, tau - rests[i] - skipped, start + WINDOW)
        if count * scoring_cost < high - low:
            skipped += rests[i] - rests[i + 1]
        else:
            for posting in range(low, high):
                sums[rows[posting]] += weight * impacts[posting]
        if not is_essential:
            continue
        # A row that an earlier list passed over cannot reach τ, so a newcomer owes nothing to those lists.
        limit = splat(float32((tau - rests[i + 1]) / weight if weight else -math.inf))
        for block in range(low, high, LANES):
            lanes = load(impacts + block)
            too_weak = below(limit, lanes) if weight < 0 else below(lanes, limit)
            strong = ~too_weak & (1 << min(LANES, high - block)) - 1
            while strong:
                posting, strong = block + lowest_bit(strong), strong & strong - 1
                row = candidates[count] = rows[posting]
                old, new = sums[row], weight * impacts[posting] - skipped
                sums[row], count = old if old > new else new, count + (old == ABSENT)
    search.skipped = skipped + rests[lists]
    return _keep_at_least(sums, candidates, count, tau - search.skipped, start + WINDOW)


@kernel
def _gather_selected(
    search: InvertedSearch, step: InvertedStep, selection: Selection, start: int, stop: int
) -> int:
    """Like `_gather`, with every row of a narrow filter."""
    row, count, search.skipped = start, 0, 0.0
    while row < stop:
        at = step.first + row
        word = selection.bits[at >> 6] >> (at & 63)
        if word & 1:
            search.candidates[count], search.sums[row - start] = row, math.inf
            row, count = row + 1, count + 1
        else:
            row += lowest_bit(word) if word else 64 - (at & 63)
    return count


@inlined
def _score(search: InvertedSearch, step: InvertedStep, row: int) -> float:
    """`ABSENT` if the row shares no term. Each term of the shorter side is looked up in the longer."""
    plan, query, own = search.plan, search.query, step.values + step.offsets[row]
    asked, size = search.term_count, (step.offsets[row + 1] - step.offsets[row]) // _ENTRY_BYTES
    norm, score, shares = plan.base + plan.slope * step.lengths[row], 0.0, False
    for each in range(min(asked, size)):
        if asked <= size:
            at, place = each, _place_of(own, size, _term(query, each))
        else:
            at, place = _place_of(query, asked, _term(own, each)), each
        if _term(query, at) == _term(own, place):
            tf = _weight(own, place)
            score += search.weights[at] * (tf * plan.gain / (tf + norm) if plan.gain else tf)
            shares = True
    return score if shares else ABSENT


@kernel
def _queue_up(
    search: InvertedSearch, step: InvertedStep, selection: Selection, start: int, count: int
) -> int:
    """Queue the living and selected candidates by how far they fall short of the best possible score."""
    sums, queued = search.sums + -start, int64(0)
    for place in range(count):
        row = int64(search.candidates[place])
        shortfall, sums[row] = search.rests[0] - search.skipped - sums[row], ABSENT
        is_alive = is_null(step.alive) or step.alive[row]
        if is_alive and (is_null(selection) or is_selected(selection, step.first + row)):
            push(search.queue, queued, keyed(min(shortfall, _LARGEST_KEY), row))
            queued += 1
    return queued


@kernel
def _score_queued(search: InvertedSearch, step: InvertedStep, queued: int) -> None:
    """The most promising first, so that τ soon rules out the rest."""
    queue, distances, ids = search.queue, search.distances, search.ids
    while queued and key_of(queue[0]) * _KEY_ROUNDING - _SMALLEST_KEY <= search.rests[0] + distances[0]:
        row = row_of(pop(queue, queued))
        queued -= 1
        prefetch(step.ids + row)
        prefetch(step.values + step.offsets[row_of(queue[0])])
        distance = -_score(search, step, row)
        search.scored += 1
        if distance < distances[0] or (distance == distances[0] < math.inf and step.ids[row] < ids[0]):
            distances[0], ids[0] = distance, step.ids[row]
            sink(distances, ids, search.spare, search.k, int64(0))


@kernel
def _search_step(search: InvertedSearch, step: InvertedStep, selection: Selection) -> None:
    lists, postings = _open_lists(search, step), 0
    for i in range(lists):
        postings += search.ends[i] - search.cursors[i]
    scoring_cost = _SCORING_COST + _COST_PER_TERM * lists
    is_narrow = not is_null(selection) and not selection.is_lazy and selection.count * scoring_cost < postings
    # The first windows hold few postings, since little can be skipped until τ has risen.
    start, size = int64(0), min(1 + _FIRST_POSTINGS_PER_HIT * search.k * step.count // (postings + 1), WINDOW)
    while lists and start < step.count and search.rests[0] >= -search.distances[0]:
        stop = min(start + size, step.count)
        if is_narrow:
            count = _gather_selected(search, step, selection, start, stop)
        else:
            count = _gather(search, step, lists, start, stop, scoring_cost)
        _score_queued(search, step, _queue_up(search, step, selection, start, count))
        start, size = stop, min(4 * size, WINDOW)


@entry
def run(
    plan_at: int,
    search_at: int,
    query: Array,
    radius: float,
    selections: int,
    allowance: int,
    distances: Array,
    ids: Array,
) -> int:
    """As `NumpySearcher.search`. `selections` is 0, or the address of a filter's `Selection` for each part.

    It gives up if the work might pass the `allowance`, which is counted as in `core.concurrency.hurry`.
    """
    search, plan = as_search(search_at), as_plan(plan_at)
    search.plan, search.query, search.term_count = plan, as_bytes(query), len(query) // _ENTRY_BYTES
    search.k, search.distances, search.ids, search.scored = len(ids), as_doubles(distances), as_longs(ids), 0
    # The heap is always full, so that its top is τ from the start.
    for rank in range(search.k):
        distances[rank], ids[rank] = radius, _NO_ID
    search.most_postings = allowance // _POSTING_WORK - _HIT_COST * search.k
    if _weigh_terms(search) > search.most_postings:
        return TOO_LONG
    for number in range(plan.step_count):
        step = as_step(plan.steps[number])
        _search_step(
            search, step, as_selection(selections + step.place * SELECTION_BYTES if selections else 0)
        )
    sort_hits(search.distances, search.ids, search.spare, search.k)
    for rank in range(search.k):
        if ids[rank] == _NO_ID:
            distances[rank], ids[rank] = math.inf, -1
    return search.scored
