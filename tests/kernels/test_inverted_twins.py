"""The compiled search of an inverted index skips most rows, and must find what NumPy finds by scoring them all."""

import math

import numpy as np
import pytest

from annservice.core.arrays import in_memory
from annservice.core.inverted.entries import row_of, summed_rows
from annservice.core.inverted.numpy_searcher import NumpySearcher
from annservice.core.inverted.plan import Planner
from annservice.core.inverted.scoring import Bm25, Scoring
from annservice.core.inverted.segment import InvertedCodec
from annservice.core.segments.segment import Part, Rows
from annservice.kernels.inverted.search import WINDOW
from annservice.kernels.inverted.searcher import CompiledSearcher

BM25 = Scoring(True, Bm25(1.2, 0.75))
WEIGHTS = {
    "ones": lambda rng, count: np.ones(count),
    "positive": lambda rng, count: rng.exponential(size=count),
    "signed": lambda rng, count: rng.normal(size=count) * (rng.random(count) < 0.9),
    "negative": lambda rng, count: -rng.random(count),
    "extreme": lambda rng, count: rng.choice([-1, 1], count) * 10.0 ** rng.uniform(-40, 14, count),
}


def zipf_terms(rng, count):
    return (3000 ** rng.random(count)).astype(np.int64) * 0x9E3779B97F4A7C1


def made_rows(rng, count, weights="ones"):
    """Later rows are longer, so that no segment has the mean length of the whole."""
    sizes = rng.integers(0, 4 + 16 * np.arange(count) // count)
    column = summed_rows(sizes, zipf_terms(rng, sizes.sum()), WEIGHTS[weights](rng, sizes.sum()))
    ids = rng.permutation(count)
    return Rows(column, ids, ids)


def plan_of(scoring, rows, cuts, alive=None):
    """Segments up to each cut, and then a tail."""
    codec, parts = InvertedCodec(scoring), []
    for start, stop in zip([0, *cuts], [*cuts, None], strict=True):
        data = rows[start:stop]
        data = codec.build([Part.of(data)], False, in_memory) if stop else data
        parts.append(Part.masked(data, None if alive is None else alive[start:stop]))
    return Planner(codec).plan(parts)


def made_query(rng, weights="ones"):
    terms = np.unique(zipf_terms(rng, rng.choice([1, 2, 5, 40])))
    return row_of(terms, WEIGHTS[weights](rng, len(terms)))


def found(searcher, query, k, radius=math.inf):
    distances, ids = np.empty(k), np.empty(k, np.int64)
    scored = searcher.search(query, radius, None, distances, ids)
    return distances, ids, scored


@pytest.mark.parametrize(
    ("scoring", "stored", "asked", "count"),
    [
        (BM25, "ones", "ones", 3 * WINDOW),
        (Scoring(True, Bm25(0.0, 1.0)), "ones", "ones", 5000),
        (Scoring(False), "ones", "ones", 5000),
        (Scoring(True), "positive", "positive", 5000),
        (Scoring(False), "signed", "signed", 5000),
        (Scoring(True), "negative", "positive", 5000),
        (Scoring(False), "negative", "signed", 5000),
        (Scoring(False), "extreme", "extreme", 5000),
    ],
)
@pytest.mark.parametrize("living", [1.0, 0.7])
def test_pruning_changes_no_result(scoring, stored, asked, count, living):
    rng = np.random.default_rng(0)
    rows, alive = made_rows(rng, count, stored), rng.random(count) < living
    plan = plan_of(scoring, rows, [count * 4 // 5, count - 333], alive)
    compiled, plain = CompiledSearcher(plan), NumpySearcher(plan)
    for _ in range(40 if count < WINDOW else 10):
        query, k = made_query(rng, asked), rng.choice([1, 10, 300])
        distances, ids, _ = found(compiled, query, k)
        true_distances, true_ids, _ = found(plain, query, k + 1)
        np.testing.assert_allclose(distances, true_distances[:k], rtol=1e-12)
        # The twins round differently, which can swap rows whose scores agree in all but the last digits.
        is_tied = np.isclose(true_distances[1:], true_distances[:-1], rtol=1e-12, atol=0)
        is_clear = ~(is_tied | np.append(False, is_tied[:-1])) | (not scoring.has_idf and stored == "ones")
        assert (ids == true_ids[:k])[is_clear].all()
        within = distances <= (radius := distances[k // 2])
        assert (found(compiled, query, k, radius)[1] == np.where(within, ids, -1)).all()


@pytest.mark.parametrize(("scoring", "weights"), [(BM25, "ones"), (Scoring(True), "signed")])
def test_answers_are_the_same_to_the_bit_in_any_segments(scoring, weights):
    rng = np.random.default_rng(1)
    rows = made_rows(rng, 6000, weights)
    searchers = [CompiledSearcher(plan_of(scoring, rows, cuts)) for cuts in ([6000], [], [7, 2000, 5999])]
    for _ in range(100):
        query = made_query(rng, weights)
        answers = [np.column_stack(found(searcher, query, 20)[:2]).tolist() for searcher in searchers]
        assert answers[0] == answers[1] == answers[2] == sorted(answers[0])


def test_most_rows_are_never_scored():
    rng = np.random.default_rng(2)
    plan = plan_of(BM25, made_rows(rng, 20_000), [20_000])
    queries = [made_query(rng) for _ in range(20)]
    scored, shared = (
        sum(found(searcher, query, 10)[2] for query in queries)
        for searcher in (CompiledSearcher(plan), NumpySearcher(plan))
    )
    assert scored < shared / 10


def test_a_write_indexes_only_the_end_of_the_tail():
    rng = np.random.default_rng(3)
    rows, others, planner = made_rows(rng, 100), made_rows(rng, 100), Planner(InvertedCodec(BM25))
    before, after = ([step.segment for step in planner.plan([Part.of(rows[:n])]).steps] for n in (99, 100))
    assert [len(run) for run in after] == [64, 32, 4] and after[:2] == before[:2]
    replaced = planner.plan([Part.of(Rows(others.values, rows.ids, rows.serials))])
    assert not {step.segment for step in replaced.steps} & set(after)
