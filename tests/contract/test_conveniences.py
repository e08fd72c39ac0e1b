"""Python's own operators, on databases, collections and answers."""

import pytest

import annservice
from annservice import Hit, NotFound, Point


@pytest.mark.parametrize("is_remote", [False, True])
def test_the_operators_mean_what_the_methods_do(keyless, is_remote):
    with annservice.connect(keyless.url if is_remote else ":memory:") as db:
        made = db.create_collection("handy", 1)
        assert made and len(made) == 0 and made.search([0])
        made.upsert(["a", "b"], [[1], [2]])
        db.set_alias("handier", "handy")
        assert len(db["handier"]) == 2 and [hit.id for hit in db["handy"].search([3])] == ["b", "a"]
        assert [name in db for name in ("handy", "handier", "none", "a/b", 1)] == [True, True, *[False] * 3]
        assert "handy" in list(db) and "handier" not in list(db)
        assert repr(made).endswith("Collection('handy')")
        db.drop_alias("handier")
        db.drop_collection("handy")
        with pytest.raises(NotFound):
            db["handy"]


def test_records_print_what_they_have_and_the_start_of_long_vectors():
    assert repr(Hit("a", 0.5)) == "Hit(id='a', distance=0.5)"
    point = Point(1, None, {}, {"m": [[0.5] * 384]})
    assert (
        repr(point)
        == "Point(id=1, vector=None, payload={}, fields={'m': [[0.5, 0.5, 0.5, 0.5, ... 380 more]]})"
    )
