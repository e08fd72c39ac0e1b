"""Makes the one measurement from which the stopping rule for every target is read."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.threads import raise_if_stopped, run_all
from annservice.core.dense.calibration.copies import Run
from annservice.core.dense.calibration.sampling import Sample
from annservice.core.dense.calibration.tables import (
    EPSILONS,
    PROOF_DELTAS,
    PROOF_EPSILONS,
    SLIGHT_WORK,
    WORK_KS,
    Bounds,
    screen_budget,
)
from annservice.core.dense.calibration.tracing import Traced, trace_cells, trace_graphs, under_filters
from annservice.core.dense.calibration.validity import DEPTH, MOST_FILTERED_K, MOST_K
from annservice.core.dense.cells.codes import screen_spreads
from annservice.core.dense.graph import GRAPH
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.methods import METHODS
from annservice.core.dense.plan import SCREENED, VERIFIED, Hits, Plan, StoppingRule
from annservice.core.dense.planner import make_plan
from annservice.core.dense.scoring import TOLERANCE
from annservice.core.dense.segment import DenseSegment
from annservice.core.dense.snapshot import Calibration, DenseSnapshot, Measured
from annservice.core.dense.traces import NEVER, Needs

_BATCH = 1000
"""Searches of one segment whose traces are in memory together."""
_LEAST_BATCH = 32
_DEEPEST = 2
"""Tracing a query's walk may read so many times as much as the costliest proof."""
_PILOT_STEP = 160
"""Work is counted on one in so many of the queries. It only chooses between rules that keep the promise."""


def calibrate(
    snapshot: DenseSnapshot, sample: Sample, run: Run, kernels: Kernels, apart: bool
) -> Calibration:
    segments = [part.data for part in snapshot.large_segments if isinstance(part.data, DenseSegment)]
    names = tuple(segment.name for segment in segments)
    built = {kind for segment in segments for kind in segment.structures}
    methods = [name for name, method in METHODS.items() if method.gammas and method.structure in built]
    measured, proofs = {}, []
    # Fewer queries show no δ at all.
    if methods and sample.size > 3:
        measuring = _Measuring(snapshot, names, sample, run, kernels, apart)
        measured = {method: measuring.measure(method, len(methods)) for method in methods}
        proofs = measuring.proofs
    return Calibration(measured, sample.size, names, snapshot.count, snapshot.newest_serial, proofs)


class _Measuring:
    def __init__(
        self,
        snapshot: DenseSnapshot,
        segments: tuple[str, ...],
        sample: Sample,
        run: Run,
        kernels: Kernels,
        apart: bool,
    ) -> None:
        self._snapshot, self._segments, self._sample = snapshot, segments, sample
        self._run, self._kernels, self._apart = run, kernels, apart
        self._groups = np.column_stack([sample.as_they_are, sample.distinct])
        self.proofs = [
            [[self._pilot(self._proof(k, eps, delta)) for delta in PROOF_DELTAS] for eps in PROOF_EPSILONS]
            for k in WORK_KS
        ]
        self._proven_work = np.max(self.proofs, axis=(1, 2)).tolist()

    def measure(self, method: str, methods: int) -> Measured:
        plan = self._plan(method, DEPTH, 1.0)
        plan = replace(plan, steps=tuple(step for step in plan.steps if step.gamma))
        bounds = Bounds(method, methods, not plan.metric.is_binary, self._groups)
        plain, *others = (bounds.table(needs) for needs in self._needs(self._tracer(method, plan), plan))
        filtered = np.max([plain[:MOST_FILTERED_K], *others], axis=0)
        work = [self._works(method, k, proven) for k, proven in zip(WORK_KS, self._proven_work, strict=True)]
        return Measured(plain.tobytes(), filtered.tobytes(), work)

    def _tracer(self, method: str, plan: Plan) -> Callable[[Sample], Traced]:
        if method != GRAPH.name:
            return lambda some: trace_cells([step.part for step in plan.steps], some, self._apart)
        values = plan.steps[0].part.data.values
        most_visits = _DEEPEST * self._proven_work[-1] * values.shape[0] / values.nbytes
        return lambda some: trace_graphs(plan, some, self._run, self._apart, most_visits)

    def _needs(self, trace: Callable[[Sample], Traced], plan: Plan) -> Iterable[Needs]:
        """Without a filter, and then under each."""
        count, batch = len(self._groups), max(_LEAST_BATCH, _BATCH // len(plan.steps))
        rng = np.random.default_rng([self._snapshot.settings.seed, self._snapshot.count])
        excesses = (1 + np.array(EPSILONS) + TOLERANCE) ** plan.metric.power - 1
        found: dict[int, Needs] = {}
        for start in range(0, count, batch):
            raise_if_stopped()
            rows = slice(start, start + batch)
            traced = trace(some := Sample(*(each[rows] for each in self._sample)))
            readings = []
            for view, (traces, _, truth) in enumerate([traced, *under_filters(traced, some.neighbours, rng)]):
                truth = truth[:, :MOST_K].copy()
                if view not in found:
                    found[view] = _no_needs(count, truth.shape[1])
                needs = Needs(found[view].promise[rows], found[view].gains)
                readings.append((traces, truth, excesses, self._groups[rows], needs))
            run_all(lambda reading: self._kernels.read_traces(*reading), readings)
        return found.values()

    def _works(self, method: str, k: int, proven: float) -> list[float]:
        """At each of the method's γ. Once that is more than any proof's, it is only said to double."""
        works: list[float] = []
        for gamma in METHODS[method].gammas:
            too_much = works and works[-1] > proven + SLIGHT_WORK
            works.append(2 * works[-1] if too_much else self._pilot(self._plan(method, k, gamma)))
        return works

    def _proof(self, k: int, eps: float, delta: float) -> Plan:
        settings = self._snapshot.settings
        return make_plan(
            settings, self._snapshot.parts, settings.search(k=k, eps=eps, delta=delta, guarantee="proven")
        )

    def _plan(self, method: str, k: int, gamma: float) -> Plan:
        settings = self._snapshot.settings
        rule = StoppingRule(method, gamma, screen_spreads(screen_budget(k, 0.01, 0.99)), self._segments)
        return make_plan(settings, self._snapshot.parts, settings.search(k=k, delta=0.01), rule)

    def _pilot(self, plan: Plan) -> float:
        some = slice(max(4, len(self._groups) // _PILOT_STEP))
        return _work(plan, self._run(plan, self._sample.queries[some], self._sample.leave_out[some]))


def _no_needs(queries: int, most_k: int) -> Needs:
    promise: Array = np.empty((queries, most_k, len(EPSILONS)), np.int32)
    return Needs(promise, np.zeros((2, most_k, NEVER + 1, 2), np.int64))


def _work(plan: Plan, hits: Hits) -> float:
    """The mean cost of a query."""
    total = 1.0
    for step, counts in zip(plan.steps, hits.counts.mean(axis=0), strict=True):
        if isinstance(data := step.part.data, DenseSegment):
            total += METHODS[step.method].work(data, counts[SCREENED], counts[VERIFIED])
        else:
            total += counts[VERIFIED] * data.values[0].nbytes
    return float(total)
