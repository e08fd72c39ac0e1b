"""The index of dense vectors that `Index` and a collection's field have in common. Its input is already checked."""

import time
from typing import Any

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.core.concurrency.threads import searches
from annservice.core.dense.calibration.calibrator import (
    Calibrator,
    check_recalibration,
    describe_calibrations,
    look_up,
)
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.plan import Plan
from annservice.core.dense.planner import make_plan
from annservice.core.dense.scoring import score, truth_options
from annservice.core.dense.searching import Result, SearchesApart, run_plan
from annservice.core.dense.segment import DenseSegment
from annservice.core.dense.snapshot import DenseSnapshot
from annservice.core.errors import InvalidInput
from annservice.core.options import SearchOptions
from annservice.core.results import AuditReport
from annservice.core.segments.index import SegmentedIndex
from annservice.core.segments.snapshot import Matches, Owner
from annservice.core.segments.storage import Storage

_LEAST_CALIBRATED_SHARE = 0.25
"""Under a narrower filter, a walk passes so many other rows that the proof is as quick."""
_SMALL_PART, _FEW_MATCHES = 1 / 8, 32
_NARROW = "the filter keeps so few points that the proof is as quick"


class DenseIndex(SegmentedIndex[DenseSegment, DenseSnapshot]):
    def __init__(
        self, owner: Owner[DenseSnapshot], storage: Storage[DenseSegment], kernels: Kernels, label: str
    ) -> None:
        self._kernels = kernels
        self._run = run = storage.run_plan if isinstance(storage, SearchesApart) else run_plan
        self.calibrator = Calibrator(
            owner,
            lambda plan, queries, left: run(plan, kernels, queries, None, left),
            kernels,
            run is not run_plan,
            label,
        )
        super().__init__(owner, storage, label, self.calibrator)

    def optimize(self) -> None:
        super().optimize()
        self.calibrator.catch_up()

    def describe(self, snapshot: DenseSnapshot) -> dict[str, Any]:
        graph = any(part.has_deferred for part in snapshot.parts)
        return super().describe(snapshot) | {"graph": graph, "calibrations": describe_calibrations(snapshot)}

    def plan(self, snapshot: DenseSnapshot, options: SearchOptions, matches: Matches | None = None) -> Plan:
        """It is proven, and asks for a calibration, if the one that it needs is missing."""
        key: object = options
        if matches:
            is_broad = sum(matches.counts) >= _LEAST_CALIBRATED_SHARE * snapshot.count
            key = options, is_broad, *(sizes := _rough_sizes(snapshot, matches.counts))
        if (plan := snapshot.plans.get(key)) is not None:
            return plan
        afford()
        self._resume()
        rule, notes, lasting = None, [], True
        if options.guarantee == "calibrated":
            self.calibrator.note_search(snapshot, options, matches is not None)
            found = _NARROW if matches and not is_broad else look_up(snapshot, options, matches is not None)
            if found is None:
                found, lasting = "the calibration is still being made", False
            if isinstance(found, str):
                notes.append(f"The answer is proven, not calibrated: {found}.")
            else:
                rule = found.rule
        if matches:
            parts = [
                p._replace(count=max(1, min(p.count, 3 << size >> 2)))
                for p, size in zip(snapshot.parts, sizes, strict=True)
            ]
            plan = make_plan(snapshot.settings, parts, options, rule, notes, filtered=True)
        else:
            plan = make_plan(snapshot.settings, snapshot.parts, options, rule, notes)
        if lasting:
            snapshot.remember(key, plan)
        return plan

    def search(
        self,
        snapshot: DenseSnapshot,
        queries: Array,
        options: SearchOptions,
        matches: Matches | None = None,
        threads: int | None = None,
    ) -> Result:
        started, searches.seen = time.perf_counter(), True
        if self._run is not run_plan:
            afford()
        plan = self.plan(snapshot, options, matches)
        hits = self._run(plan, self._kernels, queries, threads, None, matches)
        return Result(*hits, plan, plan.promise, time.perf_counter() - started, options.method, matches)

    def audit(
        self,
        snapshot: DenseSnapshot,
        queries: Array,
        options: SearchOptions,
        matches: Matches | None,
        recalibrate: bool,
    ) -> AuditReport:
        """The report describes the answers as they were before any recalibration."""
        if not len(queries):
            raise InvalidInput("queries is empty. Pass at least one query to audit.")
        if recalibrate:
            check_recalibration(snapshot, options, matches is not None, len(queries))
        found = self.search(snapshot, queries, options, matches)
        exact = truth_options(options, found.promise.guarantee, snapshot.settings.keeps_on_disk)
        truth = self.search(snapshot, queries, exact, matches)
        recall, broken = score(found.distances, truth.distances, options)
        if recalibrate:
            self.calibrator.recalibrate(queries, options)
        return AuditReport(len(queries), float(recall.mean()), float(broken.mean()), recalibrate)

    def _note_fork(self) -> None:
        """Without its plans, the child's first search reaches `_resume`."""
        super()._note_fork()
        self.owner.snapshot.plans.clear()


def _rough_sizes(snapshot: DenseSnapshot, counts: list[int]) -> list[int]:
    """The bit lengths of the counts, so that filters which keep about as many rows share a plan.

    In the small parts that writes leave, planning anew costs more than it saves. There a count is few, or all.
    """
    if len(counts) == 1:
        return [counts[0].bit_length()]
    small = _SMALL_PART * snapshot.count
    return [
        (count if part.count >= small else part.count * (count >= _FEW_MATCHES)).bit_length()
        for part, count in zip(snapshot.parts, counts, strict=True)
    ]
