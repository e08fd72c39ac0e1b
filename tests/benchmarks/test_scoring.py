import h5py
import numpy as np
import pytest

from benchmarks.datasets import distances, load, score, with_neighbors

LINE = with_neighbors("line", "l2", np.array([[1.0], [2.0], [-2.0], [2.08], [3.0]]), np.zeros((1, 1)))


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([0, 1], (1.0, 0.0)),
        ([2, 0], (1.0, 0.0)),  # A tie at rank k, in any order.
        ([0, 3], (0.5, 0.0)),  # 4% too far.
        ([0, 4], (0.5, 1.0)),
        ([1, 2], (1.0, 1.0)),  # Both within the k-th distance, but the first is twice too far.
        ([0, 0], (0.5, 1.0)),
        ([0, -1], (0.5, 1.0)),
    ],
)
def test_recall_and_broken_share(ids, expected):
    assert score(LINE, np.array([ids]), k=2, eps=0.05) == expected


def test_the_allowance_of_a_negative_distance_is_towards_zero():
    dots = with_neighbors("dots", "dot", np.array([[10.0], [9.6], [9.4]]), np.ones((3, 1)))
    assert score(dots, np.array([[0], [1], [2]]), k=1, eps=0.05) == (1 / 3, 1 / 3)


@pytest.mark.parametrize(
    ("metric", "expected"), [("l2", 20**0.5), ("cosine", 0.4), ("dot", -3), ("hamming", 2)]
)
def test_distances(metric, expected):
    assert distances(metric, np.array([1, 0]), np.array([[3, 4]])) == pytest.approx([expected])


def write_set(path, distance):
    with h5py.File(path, "w") as file:
        file.attrs["distance"] = distance
        file.update(train=[[5.0], [3.0], [1.0]], test=[[0.0]], neighbors=[[2, 1, 0]])
    return path


def test_a_set_that_is_cut_gets_new_neighbours(tmp_path):
    path = write_set(tmp_path / "tiny.hdf5", "euclidean")
    whole, cut = load(path), load(path, limit=2)
    assert (whole.name, whole.metric, whole.neighbors.tolist()) == ("tiny", "l2", [[2, 1, 0]])
    assert (cut.name, cut.neighbors.tolist()) == ("tiny-first-2", [[1, 0]])


def test_an_unknown_distance_is_named(tmp_path):
    with pytest.raises(ValueError, match="jaccard"):
        load(write_set(tmp_path / "sets.hdf5", "jaccard"))
