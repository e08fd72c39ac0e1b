"""Projections and `low_rank` against scikit-learn and a full SVD, at equal measured error, on all cores.

The rival runs with its defaults. Ours gets the least size, or the fewest rounds, whose error is no larger.
"""

import argparse
import math
import sysconfig
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from sklearn.utils.extmath import randomized_svd

from annservice import low_rank, make_projection
from annservice.core.arrays import Array
from annservice.core.projections.measures import Sample
from annservice.core.projections.rows import check_rows
from benchmarks.report import print_table

HEADER = ["Ours", "Rival", "Our error", "Its error", "Our seconds", "Its seconds", "Speed-up", "Target"]
MEASURED_POINTS = 500
LINES_IN_A_TEXT = 30


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The best time, and the result."""
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def row(
    names: tuple[str, str], errors: tuple[float, float], seconds: tuple[float, float], target: str
) -> list[str]:
    figures = [f"{figure:.3g}" for figure in (*errors, *seconds)]
    return [*names, *figures, f"{seconds[1] / seconds[0]:.1f}×", target]


def race(kind: str, rivals: list[Any], points: Any, first_size: int) -> Iterator[list[str]]:
    """The error is the root mean square error of squared distances. Of the `rivals`, the fastest counts."""
    count, dim = points.shape
    measured = points[:: max(1, count // MEASURED_POINTS)]
    sample = Sample(check_rows(measured, "points"))
    fit_seconds = min(timed(partial(rival.fit, points), repeats=1)[0] for rival in rivals)
    rival_seconds = min(timed(partial(rival.transform, points))[0] for rival in rivals)
    rival_error = sample.measure(rivals[0].transform(measured)).spread
    rival_size = rivals[0].n_components
    rival_name = f"{type(rivals[0]).__name__}, k = {rival_size:,}"

    def error_at(size: int) -> float:
        return sample.measure(make_projection(kind, dim, size, seed=0).transform(measured)).spread

    size = first_size
    while error_at(size) > rival_error:
        size = math.ceil(size * 1.04)
    for k in dict.fromkeys([size, rival_size]):
        draw_seconds, projection = timed(partial(make_projection, kind, dim, k, seed=0))
        seconds = timed(partial(projection.transform, points))[0]
        name, errors = f"{kind}, {count:,} × {dim:,} to k = {k:,}", (error_at(k), rival_error)
        yield row(
            (name, rival_name), errors, (seconds, rival_seconds), "3×" if k == size else "none: equal k"
        )
        if k == size:
            totals = draw_seconds + seconds, fit_seconds + rival_seconds
            yield row(("the same, with drawing", "the same, with fit"), errors, totals, "3×")


def wide_dense(scale: float) -> Iterator[list[str]]:
    count, dim, size = (math.ceil(full * scale) for full in (2000, 65_536, 1024))
    points = np.random.default_rng(0).standard_exponential((count, dim), np.float32)
    return race("fjlt", [GaussianRandomProjection(size, random_state=0)], points, size)


def source_texts() -> Iterator[str]:
    """Passages of the standard library's source: real text that needs no download."""
    for path in sorted(Path(sysconfig.get_path("stdlib")).rglob("*.py")):
        if "site-packages" not in path.parts:
            lines = path.read_text("utf-8", errors="replace").splitlines()
            for start in range(0, len(lines), LINES_IN_A_TEXT):
                yield " ".join(lines[start : start + LINES_IN_A_TEXT])


def sparse_text(scale: float) -> Iterator[list[str]]:
    texts = islice(source_texts(), math.ceil(30_000 * scale))
    points = TfidfVectorizer(dtype=np.float32, ngram_range=(1, 2)).fit_transform(texts)
    size = math.ceil(1024 * scale)
    rivals = [SparseRandomProjection(size, dense_output=dense, random_state=0) for dense in (True, False)]
    return race("countsketch", rivals, points, first_size=max(1, size // 32))


def low_rank_rows(scale: float) -> Iterator[list[str]]:
    """The error is the squared Frobenius error's excess over the least possible, as a share of that."""
    height, width, rank = (math.ceil(full * scale) for full in (20_000, 2000, 50))
    matrix = np.random.default_rng(0).standard_normal((height, width)) / np.sqrt(np.arange(1, width + 1))
    svd_seconds, (_, singular, _) = timed(partial(np.linalg.svd, matrix, full_matrices=False), repeats=1)

    def excess(u: Array, s: Array, vt: Array) -> float:
        return np.square(matrix - u * s @ vt).sum() / np.square(singular[rank:]).sum() - 1

    rival_seconds, factors = timed(partial(randomized_svd, matrix, rank, random_state=0))
    rival_error, rounds = excess(*factors), 0
    while excess(*low_rank(matrix, rank, seed=0, iterations=rounds)) > rival_error + 1e-12:
        rounds += 1
    name = f"low_rank, {height:,} × {width:,} at rank {rank}"
    seconds, factors = timed(partial(low_rank, matrix, rank, seed=0))
    yield row((name, "full SVD"), (excess(*factors), 0), (seconds, svd_seconds), "10×")
    seconds, factors = timed(partial(low_rank, matrix, rank, seed=0, iterations=rounds))
    names = f"{name}, iterations={rounds}", "randomized_svd"
    yield row(names, (excess(*factors), rival_error), (seconds, rival_seconds), "1×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every size")
    scale = parser.parse_args().scale
    print_table(HEADER, [line for part in (wide_dense, sparse_text, low_rank_rows) for line in part(scale)])


if __name__ == "__main__":
    main()
