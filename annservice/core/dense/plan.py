"""What the planner hands to a searcher, and what comes back."""

import math
from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from annservice.core.arrays import Array
from annservice.core.dense.segment import DensePart, DenseSegment
from annservice.core.dense.traces import EVENT_COLUMNS, FIRST_EVENT
from annservice.core.metrics import Metric
from annservice.core.results import Promise
from annservice.core.segments.snapshot import Matches

METHOD, SCREENED, VERIFIED = range(3)
"""The columns of `Hits.counts`. A method is given by its place in `METHOD_NAMES`."""


class StoppingRule(NamedTuple):
    """What a calibration found, and the names of the segments that it was measured on."""

    method: str
    gamma: float
    spreads: float
    segments: Container[str]


class Hits(NamedTuple):
    """Answers to m queries: (m, k) distances and ids padded with inf and −1, and (m, steps, 3) counts."""

    distances: Array
    ids: Array
    counts: Array


class Searcher(Protocol):
    """One plan, ready to run. It may be called from many threads at once."""

    def many(
        self, queries: Array, leave_out: Array | None, hits: Hits, matches: Matches | None = None
    ) -> int:
        """Answer checked queries into `hits`, and return the work of the longest.

        If a hurried thread cannot afford that, the hits are void.
        Query i treats the ids `leave_out[i]` as if they were not stored. A short row is padded with −1.
        """

    def one(self, query: Array) -> tuple[Array, Array] | None:
        """A shortcut for one contiguous float32 row whose values are unchecked. None declines it."""


@dataclass(frozen=True, slots=True)
class Step:
    """How one part is searched.

    spreads: the width of each of the two sign screens; 0 verifies every point of a cell that is not skipped.
    fine_spreads: the width of the finer screen, which rows on disk meet before they are read; 0 for none.
    gamma: the calibrated stopping rule; 0 for a proven search.
    cutoffs: from `laws.ladder_cutoffs`, or for the cells of bit vectors from `laws.sample_cutoffs`.
    reach: from `laws.table_reach`, if the tables may answer once the threshold is within it.
    patience: how many rows the tables may turn up before they hand the search back to `method`.
    fallback: what finishes a filtered walk once it has passed `patience` near rows that do not match.
    place: in a filtered plan, the number of its part among the `Matches`.
    probes: how many cells to read when only listing likely neighbours; 0 for as many as the promise needs.
    """

    part: DensePart
    method: str
    spreads: float = 0.0
    gamma: float = 0.0
    cutoffs: Array | None = None
    reach: Array | None = None
    patience: int = 0
    probes: int = 0
    fallback: "Step | None" = None
    place: int = 0
    fine_spreads: float = 0.0

    @property
    def is_on_disk(self) -> bool:
        return isinstance(self.part.data, DenseSegment) and self.part.data.on_disk


@dataclass(slots=True)
class Plan:
    """Steps that share one heap of k hits. All distances here are reduced ones.

    Until k hits are held, a hit must be below `bound` and the threshold is `radius`. From then on the
    threshold is the k-th best times `shrink`, or times `stretch` if that is negative.
    With `trace_events`, the counts of each walk are followed by up to so many events, as in `traces`.
    """

    metric: Metric
    dim: int
    k: int
    steps: tuple[Step, ...]
    promise: Promise
    bound: float = math.inf
    radius: float = math.inf
    shrink: float = 1.0
    stretch: float = 1.0
    stop_at_first: bool = False
    notes: tuple[str, ...] = ()
    trace_events: int = 0
    searcher: Searcher | None = field(default=None, init=False, repr=False)
    usual_work: float = field(default=0.0, init=False, repr=False)
    """A running mean of the bytes that a query has read. Of a batch, the longest counts."""

    @property
    def count_columns(self) -> int:
        return FIRST_EVENT + EVENT_COLUMNS * self.trace_events if self.trace_events else 3

    def masked(self, matches: Matches) -> "Plan":
        """The same with the filter in its parts, for searchers that take only masks."""
        masks = matches.masks()
        steps = (
            replace(step, part=step.part.matching(masks[step.place]), fallback=None) for step in self.steps
        )
        return replace(self, steps=tuple(steps))
