"""Collections that store only a projection of wide or sparse vectors."""

import numpy as np
import pytest
import scipy.sparse

from annservice import Conflict, InvalidInput, TooLarge
from annservice.core.projections import distortion_bound


@pytest.fixture
def words(db):
    return db.create_collection("words", dim=1_000_000, projection={"kind": "countsketch", "dim": 64}, seed=0)


def test_a_million_dimensions_are_searched_in_the_projected_space(words):
    rng = np.random.default_rng(0)
    bags = [
        {"indices": rng.choice(10**6, 20, replace=False).tolist(), "values": [1] * 20} for _ in range(300)
    ]
    words.upsert(range(300), bags)
    answer = words.search(bags[7], k=2, with_vector=True)
    own, other = answer.hits
    assert (own.id, own.distance, len(own.vector), answer.promise.space) == (7, 0, 64, "projected")
    assert words.search({"id": 7}, k=2, with_vector=True) == answer
    assert other.distance == pytest.approx(np.linalg.norm(np.subtract(own.vector, other.vector)))
    assert (
        words.info()["settings"].items()
        >= {"dim": 10**6, "projection": {"kind": "countsketch", "dim": 64}}.items()
    )


def test_dense_and_sparse_forms_of_a_vector_are_the_same_point(db):
    collection = db.create_collection("c", dim=50, projection={"kind": "fjlt", "dim": 16})
    dense = np.zeros(50)
    dense[[3, 40]] = 2, -1
    forms = [dense, {"indices": [40, 3], "values": [-1, 2]}, scipy.sparse.csr_array(dense[None])]
    collection.upsert(range(3), forms)
    collection.upsert([3, 4], scipy.sparse.coo_matrix([dense, dense]))
    collection.upsert([5], [{"indices": [], "values": []}])
    for form in forms:
        assert [hit.distance < 1e-5 for hit in collection.search(form).hits] == [True] * 5 + [False]


@pytest.mark.parametrize(
    ("vector", "cause"),
    [
        ({"indices": [1_000_000], "values": [1]}, "index 1000000"),
        ({"indices": [-1], "values": [1]}, "index -1"),
        ({"indices": [4, 2, 4], "values": [1, 1, 1]}, "index 4 repeated"),
        ({"indices": [1, 2], "values": [1]}, "2 indices but 1 values"),
        ({"indices": [1.5], "values": [1]}, "indices"),
        ({"indices": [1], "values": [1e20]}, "1e15"),
        ({"indices": [1]}, "values"),
        ([1, 2], "2 values"),
    ],
)
def test_bad_sparse_vectors_are_named(words, vector, cause):
    with pytest.raises(InvalidInput, match=cause):
        words.upsert([1, 2], [{"indices": [1], "values": [1]}, vector])
    with pytest.raises(InvalidInput, match=cause):
        words.search(vector)
    assert words.count() == 0


def test_info_gives_the_distortion_bound_where_one_is_known(db, words):
    collection = db.create_collection("c", dim=600, projection={"kind": "gaussian", "dim": 512})
    collection.upsert(range(20), np.ones((20, 600)))
    bound = distortion_bound("gaussian", 20, 512, 0.01)
    assert 0 < bound < 1
    assert collection.info()["distortion"] == {"eps": bound, "delta": 0.01, "points": 20}
    words.upsert(range(20), [{"indices": [1], "values": [1]}] * 20)
    assert words.info()["distortion"]["eps"] is None


def test_a_projection_that_is_too_large_names_countsketch(db):
    with pytest.raises(TooLarge, match="countsketch"):
        db.create_collection("c", dim=1_000_000, projection={"kind": "gaussian", "dim": 512})


@pytest.mark.parametrize(
    "settings",
    [
        {"metric": "hamming"},
        {"dim": 4},
        {"dim": 2**24 + 1},
        {"projection": {"kind": "stratified", "dim": 8}},
        {"projection": {"kind": "fjlt"}},
        {"projection": {"kind": "fjlt", "dim": 8, "id": "0" * 16 + "-" + "0" * 8}},
    ],
)
def test_bad_projections_create_nothing(db, settings):
    with pytest.raises(InvalidInput):
        db.create_collection("c", **{"dim": 64, "projection": {"kind": "fjlt", "dim": 8}} | settings)
    assert db.collections() == []


def test_its_id_gives_another_collection_the_same_projection(db):
    shape = {"kind": "gaussian", "dim": 4}
    first, other = (db.create_collection(name, dim=9, projection=shape) for name in ("first", "other"))
    same = shape | {"id": first.info()["projection_id"]}
    twin = db.create_collection("twin", dim=9, projection=same)
    for collection in (first, other, twin):
        collection.upsert([1], [range(9)])
    assert first.get([1]) == twin.get([1]) != other.get([1])
    with pytest.raises(Conflict, match="projection"):
        db.create_collection("other", dim=9, projection=same, exist_ok=True)
