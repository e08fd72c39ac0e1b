"""Prints one data set's results."""

from benchmarks.comparison.results import GOAL, TITLES, Build, Results, Trial
from benchmarks.comparison.targets import checks
from benchmarks.report import print_checks, print_table


def print_results(results: Results) -> None:
    print(f"## {results.name}\n\n{results.points:,} points. {results.machine}\n")
    order = list(results.builds)
    trials = sorted(results.trials, key=lambda trial: (trial.k, order.index(trial.contender), trial.recall))
    print_table(
        ["index", "k", "setting", "scored on", "recall", "broken", "queries/s"], map(_trial_row, trials)
    )
    print("Queries a second at the fastest setting that reaches each recall; – where none was found.\n")
    print_table(
        ["index", *(f"{goal}, k = {k}" for goal, k in results.goals), f"{GOAL}, batch on two threads"],
        [_fastest_row(results, key) for key in order],
    )
    print_table(
        ["index", "build, s", "nbytes, MiB", "resident, MiB", "peak, MiB"],
        [_build_row(key, build) for key, build in results.builds.items()],
    )
    print_checks(checks(results))


def _trial_row(trial: Trial) -> list[object]:
    setting = ", ".join(f"{name}={value}" for name, value in trial.setting.items()) or "defaults"
    setting += f" ({trial.ran})" if trial.ran else ""
    scores = f"{trial.recall:.4f}", f"{trial.broken:.3f}"
    return [TITLES[trial.contender], trial.k, setting, trial.queries, *scores, _whole(trial.rate)]


def _fastest_row(results: Results, key: str) -> list[str]:
    best = [results.fastest(key, goal, k) for goal, k in results.goals]
    batch = next(
        (trial.batch_rate for trial in results.of(key) if trial.batch_rate and trial.recall >= GOAL), None
    )
    return [TITLES[key], *(_whole(trial and trial.rate) for trial in best), _whole(batch)]


def _build_row(key: str, build: Build) -> list[str]:
    sizes = (_whole(size and size / 2**20) for size in (build.nbytes, build.resident, build.peak))
    return [TITLES[key], f"{build.seconds:.1f}{' (cached)' * build.cached}", *sizes]


def _whole(value: float | None) -> str:
    return "–" if value is None else f"{value:,.0f}"
