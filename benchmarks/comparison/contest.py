"""One data set's comparison: build every index, choose its settings, then time them side by side."""

from collections.abc import Sequence
from pathlib import Path

from annservice.core.metrics import METRICS
from benchmarks.comparison.building import Cache, build
from benchmarks.comparison.contenders import Calibrated, Contender, Proven
from benchmarks.comparison.results import GOAL, GOALS, LARGE_K, K, Results, Trial
from benchmarks.comparison.rivals import Hnswlib, Rival
from benchmarks.comparison.tuning import Scorer, tune_calibrated, tune_rival
from benchmarks.datasets import Dataset
from benchmarks.measuring import THREADS, Job, rates
from benchmarks.report import progress

_TRIES = {(0.9, K): 3, (0.95, K): 1, (GOAL, K): 4, (0.999, K): 2, (GOAL, LARGE_K): 2}
"""The most tries spent on each recall and k."""
_SCAN_SECONDS = 0.3
"""An exact scan takes as long for every query, so a few tell its speed."""


class Contest:
    """`seconds` bounds one pass of a headline figure. Other passes take a share of that.

    A `brief` contest measures only the headline recall, and only at k = 10.
    """

    def __init__(
        self, dataset: Dataset, machine: str, cache: Path | None, seconds: float, brief: bool
    ) -> None:
        count, dim = dataset.train.shape
        columns, dtype = METRICS[dataset.metric].layout(dim)
        wanted = [(GOAL, K)] if brief else [*((goal, K) for goal in GOALS), (GOAL, LARGE_K)]
        self._goals = [(goal, k) for goal, k in wanted if k <= dataset.neighbors.shape[1]]
        self.results = Results(dataset.name, count, count * columns * dtype.itemsize, machine, self._goals)
        self._dataset, self._cache, self._seconds = dataset, cache, seconds
        self._contenders: dict[str, Contender] = {}

    def enter(self, kind: type[Contender]) -> None:
        """Build the index and choose its settings. hnswlib must follow the calibrated index that it matches."""
        contender = self._contenders[kind.key] = kind(self._dataset)
        self._say(f"building {kind.key}")
        cache = Cache(self._cache, contender) if self._cache and isinstance(contender, Rival) else None
        built, known = cache.load_or_build() if cache else (build(contender), [])
        self.results.builds[kind.key] = built
        self._say(f"{kind.key} took {built.seconds:.1f} s{' (cached)' * built.cached}; choosing its settings")
        scorer = Scorer(contender, known)
        if isinstance(contender, Calibrated):
            self._choose_calibrated(scorer)
        elif isinstance(contender, Proven):
            self._choose_proven(scorer)
        else:
            self._choose_rival(scorer)
        if cache:
            cache.keep(built, scorer.complete())

    def time_searches(self) -> None:
        results = self.results
        self._say("timing the headline settings")
        self._time([trial for trial in results.trials if trial.headline], self._seconds, passes=4)
        self._say("timing the other settings")
        # Neighbours in recall are the ones that get compared, so they take their turns together.
        others = [trial for trial in results.trials if not trial.headline]
        self._time(sorted(others, key=lambda trial: (trial.k, trial.recall)), self._seconds / 4, passes=3)
        self._say("timing batches")
        best = [
            results.at(key) if key == Proven.key else results.fastest(key, GOAL) for key in results.builds
        ]
        batched = [trial for trial in best if trial]
        jobs = [self._job(trial, self._seconds / 3, THREADS) for trial in batched]
        for trial, rate in zip(batched, rates(jobs), strict=True):
            trial.batch_rate = rate
        if proven := results.at(Proven.key):
            jobs = [self._job(proven, self._seconds, threads) for threads in (None, 1, THREADS)]
            singly, one, many = rates(jobs, passes=4, same_queries=True)
            results.thread_gain, results.batch_gain = many / one, one / singly

    def _choose_proven(self, scorer: Scorer) -> None:
        forced = [scorer.trial({"method": method}) for method in ("ladder", "tables", "cells")]
        self._keep([scorer.trial({}, seconds=60), *forced], headline=True)
        self._keep([scorer.trial({"method": "exact"}, seconds=_SCAN_SECONDS)], headline=True)
        self._keep([scorer.trial({}, k) for _, k in self._goals if k != K])

    def _choose_calibrated(self, scorer: Scorer) -> None:
        self._keep([scorer.trial({}, seconds=60)], headline=True)
        for goal, k in self._goals:
            self._say(f"calibrating for recall {goal} at k = {k}")
            self._keep(tune_calibrated(scorer, goal, k, _TRIES[goal, k]))
        reaching = [trial for trial in self.results.of(Calibrated.key) if trial.recall >= GOAL]
        self._keep(self._quickest(reaching), headline=True)

    def _choose_rival(self, scorer: Scorer) -> None:
        if scorer.contender.knob is None:
            for k in sorted({k for _, k in self._goals}):
                self._keep([scorer.trial({}, k, _SCAN_SECONDS)], headline=k == K)
            return
        for goal, k in self._goals:
            self._keep(self._quickest(tune_rival(scorer, goal, k)), headline=(goal, k) == (GOAL, K))
        goals = [GOAL]
        if isinstance(scorer.contender, Hnswlib) and (ours := self.results.at(Calibrated.key)):
            self._keep(tune_rival(scorer, ours.recall, K), headline=True)
            goals.append(ours.recall)
        # A rival that falls short of a headline's recall is shown at its highest.
        if self.results.fastest(scorer.contender.key, max(goals)) is None:
            scored = [trial for trial in scorer.complete() if trial.k == K]
            self._keep(sorted(scored, key=lambda trial: -trial.recall)[:1], headline=True)

    def _quickest(self, trials: list[Trial]) -> list[Trial]:
        """Just the one that a short race finds fastest."""
        if len(trials) < 2:
            return trials
        speeds = rates([self._job(trial, self._seconds / 12) for trial in trials], same_queries=True)
        return [trials[speeds.index(max(speeds))]]

    def _keep(self, trials: Sequence[Trial], headline: bool = False) -> None:
        for trial in trials:
            trial.headline |= headline
            if trial not in self.results.trials:
                self.results.trials.append(trial)

    def _time(self, trials: Sequence[Trial], seconds: float, passes: int) -> None:
        jobs = [self._job(trial, seconds) for trial in trials]
        for trial, rate in zip(trials, rates(jobs, passes), strict=True):
            trial.rate = rate

    def _job(self, trial: Trial, seconds: float, batch_threads: int | None = None) -> Job:
        contender = self._contenders[trial.contender]
        if trial.setting.get("method") == "exact" or (isinstance(contender, Rival) and not contender.knob):
            seconds = min(seconds, _SCAN_SECONDS)
        return contender.job(trial.setting, trial.k, seconds, batch_threads)

    def _say(self, message: str) -> None:
        progress(f"{self._dataset.name}: {message}")
