"""Measures the least γ with which a calibrated search keeps its promise, with 95% confidence."""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from annservice.core.arrays import Array
from annservice.core.laws import allowed_failures, sign_spreads
from annservice.core.parts import Segment, Snapshot
from annservice.core.planner import Plan, make_plan
from annservice.core.promises import Calibration, sample_size
from annservice.core.protocol import CELLS, GRAPH, SCREENED, VERIFIED, Hits
from annservice.core.scoring import score
from annservice.core.settings import Request, Settings

Run = Callable[[Plan, Array, Array | None], Hits]

_RISK = 0.05
_GAMMAS = {
    "graph": (0.8, 0.9, 1.0, 1.06, 1.12, 1.2, 1.3, 1.42, 1.56, 1.75, 2.0, 2.5, 3.2),
    "cells": (0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0),
}
_HALVINGS = 4
_BATCH = 250
_TRUTH_DELTA = 1e-6
"""The true neighbours come from a search with ε = 0 and this δ, which is far faster than a scan."""


class Sample(NamedTuple):
    """Queries, the stored id that each leaves out, their true distances, and what a proven answer costs."""

    queries: Array
    leave_out: Array | None
    truth: Array
    proven_work: float


def draw_sample(settings: Settings, snapshot: Snapshot, k: int, given: Array | None, run: Run) -> Sample:
    """The given queries, or else stored points, each left out of its own search."""
    queries, leave_out = given, None
    if queries is None:
        ids = np.sort(np.concatenate([part.data.ids[part.mask()] for part in snapshot.parts]))
        leave_out = np.random.default_rng([settings.seed, len(ids)]).choice(
            ids, sample_size(snapshot), replace=False
        )
        queries = snapshot.vectors_of(leave_out)
    plan = make_plan(
        settings.metric, settings.dim, snapshot.parts, Request(k, 0.0, _TRUTH_DELTA, "proven", 1.0)
    )
    hits = run(plan, queries, leave_out)
    return Sample(queries, leave_out, hits.distances, _work(plan, hits))


def calibrate(
    settings: Settings, snapshot: Snapshot, request: Request, sample: Sample, run: Run
) -> Calibration:
    """Calibrate the graph and the cells, and keep whichever read less."""
    segments = [(part.data, part.count) for part in snapshot.parts if isinstance(part.data, Segment)]
    has_graph = request.method != "cells" and any(segment.has_graph for segment, _ in segments)
    methods = ["graph"] * has_graph + ["cells"] * (request.method != "graph" or not has_graph)
    size = len(sample.queries)
    # Choosing between two on the same queries splits the risk, and few queries have none to spare.
    if allowed_failures(size, request.delta, _RISK / len(methods)) < 0:
        methods = methods[-1:]
    # Most true neighbours lie well inside τ, so the screen drops far fewer of them than this share.
    spreads = sign_spreads(max(1e-9, min(request.delta, 1 - request.recall)))
    best = Calibration(None, 0.0, spreads, size, {s.name: count for s, count in segments}, snapshot.count)
    trials = _Trials(settings, snapshot, request, sample, run, _RISK / len(methods))
    # A stopping rule that reads far more than the proof does is of no use, unless its method was asked for.
    least_work = (2 if request.method == "auto" else 20) * sample.proven_work
    for method in methods:
        if found := trials.least_gamma(replace(best, method=method), least_work):
            best, least_work = found
    return best


class _Trials:
    """Tries values of γ on a sample. A greater γ searches on where a smaller one stops."""

    def __init__(
        self, settings: Settings, snapshot: Snapshot, request: Request, sample: Sample, run: Run, risk: float
    ) -> None:
        self._settings, self._snapshot, self._request = settings, snapshot, request
        self._sample, self._run = sample, run
        self._failures = allowed_failures(len(sample.queries), request.delta, risk)
        self._spreads = -NormalDist().inv_cdf(risk)

    def least_gamma(self, candidate: Calibration, most_work: float) -> tuple[Calibration, float] | None:
        """The calibration and its work, or None if no γ keeps the promise for less than `most_work`."""
        assert candidate.method is not None
        low = None
        for high in _GAMMAS[candidate.method]:
            kept, work = self._try(replace(candidate, gamma=high))
            if kept:
                break
            if work > most_work:
                return None
            low = high
        else:
            return None
        for _ in range(_HALVINGS):
            if low is None:
                break
            middle = (low + high) / 2
            kept, middle_work = self._try(replace(candidate, gamma=middle))
            low, high, work = (low, middle, middle_work) if kept else (middle, high, work)
        return (replace(candidate, gamma=high), work) if work <= most_work else None

    def _try(self, candidate: Calibration) -> tuple[bool, float]:
        """Whether the promise and the recall hold, and the mean work. It gives up once they cannot."""
        queries, leave_out, truth, _ = self._sample
        plan = make_plan(
            self._settings.metric, self._settings.dim, self._snapshot.parts, self._request, candidate
        )
        size = len(queries)
        misses, failures, works = np.zeros(size), 0, []
        for start in range(0, size, _BATCH):
            rows = slice(start, start + _BATCH)
            hits = self._run(plan, queries[rows], None if leave_out is None else leave_out[rows])
            scores = score(hits.distances, truth[rows], self._request)
            misses[rows] = 1 - scores.recall
            failures += int(scores.broken.sum())
            works.append(_work(plan, hits))
            if failures > self._failures or misses.mean() > 1 - self._request.recall:
                return False, float(np.mean(works))
        # The added term keeps the bound honest when misses are too rare to show their variance.
        doubt = self._spreads * math.sqrt((misses.var() + 1 / (self._request.k * size)) / size)
        return bool(1 - misses.mean() - doubt >= self._request.recall), float(np.mean(works))


def _work(plan: Plan, hits: Hits) -> float:
    """The mean bytes read for a query. Each jump in memory counts as a few cache lines more."""
    total = 0.0
    for step, counts in zip(plan.steps, hits.counts.mean(axis=0), strict=True):
        data = step.part.data
        row_bytes = data.vectors[0].nbytes
        total += counts[VERIFIED] * row_bytes
        if isinstance(data, Segment):
            jumps = counts[VERIFIED] if step.method == GRAPH or step.spreads else 0
            total += counts[SCREENED] * (data.space.width / 8 + 12) + 256 * jumps
            total += data.arrays["centres"].nbytes * (step.method == CELLS)
    return total
