"""The k best hits of one query so far, and the thresholds that follow from them."""

import math
from collections.abc import Callable

import numpy as np

from annservice.core.arrays import Array, row_slices
from annservice.core.dense.euclidean import Placed, rounding
from annservice.core.dense.fine_codes import FineCodes
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.plan import Plan, Step
from annservice.core.dense.segment import DenseSegment

Shortcut = Callable[[], bool]
"""Says whether another method could finish the step, now that the threshold has fallen."""


class Verifier:
    """`screen` is τ and `threshold` is t, as reduced distances. `begin` names the step whose rows are then given."""

    step: Step
    segment: DenseSegment
    placed: Placed

    def __init__(self, plan: Plan, kernels: Kernels, query: Array, leave_out: set[int]) -> None:
        self.plan, self.kernels, self.query, self.leave_out = plan, kernels, query, leave_out
        self.rdists, self.serials, self.ids = np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64)
        self.bound, self.screen, self.threshold = plan.bound, plan.radius, plan.radius
        self.done = False
        self.screened = self.verified = 0

    def begin(self, step: Step) -> None:
        self.step, self.screened, self.verified = step, 0, 0
        self.events: list[tuple[float, float, float, int]] = []
        self.offset = 0.0

    def wanted(self, rows: Array) -> Array:
        part = self.step.part
        wanted = np.isin(part.data.ids[rows], list(self.leave_out), invert=True)
        return wanted if part.alive is None else wanted & part.alive[rows]

    def verify(self, rows: Array) -> None:
        rows, vectors = rows[self.wanted(rows)], self.step.part.data.values
        for some in row_slices(len(rows), 8 * vectors.shape[1]):
            passing = self._past_fine_screen(rows[some])
            self.offer(passing, self.measure(passing))

    def measure(self, rows: Array) -> Array:
        self.verified += len(rows)
        return self.plan.metric.rdists(self.query, self.step.part.data.values[rows])

    def offer(self, rows: Array, measured: Array) -> None:
        data, better = self.step.part.data, measured < self.bound
        if self.done or not better.any():
            return
        serials, first = np.unique(
            np.concatenate([self.serials, data.serials[rows[better]]]), return_index=True
        )
        pooled = np.concatenate([self.rdists, measured[better]])[first]
        best = np.argsort(pooled, kind="stable")[: self.plan.k]
        self.ids = np.concatenate([self.ids, data.ids[rows[better]]])[first][best]
        self.rdists, self.serials = pooled[best], serials[best]
        if len(best) == self.plan.k:
            self._tighten(float(self.rdists[-1]))

    def radius(self, rdist: float) -> float:
        """The distance in the segment's space within which every point of at most this rdist lies."""
        square = max(self.placed.slope * rdist + self.placed.intercept, 0.0)
        return math.sqrt(square) * (1 + rounding(8 * len(self.placed.point))) + self.placed.slack

    def code_distance(self, rdist: float) -> float:
        """The same, in the units of the ladder's steps."""
        return max(rdist, 0.0) if self.plan.metric.is_binary else self.radius(rdist)

    def _past_fine_screen(self, rows: Array) -> Array:
        if not self.step.fine_spreads:
            return rows
        least, _ = self.segment[FineCodes].bounds(self.kernels, self.placed, rows, self.step.fine_spreads)
        return rows[least <= self.radius(self.screen)]

    def _tighten(self, worst: float) -> None:
        plan = self.plan
        self.bound = self.screen = worst
        self.threshold = worst * (plan.shrink if worst > 0 else plan.stretch)
        if plan.metric.is_binary:
            self.threshold = math.ceil(self.threshold) - 1
        self.done = plan.stop_at_first or (worst <= 0 and not plan.metric.is_signed)
