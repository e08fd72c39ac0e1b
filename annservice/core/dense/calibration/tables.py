"""The least γ for every target, with 95% confidence, as tables, and the reading of a stopping rule from them.

A target between two entries gets the stricter one. The axes are part of the stored format.
"""

import math
from bisect import bisect_right
from statistics import NormalDist

import numpy as np

from annservice.core.arrays import Array
from annservice.core.dense.calibration.validity import MOST_K
from annservice.core.dense.cells import CELLS
from annservice.core.dense.cells.codes import screen_spreads
from annservice.core.dense.graph import GRAPH
from annservice.core.dense.laws import allowed_failures
from annservice.core.dense.methods import METHODS
from annservice.core.dense.plan import StoppingRule
from annservice.core.dense.planner import PROVEN_SHARE
from annservice.core.dense.snapshot import Calibration
from annservice.core.dense.traces import NEVER, Needs, level_of
from annservice.core.options import SearchOptions

EPSILONS = (0.0, 0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0)
WORK_KS = (1, 10, MOST_K)
PROOF_EPSILONS, PROOF_DELTAS = (0.0, 0.05, 0.3, 0.9), (0.001, 0.5)
"""The work of the proof is measured for these, and for each of `WORK_KS`."""
SLIGHT_WORK = 1 << 15
"""A difference in work that is lost in the cost of a call."""
_LEAST_SAVING, _SHORT_WORK = 0.25, 1 << 19
"""Work foretells time only roughly. So a rule must save this share of what a proof reads beyond a short search."""
_DELTAS = [
    float(f"{lead}e{power}") for power in range(-7, -1) for lead in (10, 12, 15, 20, 25, *range(30, 100, 10))
]
_MISSES = [0.0, *(float(f"{lead}e{power}") for power in range(-6, -1) for lead in range(10, 100)), 1.0]
"""The values of 1 − recall."""
_RISK = 0.05
_SCREEN_SHARE = 0.1
"""Of δ and of the misses that `recall` allows. The screen inside a cell keeps within it by its law."""


def _deltas(queries: int) -> list[float]:
    return [3 / queries, *(delta for delta in _DELTAS if delta > 3 / queries)]


def screen_budget(k: int, delta: float, recall: float) -> float:
    """The chance that the screen of a calibrated cell may drop a true neighbour."""
    return _SCREEN_SHARE * min(delta / k, 1 - recall)


def _only_method(queries: int, delta: float) -> str | None:
    """Few queries have no risk to spare for a choice. The cells then have all of it, if that is enough for them."""
    never_failing = (1 - delta * (1 - _SCREEN_SHARE - PROVEN_SHARE)) ** queries
    return None if never_failing <= _RISK / 2 else CELLS.name if never_failing <= _RISK else GRAPH.name


class Bounds:
    """What a method's sample must show. Choosing between two methods on the same queries splits the risk."""

    def __init__(self, method: str, methods: int, screens: bool, groups: Array) -> None:
        self._groups, self._spreads = groups, -NormalDist().inv_cdf(_RISK / methods)
        sizes = groups.sum(axis=0).tolist()
        self._left = 1 - _SCREEN_SHARE * (screens and method == CELLS.name)
        allowed = []
        for delta in _deltas(min(sizes)):
            risk = _RISK if _only_method(min(sizes), delta) else _RISK / methods
            allowed.append(
                [allowed_failures(size, delta * (self._left - PROVEN_SHARE), risk) for size in sizes]
            )
        self._allowed = np.array(allowed).T

    def table(self, needs: Needs) -> Array:
        """For each k, the codes of the levels for each ε and δ, followed by those for each recall.

        γ must pass on every group, so they need not split the risk.
        """
        tables = []
        for group, allowed, gains in zip(self._groups.T, self._allowed, needs.gains, strict=True):
            rows = []
            for k, (promise, found) in enumerate(
                zip(needs.promise.transpose(1, 2, 0), gains, strict=True), 1
            ):
                worst = np.sort(promise[:, group], axis=1)[:, ::-1][:, np.maximum(allowed, 0)]
                worst[:, allowed < 0] = NEVER
                rows.append(np.concatenate([worst.ravel(), self._for_recalls(found, k, int(group.sum()))]))
            tables.append(rows)
        return np.max(tables, axis=0).astype("<u2")

    def _for_recalls(self, gains: Array, k: int, queries: int) -> Array:
        codes = np.append(0, np.flatnonzero(gains[1:NEVER, 0]) + 1)
        found, lowered = np.cumsum(gains[codes], axis=0).T
        misses, squares = 1 - found / (k * queries), 1 - lowered / (k * k * queries)
        # The added term keeps the bound honest when misses are too rare to show their variance.
        variance = np.maximum(squares - misses**2, 0) + 1 / (k * queries)
        most = np.minimum(misses + self._spreads * np.sqrt(variance / queries), 1) / self._left
        from_here_on = np.maximum.accumulate(most[::-1])
        passing = np.searchsorted(from_here_on, _MISSES, side="right")
        return np.append(codes, NEVER)[len(codes) - passing]


def _work_to_beat(calibration: Calibration, options: SearchOptions) -> float:
    logs = np.log(calibration.proofs)
    places = math.log(options.k), options.eps, math.log(options.delta)
    for place, axis in zip(
        places, (np.log(WORK_KS), np.array(PROOF_EPSILONS), np.log(PROOF_DELTAS)), strict=True
    ):
        logs = np.tensordot([np.interp(place, axis, unit) for unit in np.eye(len(axis))], logs, 1)
    proof = math.exp(logs)
    return proof + SLIGHT_WORK - _LEAST_SAVING * max(0, proof - _SHORT_WORK)


def read_rule(calibration: Calibration, options: SearchOptions, filtered: bool) -> StoppingRule | None:
    """Of the methods that keep the promise, the one that reads least. None if the proof may be as quick."""
    k, deltas = options.k, _deltas(calibration.queries)
    at_delta = max(0, bisect_right(deltas, options.delta) - 1)
    column = (bisect_right(EPSILONS, options.eps) - 1) * len(deltas) + at_delta
    # 1 − 0.9 falls just short of 0.1.
    columns = [column, len(EPSILONS) * len(deltas) + bisect_right(_MISSES, 1 - options.recall + 1e-12) - 1]
    asked = options.method in calibration.methods
    only = options.method if asked else _only_method(calibration.queries, deltas[at_delta])
    best, least_work = None, math.inf if asked else _work_to_beat(calibration, options)
    for name, measured in calibration.methods.items():
        table = np.frombuffer(measured.filtered if filtered else measured.plain, "<u2")
        code = int(table.reshape(-1, len(EPSILONS) * len(deltas) + len(_MISSES))[k - 1, columns].max())
        if code == NEVER or (only in calibration.methods and name != only):
            continue
        is_cells = name == CELLS.name
        gamma = math.sqrt(level_of(code)) if is_cells else level_of(code)
        at_gamma = [np.interp(gamma, METHODS[name].gammas, np.log(works)) for works in measured.work]
        if (work := math.exp(np.interp(math.log(k), np.log(WORK_KS), at_gamma))) <= least_work:
            spreads = screen_spreads(max(1e-12, screen_budget(k, options.delta, options.recall)))
            best, least_work = StoppingRule(name, gamma, spreads, calibration.segments), work
    return best
