"""`Index` as a user meets it."""

import ast
import inspect
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import annservice
from annservice import Conflict, Index, InvalidInput
from tests.core.support import INDEXES, METRICS, all_distances, built, judge, manifold


@pytest.mark.parametrize("kernels", INDEXES)
@pytest.mark.parametrize(
    ("metric", "query", "expected"),
    [
        ("l2", [1, 0], {0: 0, 2: 1, 1: 2**0.5}),
        ("cosine", [2, 0], {0: 0, 2: 1 - 0.5**0.5, 1: 1}),
        ("dot", [2, 1], {2: -3, 0: -2, 1: -1}),
        ("hamming", [1, 0], {0: 0, 2: 1, 1: 2}),
    ],
)
def test_distances_on_paper(kernels, metric, query, expected):
    distances, ids = built([[1, 0], [0, 1], [1, 1]], metric, kernels).search(query)
    assert ids.tolist() == list(expected) and distances.tolist() == pytest.approx(list(expected.values()))


@pytest.mark.parametrize("kernels", INDEXES)
def test_ties_come_in_the_order_of_their_last_write(kernels):
    index = INDEXES[kernels](1)
    index.add([[1], [1], [-1]], ids=[9, 4, 6])
    index.optimize()
    index.remove([9])
    index.add([[-1], [1]], ids=[9, 2])
    assert index.search([0]).ids.tolist() == [4, 6, 9, 2]


@pytest.mark.parametrize("kernels", INDEXES)
def test_a_radius_includes_its_edge_and_near_may_go_beyond(kernels):
    index = built([[0, 0], [1, 1], [3, 4]], kernels=kernels)
    assert index.search([0, 0], radius=5).ids.tolist() == [0, 1, 2]
    assert index.search([0, 0], radius=2**0.5).ids.tolist() == [0, 1]
    assert index.search([0, 0], radius=0).ids.tolist() == [0]
    assert index.near([3, 6], 1.9, eps=0.1, method="exact").ids.tolist() == [2]
    assert index.near([3, 6], 1.8, eps=0.1).ids.tolist() == []


def test_the_zero_query_ties_every_point_under_dot():
    assert (
        built(manifold(np.random.default_rng(0), 200, 8), "dot").search(np.zeros(8)).distances.tolist()
        == [0] * 10
    )


def test_ids():
    index = Index(1)
    assert index.add([[0], [1]]).tolist() == [0, 1] and index.add([2], ids=[2**62 + 1]).tolist() == [
        2**62 + 1
    ]
    assert index.remove([2**62 + 1, 2**62 + 1, 77]) == 1 and index.remove([]) == 0
    assert index.add([[3]]).tolist() == [2**62 + 2]
    for ids in ([5, 1], [5, 5]):
        with pytest.raises(Conflict, match=str(ids[1])):
            index.add([[4], [5]], ids=ids)
    for ids in ([5], [5, -1], [5, 2**63], [5, 6.0], [5, "6"], np.array([5, 2**63], np.uint64)):
        with pytest.raises(InvalidInput, match="id"):
            index.add([[4], [5]], ids=ids)
    assert len(index) == 3
    index.add([[6]], ids=[2**63 - 1])
    with pytest.raises(InvalidInput, match="run out"):
        index.add([[7]])


@pytest.mark.parametrize("form", ["f2", ">f8", "i1", "u8", "O", "fortran", "strided", "read-only", "list"])
def test_any_dtype_and_memory_order(form):
    points = np.random.default_rng(1).integers(0, 100, (50, 6)).astype(np.float32)
    changed = {
        "fortran": lambda: np.asfortranarray(points),
        "strided": lambda: np.repeat(points, 2, axis=1)[:, ::2],
        "read-only": lambda: np.frombuffer(points.tobytes(), np.float32).reshape(50, 6),
        "list": points.tolist,
    }.get(form, lambda: points.astype(form))()
    index, expected = built(changed), built(points).search(points)
    assert np.array_equal(index.search(changed).distances, expected.distances)
    assert np.array_equal(index.search(changed[3]).distances, expected.distances[3])


def test_the_index_keeps_its_own_copy():
    index, points = Index(2), np.ones((1, 2), np.float32)
    index.add(points)
    points[:] = 9
    assert index.search([1, 1]).distances.tolist() == [0]


@pytest.mark.parametrize(
    ("metric", "vector", "cause"),
    [
        ("l2", [1, 2], "has 2 values, but dim is 3"),
        ("l2", [1, np.nan, 2], "nan at position 1"),
        ("l2", [1, 2, -np.inf], "-inf at position 2"),
        ("l2", [1e39, 0, 0], "1e15"),
        ("l2", [2e15, 0, 0], "1e15"),
        ("l2", [10**400, 0, 0], "1e15"),
        ("l2", [1, "2", 3], "not a real number"),
        ("l2", [1, None, 3], "None"),
        ("l2", [1j, 2, 3], "not a real number"),
        ("cosine", [0, 0, 0], "zero vector"),
        ("cosine", [1e-60, 0, 0], "zero vector"),
        ("hamming", [0, 2, 1], "2 at position 1"),
    ],
)
def test_a_bad_vector_is_named_and_nothing_is_stored(metric, vector, cause):
    index = built([[1, 0, 1]], metric)
    with pytest.raises(InvalidInput, match=cause):
        index.add([[1, 1, 1], vector])
    with pytest.raises(InvalidInput, match=cause):
        index.search(vector)
    assert len(index) == 1


@pytest.mark.parametrize(("metric", "value"), [("l2", np.nan), ("dot", np.inf), ("l2", 2e15), ("cosine", 0)])
def test_the_quick_path_refuses_the_same_values(metric, value):
    index = built([[1, 0, 1]], metric)
    index.search(np.ones(3, np.float32))
    with pytest.raises(InvalidInput, match="query"):
        index.search(np.full(3, value, np.float32))


@pytest.mark.parametrize(
    "options",
    [
        *({"k": k} for k in (0, 16_385, 10.0, True, "3", [1])),
        *({"eps": eps} for eps in (-1, np.nan, "big", 10**400)),
        *({"delta": delta} for delta in (1, -0.1)),
        *({name: "other"} for name in ("method", "guarantee", "radius", "threads")),
        {"recall": 1.5},
        {"radius": -1},
        {"threads": 0},
    ],
)
def test_a_bad_option_is_named(options):
    index, query = built([[1.0]]), np.ones(1, np.float32)
    index.search(query)
    with pytest.raises(InvalidInput, match=f"^{next(iter(options))} is"):
        index.search(query, **options)


@pytest.mark.parametrize(
    "wrong",
    [{"dim": 0}, {"dim": 65_537}, {"metric": "l1"}, {"eps": 1, "metric": "dot"}, {"bits": 1}, {"seed": -1}],
)
def test_a_bad_setting_is_named(wrong):
    with pytest.raises(InvalidInput, match=f"^{next(iter(wrong))} is"):
        Index(**{"dim": 2, **wrong})


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("method", ["ladder", "cells"])
def test_the_same_query_gets_the_same_answer(metric, method):
    rows = manifold(np.random.default_rng(2), 2100, 32, metric)
    index, options = built(rows[100:], metric), {"delta": 0.9, "eps": 0.5, "method": method}
    batch = index.search(rows[:100], **options)
    assert np.array_equal(batch.ids, index.search(rows[:100], threads=1, **options).ids)
    assert np.array_equal(batch.ids, [index.search(query, **options).ids for query in rows[:100]])
    assert np.array_equal(batch.ids, built(rows[100:], metric).search(rows[:100], **options).ids)


def test_the_seed_is_drawn_afresh_and_never_shown():
    seeds = [Index(2)._settings.seed for _ in range(2)]
    index = built([[1, 2]], seed=987654321)
    assert seeds[0] != seeds[1]
    assert "987654321" not in repr(index) + repr(index._settings) + repr(index.explain([0, 0]))


@pytest.mark.parametrize("metric", METRICS)
def test_a_saved_index_answers_the_same_on_either_kernels(metric, tmp_path, few_queries):
    rows = manifold(np.random.default_rng(3), 2600, 16, metric)
    index = built(rows[:2500], metric, guarantee="calibrated")
    index.add(rows[2500:2550])
    index.remove([3, 2549])
    index.save(tmp_path / "index")
    loaded, queries = Index.load(tmp_path / "index"), rows[2550:]
    assert np.array_equal(loaded.search(queries).ids, index.search(queries).ids)
    assert loaded.generation == index.generation and loaded.search(queries).promise.guarantee == "calibrated"
    plain = annservice.core.Index.load(tmp_path / "index").search(
        queries, guarantee="proven", eps=0, delta=1e-7
    )
    np.testing.assert_allclose(plain.distances, index.search(queries, delta=0).distances)
    assert np.array_equal(pickle.loads(pickle.dumps(index)).search(queries).ids, index.search(queries).ids)
    assert loaded.add(rows[:1]).tolist() == [2550]


@pytest.mark.parametrize("kernels", ["numpy", "compiled"])
@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.sampled_from(["add", "remove", "seal", "optimize"]), st.sets(st.integers(0, 30))))
)
def test_any_sequence_of_changes_agrees_with_a_dict(kernels, changes):
    index, model = INDEXES[kernels](1, seed=0), {}
    for number, (change, ids) in enumerate(changes):
        if change == "add":
            new = {id: (id * 7 + number) % 11 for id in ids - model.keys()}
            index.add([[value] for value in new.values()], ids=list(new))
            model |= new
        elif change == "remove":
            assert index.remove(ids) == len([model.pop(id) for id in ids & model.keys()])
        elif change == "seal":
            index._index.scheduler.seal(1)
        else:
            index.optimize()
        assert index.search([0], 40).ids.tolist() == sorted(model, key=model.get)


def test_every_public_name_loads_and_type_checkers_see_the_same():
    (block,) = [node for node in ast.parse(inspect.getsource(annservice)).body if isinstance(node, ast.If)]
    seen = {}
    exec(compile(ast.Module(block.body, []), "for type checkers", "exec"), seen)

    assert sorted(alias.asname for line in block.body for alias in line.names) == annservice.__all__
    assert all(getattr(annservice, name) is seen[name] for name in annservice.__all__)


@pytest.mark.parametrize("kernels", ["numpy", "compiled"])
def test_float16_without_a_ladder_is_small_and_true_to_the_rounded_vectors(kernels, tmp_path):
    points = manifold(np.random.default_rng(0), 2020, 101)
    built(points[20:], "cosine", kernels, dtype="float16", ladder=False, graph=kernels != "numpy").save(
        tmp_path / "index"
    )
    index = INDEXES[kernels].load(tmp_path / "index")
    distances = all_distances(points[:20], points[20:].astype(np.float16), "cosine")
    for options in ({}, {"method": "tables"}, {"delta": 0}):
        assert not judge(index.search(points[:20], **options), distances)[0].any()
    assert built(points, "cosine", kernels, dtype="float16", ladder=False).nbytes < points.nbytes


def test_an_index_is_never_on_disk():
    with pytest.raises(InvalidInput, match="Use a collection"):
        INDEXES["numpy"](2, on_disk=True)
