"""Answers a share of live queries again, exactly, and withdraws a calibration that no longer holds."""

import logging
import math
import random
import time
from collections import deque
from typing import Any, ClassVar, NamedTuple

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.background import BackgroundTask, TaskPool
from annservice.core.dense.audit.monitor import Monitor
from annservice.core.dense.calibration.calibrator import look_up
from annservice.core.dense.calibration.validity import MOST_QUERIES, why_not_calibrated
from annservice.core.dense.index import DenseIndex
from annservice.core.dense.scoring import score, truth_options
from annservice.core.dense.searching import Result
from annservice.core.dense.snapshot import DenseSnapshot
from annservice.core.errors import InvalidInput
from annservice.core.options import SearchOptions
from annservice.core.segments.snapshot import Matches

_CPU_SHARE = 0.1
"""Of one core."""
_MOST_WAITING = 256
_MOST_PROMISES = 32
_EAGER_QUERIES = 100
_LEAST_FRESH_QUERIES = 1000
_MOST_REMEMBERED = 16_384
_AUDITING = TaskPool("auditing", 2)
_log = logging.getLogger("annservice.audit")


class _Watched(NamedTuple):
    k: int
    eps: float
    delta: float
    guarantee: str
    target_recall: float | None
    filtered: bool


class _Case(NamedTuple):
    watched: _Watched
    snapshot: DenseSnapshot
    query: Array
    options: SearchOptions
    distances: Array
    matches: Matches | None


class _Verdict(NamedTuple):
    watched: _Watched
    query: Array
    recall: float
    broken: bool


class AuditMemory(NamedTuple):
    """What an audit has seen, for the next one on the same index."""

    random: random.Random
    monitors: dict[_Watched, Monitor]
    taken: int
    alarms: int
    judged: set[tuple[_Watched, int]]
    fresh_queries: dict[bytes, Array]


class AuditNotes(NamedTuple):
    """What the audit of a reader passes on to that of the writer."""

    calibrated: list[tuple[SearchOptions, bool]]
    """The kinds of search that asked for a calibration, and whether they were filtered."""
    verdicts: list[_Verdict]
    fresh_queries: list[tuple[Array, SearchOptions]]


class LiveAudit:
    """Whether a query is audited never depends on its answer, so dropping some when busy biases nothing."""

    only_reports = False
    """Whether the calibration belongs to another process, which alone may withdraw it."""
    keeps_notes: ClassVar[bool] = False
    """Whether that process takes this one's notes, and judges them together with those of all others."""

    def __init__(self, index: DenseIndex, share: float) -> None:
        self.share = share
        self._index = index
        self._random = random.Random(index.owner.snapshot.settings.seed)
        self._waiting: deque[_Case] = deque()
        self._verdicts: deque[_Verdict] = deque(maxlen=_MOST_REMEMBERED)
        self._noted_searches: set[tuple[SearchOptions, bool]] = set()
        self._noted_queries: deque[tuple[Array, SearchOptions]] = deque(maxlen=_LEAST_FRESH_QUERIES)
        self._monitors: dict[_Watched, Monitor] = {}
        self._taken = self._alarms = 0
        self._trusted_from = 0
        self._judged: set[tuple[_Watched, int]] = set()
        self._judged_under: object = None
        self._fresh_queries: dict[bytes, Array] = {}
        self._recalibrate_for: SearchOptions | None = None
        self._task = BackgroundTask(f"audit of {index.label}", self._work, _AUDITING)

    def observe(
        self,
        snapshot: DenseSnapshot,
        queries: Array,
        options: SearchOptions,
        result: Result,
        matches: Matches | None,
    ) -> None:
        if self.only_reports:
            if self.keeps_notes and options.guarantee == "calibrated":
                self._noted_searches.add((options, matches is not None))
                if snapshot.calibrations.suspended and matches is None:
                    self._noted_queries.append((queries.copy(), options))
        elif snapshot.calibrations.suspended and matches is None:
            self._collect(snapshot, queries, options)
        if not self.share or not options.delta or not snapshot.count:
            return
        # More at first, so that a calibration which never suited these queries is caught early.
        share = max(self.share, _EAGER_QUERIES / (_EAGER_QUERIES + self._taken))
        for row in range(len(queries)):
            if not self._has_room(snapshot):
                return
            if self._random.random() < share:
                promise = result.promise
                target = options.recall if promise.guarantee == "calibrated" else None
                watched = _Watched(
                    options.k, promise.eps, promise.delta, promise.guarantee, target, matches is not None
                )
                query, distances = queries[row : row + 1].copy(), result.distances[row : row + 1].copy()
                self._waiting.append(_Case(watched, snapshot, query, options, distances, matches))
                self._taken += 1
                self._task.wake()

    def take_notes(self) -> AuditNotes:
        """Those since the last call. Searches may add more meanwhile."""
        searches, verdicts, queries = self._noted_searches, self._verdicts, self._noted_queries
        return AuditNotes(
            [searches.pop() for _ in range(len(searches))],
            [verdicts.popleft() for _ in range(len(verdicts))],
            [queries.popleft() for _ in range(len(queries))],
        )

    def add_notes(self, notes: AuditNotes) -> None:
        """Act as if a reader's searches had been made here."""
        snapshot = self._index.owner.snapshot
        for options, filtered in notes.calibrated:
            self._index.calibrator.note_search(snapshot, options, filtered)
            look_up(snapshot, options, filtered)  # So that the rule is among those that are described.
        for queries, options in notes.fresh_queries if snapshot.calibrations.suspended else ():
            self._collect(snapshot, queries, options)
        if notes.verdicts:
            self._verdicts.extend(notes.verdicts)
            self._task.wake()

    def describe(self) -> dict[str, Any]:
        promises = [
            key._asdict() | seen.describe() for key, seen in self._monitors.copy().items() if seen.queries
        ]
        alarm = self._is_suspended(filtered=True) or any(promise["alarm"] for promise in promises)
        return {"alarm": alarm, "alarms": self._alarms, "promises": promises}

    @property
    def busy(self) -> bool:
        return self._task.busy

    def memory(self) -> AuditMemory:
        judged = self._judged if self._judged_under is self._index.owner.snapshot.calibrations else set()
        return AuditMemory(
            self._random, self._monitors, self._taken, self._alarms, judged, self._fresh_queries
        )

    def recall(self, memory: AuditMemory) -> None:
        self._random, self._monitors, self._taken, self._alarms, self._judged, self._fresh_queries = memory
        self._judged_under = self._index.owner.snapshot.calibrations

    def close(self) -> None:
        self._task.stop()
        self._waiting.clear()

    def _is_suspended(self, filtered: bool = False) -> bool:
        known = self._index.owner.snapshot.calibrations
        return known.suspended or (filtered and known.filters_suspended)

    def _has_room(self, snapshot: DenseSnapshot) -> bool:
        """A waiting case keeps its snapshot in memory, so few may wait once the contents have moved on."""
        waiting = len(self._waiting)
        try:
            return waiting < 4 or (waiting < _MOST_WAITING and self._waiting[0].snapshot is snapshot)
        except IndexError:
            return True

    def _collect(self, snapshot: DenseSnapshot, queries: Array, options: SearchOptions) -> None:
        """Gather queries from after the alarm. Those that raised it would make the sample look too hard."""
        if options.guarantee != "calibrated" or why_not_calibrated(snapshot, options, False, MOST_QUERIES):
            return
        needed = math.ceil(min(MOST_QUERIES, max(_LEAST_FRESH_QUERIES, 10 / options.delta)))
        fresh = self._fresh_queries
        for query in queries:
            if len(fresh) >= needed:
                break
            fresh[query.tobytes()] = query.copy()
        if len(fresh) >= needed and self._recalibrate_for is None:
            self._recalibrate_for = options
            self._task.wake()

    def _work(self) -> float | None:
        if self._recalibrate_for is not None:
            self._recalibrate(self._recalibrate_for)
        snapshot = self._index.owner.snapshot
        while self._verdicts and not self.only_reports:
            verdict = self._verdicts.popleft()
            if not self._is_repeat(verdict.watched, verdict.query, snapshot):
                self._record(verdict, snapshot)
        if not self._waiting:
            return None
        case, started = self._waiting.popleft(), time.perf_counter()
        if self._is_repeat(case.watched, case.query, case.snapshot):
            return 0.0
        options = truth_options(case.options, case.watched.guarantee, case.snapshot.settings.keeps_on_disk)
        truth = self._index.search(case.snapshot, case.query, options, case.matches, threads=1)
        scores = score(case.distances, truth.distances, case.options)
        verdict = _Verdict(case.watched, case.query, float(scores.recall[0]), bool(scores.broken[0]))
        if self.only_reports and self.keeps_notes:
            self._verdicts.append(verdict)
        else:
            self._record(verdict, case.snapshot)
        return (time.perf_counter() - started) * (1 / _CPU_SHARE - 1)

    def _is_repeat(self, watched: _Watched, query: Array, snapshot: DenseSnapshot) -> bool:
        """Repeats are one observation, or an easy query that is sent often would hide how the others fare."""
        if watched.guarantee != "calibrated":
            return False
        key = watched, hash(query.tobytes())
        # A new calibration is a new claim, and is made whenever the points have changed much.
        if snapshot.calibrations is not self._judged_under or len(self._judged) >= _MOST_REMEMBERED:
            self._judged, self._judged_under = set(), snapshot.calibrations
        is_repeat = key in self._judged
        self._judged.add(key)
        return is_repeat

    def _record(self, verdict: _Verdict, snapshot: DenseSnapshot) -> None:
        watched, _, recall, broken = verdict
        calibrated = watched.guarantee == "calibrated"
        if calibrated and (self._is_suspended(watched.filtered) or snapshot.generation < self._trusted_from):
            return
        monitor = self._monitors.get(watched)
        # An alarm on a calibration that has since been replaced says nothing about the new one.
        if monitor is None or (calibrated and monitor.alarm and not self.only_reports):
            if monitor is None and len(self._monitors) >= _MOST_PROMISES:
                del self._monitors[min(self._monitors, key=lambda key: self._monitors[key].queries)]
            monitor = self._monitors[watched] = Monitor(watched.delta, watched.target_recall)
        if monitor.observe(recall, broken) and not monitor.alarm:
            # Whoever sees the alarm must already find it logged, and get proven answers.
            try:
                self._raise_alarm(watched, monitor.describe())
            finally:
                monitor.alarm = True

    def _raise_alarm(self, watched: _Watched, seen: dict[str, Any]) -> None:
        calibrated = watched.guarantee == "calibrated"
        self._alarms += 1
        if not calibrated:
            consequence = "Are queries repeated, or made from earlier answers? delta=0 covers those."
        elif self.only_reports:
            consequence = "This connection is read-only, so audit with recalibrate through the writer."
        elif watched.filtered:
            # Live queries would not mend this if the filters are at fault, so none are collected.
            consequence = "Filtered answers are proven until you audit with recalibrate."
        else:
            consequence = "Answers are proven until it is recalibrated on live queries."
        _log.warning(
            "The audit of %s found its %s promise broken: "
            "over %d queries, broken share %.4f (delta %g), recall %.4f. %s",
            *(
                self._index.label,
                f"filtered {watched.guarantee}" if watched.filtered else watched.guarantee,
                seen["queries"],
                seen["broken"],
                watched.delta,
                seen["recall"],
            ),
            consequence,
        )
        if calibrated and not self.only_reports:
            self._fresh_queries = {}
            self._trusted_from = self._index.owner.snapshot.generation + 1
            self._index.calibrator.suspend(watched.filtered)

    def _recalibrate(self, options: SearchOptions) -> None:
        queries = list(self._fresh_queries.values())
        try:
            if self._is_suspended():
                self._index.calibrator.recalibrate(np.stack(queries), options)
                _log.warning("Recalibrated %s on %d live queries.", self._index.label, len(queries))
        except InvalidInput as refusal:
            _log.warning("The audit of %s collects live queries anew. %s", self._index.label, refusal)
        else:
            self._monitors = {
                key: seen for key, seen in self._monitors.items() if key.guarantee != "calibrated"
            }
            self._taken = 0
        self._fresh_queries, self._recalibrate_for = {}, None
