"""`group_by` and `diversity`, on points along a line and around a circle."""

import numpy as np
import pytest

from annservice import InvalidInput


def grouped(answer):
    return [(hit.group, hit.id) for hit in answer.hits]


@pytest.fixture
def line(plane):
    """Point n lies at the distance n from the origin."""
    values = ["a", "a", None, "a", ["c", "b"], {"x": 1}, "b", 7, [], 7.0, True, "c"]
    payloads = [{"doc": {"of": value}, "odd": n % 2} for n, value in enumerate(values)]
    plane.upsert(range(13), [[n, 0] for n in range(13)], [*payloads, {}])
    return plane


def test_the_best_groups_come_one_by_one_each_with_its_best_hits(line):
    answer = line.search([0, 0], k=3, group_by="doc.of", group_size=2)
    assert grouped(answer) == [("a", 0), ("a", 1), ("b", 4), ("b", 6), ("c", 4), ("c", 11)]
    assert [hit.distance for hit in answer.hits] == [0, 1, 4, 6, 4, 11]
    assert answer.hits[0].payload == {"doc": {"of": "a"}, "odd": 0}
    assert answer.promise == line.search([0, 0]).promise


def test_a_group_is_a_number_a_string_or_a_boolean(line):
    answer = line.search([0, 0], group_by="doc.of", with_payload=False)
    assert grouped(answer) == [("a", 0), ("b", 4), ("c", 4), (7, 7), (True, 10)]
    assert answer.hits[-1].group is True
    assert line.search([0, 0], group_by="absent").hits == []


def test_offset_filter_and_radius_go_by_groups(line):
    options = {"group_by": "doc.of", "group_size": 2}
    assert grouped(line.search([0, 0], k=1, offset=3, **options)) == [(7, 7), (7, 9)]
    odd = line.search([0, 0], k=2, filter={"odd": 1}, **options)
    assert grouped(odd) == [("a", 1), ("a", 3), (7, 7), (7, 9)]
    near, far = line.search_batch([[0, 0], [11, 0]], k=2, radius=4, **options)
    assert (grouped(near), near.more) == ([("a", 0), ("a", 1), ("b", 4)], True)
    assert (grouped(far), far.more) == ([("c", 11), (True, 10)], True)
    assert line.search([0, 0], k=3, radius=4, **options).more is False
    assert line.search_batch([], **options) == []


def test_groups_are_full_when_one_holds_nearly_all_points(db):
    rng = np.random.default_rng(0)
    vectors, owners = rng.normal(size=(3000, 16)), np.maximum(0, np.arange(3000) - 2849) % 31
    vectors[owners > 0] += 5
    collection = db.create_collection("skewed", 16, seed=0)
    collection.upsert(range(3000), vectors, [{"owner": owner} for owner in owners.tolist()])
    collection.optimize()
    answer = collection.search(np.zeros(16), group_by="owner", group_size=4, guarantee="calibrated")
    order = np.argsort(np.linalg.norm(vectors, axis=1))
    best = list(dict.fromkeys(owners[order].tolist()))[:10]
    assert grouped(answer) == [(owner, id) for owner in best for id in order[owners[order] == owner][:4]]
    assert answer.promise.guarantee == "proven"


def test_diversity_prefers_hits_that_are_unlike_the_earlier_ones(db):
    angles = np.radians([0, 2, 5, 50, -60, 170])
    circle = db.create_collection("circle", 2, "cosine")
    assert circle.search([1, 0], diversity=0.5).hits == []
    circle.upsert(range(6), np.column_stack([np.cos(angles), np.sin(angles)]))

    def ids(**options):
        return [hit.id for hit in circle.search([1, 0], **options).hits]

    assert ids(diversity=0) == ids() == [0, 1, 2, 3, 4, 5]
    # After 0 and 5, point 4 scores (0.75 − cos 60°)/2, and point 3 only (0.82 − cos 50°)/2.
    assert ids(k=3, diversity=0.5) == [0, 5, 4]
    assert ids(k=2, offset=1, diversity=0.5) == [5, 4]
    [answer] = circle.search_batch([[1, 0]], k=2, diversity=1, radius=1)
    assert [hit.id for hit in answer.hits] == [0, 4]
    assert (answer.hits[1].distance, answer.promise, answer.more) == (pytest.approx(0.5), None, True)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"group_by": ""}, "group_by is ''"),
        ({"group_by": ["a"]}, "group_by is"),
        ({"group_by": "a", "group_size": 0}, "group_size is 0"),
        ({"group_size": 2}, "no group_by"),
        ({"group_by": "a", "k": 200, "group_size": 100}, "is 20,000"),
        ({"diversity": 1.5}, "diversity is 1.5"),
        ({"diversity": 0.5, "k": 5000}, "is 20,000"),
        ({"diversity": 0, "group_by": "a"}, "do not go together"),
    ],
)
def test_wrong_options_are_refused(plane, options, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        plane.search([0, 0], **options)
