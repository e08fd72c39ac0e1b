import asyncio
import io

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import annservice
from annservice.client import encoding
from annservice.core.metrics import METRICS
from annservice.core.vectors import check_vector
from annservice.model.wire import to_base64, vector_from_json
from tests.server.keys import FULL_KEY, READ_KEY


@pytest.fixture
def db(keyed):
    with annservice.connect(keyed.url, FULL_KEY) as db:
        yield db


@settings(derandomize=True, max_examples=50, deadline=None)
@given(
    st.tuples(st.just("hamming"), st.lists(st.integers(0, 1), min_size=1, max_size=70))
    | st.tuples(st.just("l2"), st.lists(st.floats(-(2.0**40), 2.0**40, width=32), min_size=1))
)
def test_base64_gives_back_the_vector(case):
    metric, vector = case
    metric = METRICS[metric]
    text = to_base64(check_vector(vector, len(vector), metric), len(vector), metric).decode()
    assert vector_from_json(text, len(vector), metric).tolist() == vector


def test_a_large_batch_is_split_but_refused_as_a_whole(db, keyed, monkeypatch):
    monkeypatch.setattr(encoding, "REQUEST_BYTES", 1000)
    vectors = np.random.default_rng(0).random((50, 16), np.float32)
    split = db.create_collection("split", dim=16)
    with pytest.raises(annservice.InvalidInput, match=r"payloads\[49\]"):
        split.upsert(range(50), vectors, [{}] * 49 + [{"a": float("nan")}])
    assert split.count() == 0
    assert split.upsert(range(50), vectors) == list(range(50))
    assert [answer.hits[0].id for answer in split.search_batch(vectors, k=1)] == list(range(50))
    paths = [event.get("path") for event in keyed.events()]
    assert paths.count("/v1/collections/split/points") > 5
    assert paths.count("/v1/collections/split/search/batch") > 1


def test_sparse_vectors_of_a_million_dimensions(db):
    rng, dim = np.random.default_rng(1), 10**6
    entries = rng.random(2000), (np.repeat(np.arange(100), 20), rng.integers(dim, size=2000))
    words = scipy.sparse.csr_array(entries, shape=(100, dim))
    texts = db.create_collection("texts", dim=dim, projection={"kind": "countsketch", "dim": 64}, seed=1)
    texts.upsert(range(100), words)
    row = words[[7]]
    halves = scipy.sparse.csr_array(
        (np.tile(row.data / 2, 2), np.tile(row.indices, 2), [0, 40]), shape=(1, dim)
    )
    for query in (row, halves, {"indices": row.indices, "values": row.data}):
        answer = texts.search(query, k=1)
        assert (answer.hits[0].id, answer.promise.space) == (7, "projected")
        assert answer.hits[0].distance < 1e-5


@pytest.mark.parametrize(
    "call",
    [
        lambda c: c.search([1, 2, 3]),
        lambda c: c.search([0, 0]),
        lambda c: c.search([1, 2], eps=float("nan")),
        lambda c: c.search([1, 2], k=np.int64(0)),
        lambda c: c.search([1, 2], k=10**30),
        lambda c: c.search({"indices": [0], "values": [1]}),
        lambda c: c.search({"id": "absent"}),
        lambda c: c.near([1, 2], None),
        lambda c: c.delete(filter={"a": float("nan")}),
        lambda c: c.delete(filter={1: 1}),
        lambda c: c.upsert([1, 2], [[1, 2]]),
        lambda c: c.set_payload([1], None),
        lambda c: c.configure(delta=1),
        lambda c: c.scroll(cursor="?"),
    ],
)
def test_errors_read_as_they_do_embedded(db, call):
    errors = []
    with annservice.connect(":memory:") as embedded:
        for database in (embedded, db):
            with pytest.raises(annservice.Error) as raised:
                call(database.create_collection("alike", dim=2, metric="cosine", exist_ok=True))
            errors.append((raised.type, str(raised.value)))
    assert errors[0] == errors[1]


@pytest.mark.parametrize(
    ("key", "error"), [(None, annservice.Unauthorized), (READ_KEY, annservice.Forbidden)]
)
def test_a_missing_or_weak_key_has_its_own_error(keyed, key, error):
    with annservice.connect(keyed.url, key) as db, pytest.raises(error):
        db.create_collection("refused", dim=1)


async def test_the_client_for_await(keyed, tmp_path):
    file = io.BytesIO()
    np.save(file, np.eye(3))
    file.seek(0)
    async with annservice.connect_async(keyed.url, FULL_KEY) as db:
        axes = await db.create_collection("axes", dim=3)
        job = await axes.upload(file, "npy")
        while job.state == "running":
            job = await db.job(job.id)
        assert (await axes.optimize()).state == job.state == "done"
        answers = await asyncio.gather(*(axes.search(axis, k=1) for axis in np.eye(3)))
        assert [answer.hits[0].id for answer in answers] == [0, 1, 2]
        await db.backup(tmp_path)
    with annservice.connect(tmp_path) as copy:
        assert copy.collection("axes").count() == 3


async def test_fields_for_await(keyed):
    async with annservice.connect_async(keyed.url, FULL_KEY) as db:
        notes = await db.create_collection("awaited", fields={"image": {"type": "dense", "dim": 2}})
        await notes.upsert([1, 2], None, [{"text": "a gate"}, {}], fields={"image": [[1, 0], None]})
        assert (await notes.add_field("text", {"type": "text"}))["fields"]["text"]["count"] == 1
        assert await notes.set_fields([1, 2], {"image": [None, [0, 1]]}) == 2
        answers = await asyncio.gather(
            notes.search("gate", field="text"), notes.search([0, 0], field="image")
        )
        assert [[hit.id for hit in answer.hits] for answer in answers] == [[1], [2]]
        assert list((await notes.drop_field("image"))["fields"]) == ["text"]
        await db.drop_collection("awaited")


def test_a_split_batch_of_fields_is_checked_whole_and_counted_once(db, monkeypatch):
    monkeypatch.setattr("annservice.client.encoding.REQUEST_BYTES", 60)
    notes = db.create_collection("split-fields", fields={"splade": {"type": "sparse"}})
    values = [{"indices": [n], "values": [1]} for n in range(5)]
    with pytest.raises(annservice.InvalidInput, match=r"fields\['splade'\]\[6\] has the index 1 repeated"):
        notes.upsert(range(7), fields={"splade": [*values, None, {"indices": [1, 1], "values": [1, 1]}]})
    assert notes.count() == 0
    generation = notes.info()["generation"]
    notes.upsert(range(4))
    assert notes.set_fields([0, 1, 2, 3, 0], {"splade": values}) == 4
    assert [point.fields["splade"] for point in notes.get(range(4))] == [values[4], *values[1:4]]
    assert notes.info()["generation"] > generation + 4
    db.drop_collection("split-fields")


async def test_the_blocking_client_works_inside_a_running_loop(db):
    assert db.create_collection("notebook", dim=1).optimize().state == "done"


def test_a_handle_follows_its_name_to_a_collection_of_another_shape(db):
    handle = db.create_collection("reborn", dim=2)
    db.drop_collection("reborn")
    db.create_collection("reborn", dim=2, metric="hamming")
    handle.upsert([1], [[1, 0]])
    assert handle.get([1])[0].vector == [1, 0]


def test_a_handle_that_is_out_of_date_reads_an_iterator_only_once(db):
    handle = db.create_collection("iterated", dim=1)
    handle.upsert([1, 2], [[1], [2]])
    db.collection("iterated").add_field("b", {"type": "dense", "dim": 1})
    db.collection("iterated").set_fields([1, 2], {"b": [[1], [2]]})
    assert handle.set_fields(iter([1, 2]), {"b": None}) == 2
    assert handle.count({"$has": "b"}) == 0


def test_a_split_batch_with_a_value_too_large_for_float16_is_refused_as_a_whole(db, monkeypatch):
    monkeypatch.setattr(encoding, "REQUEST_BYTES", 60)
    half = {"dim": 1, "metric": "dot", "dtype": "float16"}
    halves = db.create_collection("halves", **half, fields={"m": {"type": "multi", **half}})
    with pytest.raises(annservice.InvalidInput, match=r"^vectors\[3\] has 70000"):
        halves.upsert(range(4), [[1], None, [2], [7e4]])
    with pytest.raises(annservice.InvalidInput, match=r"^fields\['m'\]\[3\]\[0\] has 70000"):
        halves.upsert(range(4), fields={"m": [[[1]], None, [[2]], [[7e4]]]})
    assert halves.count() == 0


def test_a_batch_that_is_partly_written_says_so_and_does_not_begin_again(db, monkeypatch):
    monkeypatch.setattr(encoding, "REQUEST_BYTES", 60)
    projection = {"kind": "subspace", "dim": 1}
    handle = db.create_collection("partly", dim=2, projection=projection, dtype="float16")
    db.collection("partly").add_field("title", {"type": "text"})
    with pytest.raises(annservice.InvalidInput, match=r"2 points were written .* does not fit float16"):
        handle.upsert(None, [[1, 1], [2, 2], [7e4, 7e4]])
    assert handle.count() == 2


def test_sparse_batches_are_split_by_their_projected_size(db, monkeypatch):
    monkeypatch.setattr(encoding, "MAX_PROJECTED_NUMBERS", 2 * 64)
    texts = db.create_collection("split-sparse", 100, projection={"kind": "gaussian", "dim": 64}, seed=0)
    rows, before = scipy.sparse.eye_array(5, 100), texts.info()["generation"]
    texts.upsert(range(5), rows)
    assert texts.info()["generation"] == before + 3
    assert [answer.hits[0].id for answer in texts.search_batch(rows, k=1)] == list(range(5))
    db.drop_collection("split-sparse")


def test_an_upload_of_a_path_or_of_text_is_refused(db, tmp_path):
    for file in ("points.csv", tmp_path / "points.csv", io.StringIO("1,2\n")):
        with pytest.raises(annservice.InvalidInput, match="binary file"):
            db.upload("never", file, "csv")
