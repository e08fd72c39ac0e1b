"""Searches and other reads get what the client's local mode gets."""

import numpy as np
import pytest
from qdrant_client import models

from tests.server.qdrant.twins import (
    CONFIG,
    EXACT,
    NAMES,
    Twins,
    id_of,
    plain,
    random_point,
    random_vector,
    where,
)

pytestmark = pytest.mark.filterwarnings("ignore:Local mode performs exact")
POINTS = 120
CHEAP = where("book.price", range={"lt": 0.6})
DENSE = ["", "vector", "two words"]


@pytest.fixture(scope="module")
def books(client):
    rng, twins = np.random.default_rng(0), Twins(client, "qdrant-books")
    twins.do("create_collection", **CONFIG)
    twins.do("upsert", [random_point(rng, number, 1 if number < 9 else 0.85) for number in range(POINTS)])
    yield twins
    twins.do("delete_collection")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def prefetch(rng, name, limit=15, **more):
    return models.Prefetch(query=random_vector(rng, name), using=name, limit=limit, params=EXACT, **more)


def query(books, *args, **kwargs):
    points = books.agree("query_points", *args, search_params=EXACT, **kwargs).points
    assert points
    return points


@pytest.mark.parametrize("using", NAMES)
def test_nearest(books, rng, using):
    vector = random_vector(rng, using)
    hits = query(books, vector, using=using, with_vectors=True)
    query(books, vector, using=using, query_filter=CHEAP, offset=3, limit=4, with_vectors=[using, "idf"])
    assert len(query(books, vector, using=using, limit=999_999_999, with_payload=False)) > 30
    threshold = (hits[4].score + hits[5].score) / 2
    assert len(query(books, vector, using=using, score_threshold=threshold)) == 5


@pytest.mark.parametrize(("using", "threshold"), [("", 1.5), ("two words", -1), ("two words", 0)])
def test_a_threshold_that_nothing_can_pass(books, rng, using, threshold):
    answer = books.agree("query_points", random_vector(rng, using), using=using, score_threshold=threshold)
    assert answer.points == []


@pytest.mark.parametrize("using", NAMES)
def test_examples_are_left_out_of_their_answers(books, rng, using):
    for number in range(3):
        assert id_of(number) not in [hit.id for hit in query(books, id_of(number), using=using)]
    for negative in (None, [id_of(5), random_vector(rng, using)]):
        examples = models.RecommendInput(
            positive=[id_of(1), id_of(2), random_vector(rng, using)], negative=negative
        )
        query(books, models.RecommendQuery(recommend=examples), using=using, limit=5)


def test_an_example_from_another_collection(books, name):
    for each in (books.ours, books.local):
        each.create_collection(name, {"other": CONFIG["vectors_config"][""]})
        each.upsert(name, [models.PointStruct(id=0, vector={"other": [1, 2, 3, 4, 5, 6]}, payload={"a": 1})])
    source = models.LookupLocation(collection=name, vector="other")
    assert 0 in [hit.id for hit in query(books, 0, using="vector", lookup_from=source, limit=POINTS)]
    grouped = books.agree("query_points_groups", "book.pages", 3, with_lookup=name, search_params=EXACT)
    assert [group.lookup.payload for group in grouped.groups if group.lookup] == [{"a": 1}]


@pytest.mark.parametrize(
    "fusion",
    [
        models.FusionQuery(fusion="rrf"),
        models.FusionQuery(fusion="dbsf"),
        models.RrfQuery(rrf=models.Rrf(k=1)),
        models.RrfQuery(rrf=models.Rrf(k=60, weights=[3, 0.5, 1])),
        models.DbsfQuery(dbsf=models.Dbsf(weights=[3, 0.5, 1])),
    ],
    ids=str,
)
def test_fusion(books, rng, fusion):
    """Fused scores tie, and Qdrant promises no order among those."""
    inner = models.Prefetch(
        prefetch=[prefetch(rng, "vector"), prefetch(rng, "tokens")], query=models.FusionQuery(fusion="dbsf")
    )
    lists = [
        prefetch(rng, "", score_threshold=0.3),
        prefetch(rng, "idf", filter=where("tags", match={"value": "a"})),
        inner,
    ]
    for more in ({}, {"query_filter": CHEAP}, {"score_threshold": 0.0201}):
        answers = books.do("query_points", fusion, prefetch=lists, limit=100, **more)
        ours, local = ({hit.id: hit for hit in answer.points} for answer in answers)
        assert ours
        assert plain(ours) == plain(local, approximate=True)
        scores = [hit.score for hit in ours.values()]
        assert scores == sorted(scores, reverse=True)


@pytest.mark.parametrize("using", NAMES)
def test_an_outer_query_ranks_only_its_prefetches(books, rng, using):
    inner = prefetch(rng, "two words", 8, prefetch=prefetch(rng, "sparse", 30))
    newest = models.Prefetch(
        query=models.OrderByQuery(order_by=models.OrderBy(key="added", direction="desc"))
    )
    lists = [inner, newest, models.Prefetch(limit=3)]
    hits = query(books, random_vector(rng, using), using=using, prefetch=lists, query_filter=CHEAP, limit=50)
    assert len(hits) <= 21


@pytest.mark.parametrize("using", DENSE)
@pytest.mark.parametrize(
    "mmr", [{}, {"diversity": 0.8, "candidates_limit": 40}, {"candidates_limit": 110}], ids=str
)
def test_maximal_marginal_relevance(books, rng, using, mmr):
    diverse = models.NearestQuery(nearest=random_vector(rng, using), mmr=models.Mmr(**mmr))
    query(books, diverse, using=using, limit=8, offset=2)
    query(books, diverse, using=using, prefetch=prefetch(rng, "idf"), with_vectors=True)


@pytest.mark.parametrize("key", ["shelf", "tags", "book.pages"])
def test_groups(books, rng, key):
    for using in ("", "two words", "idf"):
        shape = {"limit": 4, "group_size": 2, "query_filter": CHEAP, "with_payload": ["number"]}
        vector = random_vector(rng, using)
        answers = books.do(
            "query_points_groups", key, vector, using=using, search_params=EXACT, **shape | {"limit": 9}
        )
        # Two groups of one list tie.
        ours, local = ({group.id: group.hits for group in answer.groups} for answer in answers)
        assert len(ours) >= 5
        assert plain(ours) == plain(local, approximate=True)
    lists = [prefetch(rng, "", POINTS), prefetch(rng, "vector", POINTS)]
    books.agree("query_points_groups", "shelf", models.FusionQuery(fusion="dbsf"), prefetch=lists, limit=4)


def test_a_batch(books, rng):
    asked = [models.QueryRequest(query=random_vector(rng, name), using=name, params=EXACT) for name in NAMES]
    assert (
        len(books.agree("query_batch_points", [*asked, models.QueryRequest(offset=40, with_payload=True)]))
        == 7
    )


@pytest.mark.parametrize("filter", [None, CHEAP])
def test_scrolling_meets_numbers_and_then_uuids(books, filter):
    offset, ids = None, []
    while True:
        points, offset = books.agree("scroll", filter, limit=17, offset=offset)
        ids += [point.id for point in points]
        if offset is None:
            break
    assert len(ids) == books.agree("count", filter).count > 40
    for missing in (1, 2**63, "80000000-0000-0000-0000-000000000000"):
        books.agree("scroll", filter, offset=missing)


@pytest.mark.parametrize("direction", ["asc", "desc"])
@pytest.mark.parametrize(
    ("key", "start"),
    [
        ("number", None),
        ("book.price", 0.5),
        ("added", None),
        ("added", "2025-03-14T01:00:00+09:00"),
        ("added", 1741900000 * 10**6),
    ],
)
def test_order_by(books, rng, key, start, direction):
    order = models.OrderBy(key=key, direction=direction, start_from=start)
    assert len(books.agree("scroll", CHEAP, order_by=order, with_payload=False)[0]) > 3
    query(books, models.OrderByQuery(order_by=order), prefetch=prefetch(rng, "", 40), offset=2)


@pytest.mark.parametrize(
    "key", ["shelf", "tags", "tags[]", "book.pages", "book.price", "book[].pages", "lost"]
)
def test_facets(books, key):
    books.agree("facet", key, CHEAP, limit=4, exact=True)


def test_retrieving(books):
    shouting = id_of(2).replace("-", "").upper()
    points = books.agree("retrieve", [id_of(4), 999, shouting, id_of(4), 0], with_vectors=True)
    assert [point.id for point in points] == [id_of(4), id_of(2), 0]
    assert books.ours.http.points_api.get_point(books.name, id_of(4)).result == points[0]


def test_the_older_routes_answer_as_query_does(books, rest, rng):
    def result(route, body):
        return (
            rest.post(f"/collections/{books.name}/points/{route}", json=body)
            .raise_for_status()
            .json()["result"]
        )

    vector, shared = random_vector(rng, ""), {"limit": 3, "params": {"exact": True}, "with_payload": True}
    examples = {"positive": [0], "negative": [3]}
    for route, old, new in [
        ("search", {"vector": vector}, {"query": vector}),
        ("search", {"vector": {"name": "vector", "vector": vector}}, {"query": vector, "using": "vector"}),
        ("recommend", examples, {"query": {"recommend": examples}}),
    ]:
        expected = result("query", new | shared)["points"]
        assert len(expected) == 3
        assert result(route, old | shared) == expected
        assert result(f"{route}/batch", {"searches": [old | shared] * 2}) == [expected] * 2
        grouped = shared | {"group_by": "shelf", "group_size": 2}
        assert result(f"{route}/groups", old | grouped) == result("query/groups", new | grouped)


def test_wrong_queries_are_refused_alike(books, rng):
    assert "dim is 6" in books.refuse(400, "query_points", [1.0, 2.0])
    assert "'lost'" in books.refuse(400, "query_points", random_vector(rng, ""), using="lost")
    books.refuse(400, "query_points", random_vector(rng, "sparse"), using="vector")
    books.refuse(400, "query_points", random_vector(rng, ""), using="sparse")
    books.refuse(400, "query_points", models.FusionQuery(fusion="rrf"))
    books.refuse(400, "query_points", random_vector(rng, ""), with_vectors=["lost"])
    books.refuse(400, "scroll", order_by="number", offset=3)
    books.refuse(400, "count", where("a..b", match={"value": 1}))
    books.refuse(404, "query_points", 999)
    Twins(books.ours, "qdrant-missing").refuse(404, "count")
