"""Keeps an index's calibration: when it holds, when it is renewed, and on what queries it is made."""

import logging
import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from annservice.core.arrays import Array
from annservice.core.concurrency.background import BackgroundTask, TaskPool
from annservice.core.concurrency.forking import after_fork
from annservice.core.concurrency.interim import is_compiling, wait_for_compiler
from annservice.core.dense.calibration.copies import Run
from annservice.core.dense.calibration.measuring import calibrate
from annservice.core.dense.calibration.sampling import Sample, draw_sample
from annservice.core.dense.calibration.tables import read_rule
from annservice.core.dense.calibration.validity import (
    DEPTH,
    LEAST_POINTS,
    MOST_FILTERED_K,
    sample_size,
    why_not_calibrated,
)
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.plan import StoppingRule
from annservice.core.dense.snapshot import Calibration, Calibrations, DenseSnapshot, Target
from annservice.core.errors import Error, InvalidInput
from annservice.core.options import SearchOptions
from annservice.core.segments.merge_scheduler import IdleWork
from annservice.core.segments.snapshot import Owner

_DUE_AT_REST, _DUE, _LAPSED = 1 / 10, 1 / 6, 2 / 5
"""Shares of the points that have changed. A renewal has the time between the last two to finish."""
_MOSTLY = 0.5
_MOST_RULES = 256
_ATTEMPTS = 3
_CALIBRATING = TaskPool("calibrating", 2)
_log = logging.getLogger("annservice")


class Backed(NamedTuple):
    """A rule that the measurement backs."""

    rule: StoppingRule


def check_recalibration(
    snapshot: DenseSnapshot, options: SearchOptions, filtered: bool, queries: int
) -> None:
    if filtered:
        raise InvalidInput("Cannot recalibrate: a filter is set. Audit without recalibrate.")
    if reason := why_not_calibrated(snapshot, options, False, queries):
        if why_not_calibrated(snapshot, options, False, sys.maxsize):
            raise InvalidInput(f"Cannot recalibrate: {reason}. Audit without recalibrate.")
        raise InvalidInput(
            f"Cannot recalibrate: {reason}. Pass {math.ceil(3 / options.delta):,} or more, "
            "counting the repeats and near repeats of a query as one."
        )


def look_up(snapshot: DenseSnapshot, options: SearchOptions, filtered: bool) -> Backed | str | None:
    """The rule to use, or why there can be none, or None if a calibration has yet to be made.

    With `filtered` it holds for filters that keep `LEAST_SHARE` or more of the points around the query.
    """
    if reason := _why_not(snapshot, options, filtered):
        return reason
    if (measured := _valid(snapshot)) is None:
        return None
    if too_few := why_not_calibrated(snapshot, options, filtered, measured.queries):
        return too_few
    target = Target(options.k, options.eps, options.delta, options.recall, options.method, filtered)
    # Removed rows carry a walk just as rows that do not match do.
    if snapshot.drift.removed > _DUE_AT_REST and options.k <= MOST_FILTERED_K:
        target = target._replace(filtered=True)
    try:
        rule = measured.rules[target]
    except KeyError:
        if len(measured.rules) >= _MOST_RULES:
            measured.rules.clear()
        rule = measured.rules[target] = read_rule(measured, options, target.filtered)
    return Backed(rule) if rule else "no stopping rule both kept the promise and saved work"


def describe_calibrations(snapshot: DenseSnapshot) -> list[dict[str, Any]]:
    """The rule for the settings' own target, and those that searches have read."""
    known = snapshot.calibrations
    if known.suspended or (measured := _valid(snapshot)) is None:
        return []
    look_up(snapshot, snapshot.settings.usual_search, False)
    made = {
        "queries": measured.queries,
        "on": "stored points" if known.queries is None else "audited queries",
    }
    return [
        target._asdict() | {"method": rule.method, "gamma": rule.gamma} | made
        for target, rule in measured.rules.copy().items()
        if rule
    ]


class Calibrator(IdleWork):
    """`apart` says that `run` gives each segment a threshold of its own."""

    def __init__(
        self, owner: Owner[DenseSnapshot], run: Run, kernels: Kernels, apart: bool, label: str
    ) -> None:
        self._owner, self._run, self._kernels, self._apart = owner, run, kernels, apart
        self._used = self._wanted = False
        self.is_stored = True
        # A task of its own, since a calibration could lapse during one long merge.
        self._task = BackgroundTask(f"calibration of {label}", self._renew, _CALIBRATING)
        self._start_idle()
        after_fork(self._start_idle)

    def _start_idle(self) -> None:
        self._lock = threading.RLock()

    @property
    def busy(self) -> bool:
        snapshot = self._owner.snapshot
        return self._is_needed(snapshot) and _is_due(snapshot, _DUE_AT_REST)

    def note_search(self, snapshot: DenseSnapshot, options: SearchOptions, filtered: bool) -> None:
        """While writes go on, only searches bring a renewal about, so a bulk load spends nothing on it."""
        # Idle work knew of no need before the first search, and may have left a renewal undone.
        is_due = _is_due(snapshot, _DUE if self._used else _DUE_AT_REST)
        if (is_due or not self._used) and not _why_not(snapshot, options, filtered):
            self._used = True
            if is_due:
                self._wanted = True
                self._task.wake()

    def catch_up(self) -> bool:
        return self.busy and self._measure_if_due(_DUE_AT_REST)

    def stop(self, wait: bool) -> None:
        self._task.stop(wait)

    def ensure(self, options: SearchOptions) -> None:
        """Calibrate now, unless a search with `options` can do without. Until the kernels are compiled, it must."""
        if is_compiling(self._kernels):
            return
        # A merge that ends meanwhile outdates the result. Steady writes could do so for ever.
        for _ in range(_ATTEMPTS):
            if options.guarantee == "calibrated" and look_up(self._owner.snapshot, options, False) is None:
                self._measure_if_due(_DUE)

    @contextmanager
    def swapping(self, preview: Callable[[], Any]) -> Iterator[dict[str, Any]]:
        """A merge of most of the points is measured before it takes effect, so that no search falls in between."""
        now = self._owner.snapshot
        in_use = self._is_needed(now) and _can_measure(now) and (self._wanted or _valid(now))
        if not in_use or preview().drift.unmeasured <= _MOSTLY:
            yield {}
            return
        with self._lock:
            measured = self._measure(merged) if _can_measure(merged := preview()) else None
            with self._owner.lock:
                yield {"calibrations": replace(self._owner.snapshot.calibrations, measured=measured)}

    def suspend(self, filtered: bool = False) -> None:
        """Make all answers proven until a recalibration, or only the filtered ones."""
        with self._owner.lock:
            known = self._owner.snapshot.calibrations
            self._commit(
                replace(known, filters_suspended=True)
                if filtered
                else replace(known, measured=None, suspended=True)
            )

    def recalibrate(self, queries: Array, options: SearchOptions) -> None:
        """Too few distinct queries are refused, and change nothing."""
        with self._lock:
            snapshot = self._owner.snapshot
            sample = draw_sample(snapshot, DEPTH, queries, self._run)
            check_recalibration(snapshot, options, False, sample.size)
            measured = None if snapshot.is_outdated else self._measure(snapshot, sample)
            with self._owner.lock:
                self._commit(Calibrations(measured, queries.copy()))
            self.ensure(options._replace(guarantee="calibrated"))

    def _is_needed(self, snapshot: DenseSnapshot) -> bool:
        usual = snapshot.settings.usual_search
        return self._used or (usual.guarantee == "calibrated" and not _why_not(snapshot, usual, False))

    def _renew(self) -> None:
        if self._wanted:
            self._measure_if_due(_DUE_AT_REST)

    def _measure_if_due(self, share: float) -> bool:
        with self._lock:
            if is_due := _is_due(snapshot := self._owner.snapshot, share):
                measured = self._measure(snapshot)
                with self._owner.lock:
                    # Unless the settings call for it, the next renewal takes another calibrated search.
                    self._used = False
                    self._commit(replace(self._owner.snapshot.calibrations, measured=measured))
            self._wanted = False
            return is_due

    def _measure(self, snapshot: DenseSnapshot, sample: Sample | None = None) -> Calibration:
        wait_for_compiler(self._kernels)
        sample = sample or draw_sample(snapshot, DEPTH, snapshot.calibrations.queries, self._run)
        return calibrate(snapshot, sample, self._run, self._kernels, self._apart)

    def _commit(self, calibrations: Calibrations) -> None:
        """They take effect, an alarm above all, even if a full disk keeps them from being stored."""
        snapshot = self._owner.snapshot.advanced(calibrations=calibrations)
        try:
            self._owner.commit(snapshot)
        except Error as error:
            _log.warning("A calibration is in use but was not stored, so a restart repeats it: %s", error)
            self._owner.publish(snapshot)
            self.is_stored = False
        else:
            self.is_stored = True


def _why_not(snapshot: DenseSnapshot, options: SearchOptions, filtered: bool) -> str | None:
    known = snapshot.calibrations
    if known.suspended:
        return "the audit found that live queries differ from those it was calibrated on"
    if filtered and known.filters_suspended:
        return "the audit found that the calibration does not hold under the filters in use"
    size = sample_size(snapshot) if known.queries is None else len(known.queries)
    if reason := why_not_calibrated(snapshot, options, filtered, size):
        return reason
    return "segments from an earlier release are being rebuilt" if snapshot.is_outdated else None


def _valid(snapshot: DenseSnapshot) -> Calibration | None:
    """Points that merely moved to another segment are searched with the proof there, which harms only speed."""
    drift = snapshot.drift
    has_lapsed = max(drift.added, drift.removed) > _LAPSED or (drift.unmeasured and not drift.measured)
    return None if has_lapsed else snapshot.calibrations.measured


def _can_measure(snapshot: DenseSnapshot) -> bool:
    return snapshot.count >= LEAST_POINTS and not (snapshot.is_outdated or snapshot.calibrations.suspended)


def _is_due(snapshot: DenseSnapshot, share: float) -> bool:
    drift = snapshot.drift
    # While writes go on, middling segments come and go, and measuring each would starve the merges.
    most_unmeasured = share if share <= _DUE_AT_REST else _MOSTLY
    has_drifted = (
        _valid(snapshot) is None
        or max(drift.added, drift.removed) > share
        or drift.unmeasured > most_unmeasured
    )
    return has_drifted and _can_measure(snapshot)
