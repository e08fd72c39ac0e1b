"""`build` and `export`, which behave alike on a data folder and on a server."""

import gzip
import io
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
import scipy.sparse

import annservice
from annservice import Conflict, InvalidInput, NotFound
from annservice.formats import isolation, open_vectors
from tests.formats.reading import saved
from tests.servers import running_server

TOWNS = "id,x,y,town\n007,0.5,1.5,Zürich\n8,2.5,0.5,Rome\n"


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    with (
        running_server(tmp_path_factory.mktemp("served"), "--max-import-bytes", "1000000") as server,
        annservice.connect(server.url) as database,
    ):
        yield database


@pytest.fixture(params=["folder", "server"])
def db(request, tmp_path):
    if request.param == "folder":
        with annservice.connect(tmp_path / "data") as database:
            yield database
    else:
        yield (database := request.getfixturevalue("remote"))
        for name in database.collections():
            database.drop_collection(name)


def points(db, name):
    return [
        (point.id, point.vector, point.payload) for point in db.collection(name).scroll(limit=1000).points
    ]


def test_a_file_becomes_a_searchable_collection(db, tmp_path):
    shares = []
    report = annservice.build(db, "a", saved(tmp_path, "a.csv", TOWNS), eps=0.2, progress=shares.append)
    assert (report["rows"], report["count"], report["files"][0]["id_column"]) == (2, 2, "id")
    answer = db.collection("a").search([0.5, 1.5], k=1)
    assert (answer.hits[0].id, answer.hits[0].payload, answer.promise.eps) == ("007", {"town": "Zürich"}, 0.2)
    assert shares == sorted(shares) and shares[-1] == 1
    assert annservice.build(db, "a", io.BytesIO(TOWNS.encode()))["replaced"] == 2


def test_row_numbers_continue_after_the_highest_id_and_bad_rows_keep_theirs(db, tmp_path):
    db.create_collection("a", 2).upsert([9, "z"], [[0, 0], [1, 1]])
    files = [saved(tmp_path, "a.csv", "x,y\n1,2\n3,oops\n5,6\n7,\n"), saved(tmp_path, "b.json", "[[8, 9]]")]
    report = annservice.build(db, "a", files, skip_bad_rows=True)
    assert {id: vector[0] for id, vector, _ in points(db, "a")} == {9: 0, "z": 1, 10: 1, 12: 5, 14: 8}
    assert report["skipped"] == len(report["bad_rows"]) == 2


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("id,x,y\n1,0.5,2\n2,0.5,no\n", "b.csv, row 3, column 'y'.*--skip-bad-rows"),
        ("id,x,y,z\n1,0.5,2,3\n", "3 values, in 'x', 'y', 'z', but collection .* has dim=2"),
        ("x,y\n0.5,2\n", "do not both have ids"),
    ],
)
def test_a_fault_in_a_later_file_imports_nothing(db, tmp_path, second, message):
    files = [saved(tmp_path, "a.csv", TOWNS), saved(tmp_path, "b.csv", second)]
    db.create_collection("old", 2).upsert([8], [[7, 7]])
    for name in "old", "new":
        with pytest.raises(InvalidInput, match=message):
            annservice.build(db, name, files)
    assert db.collections() == ["old"]
    assert points(db, "old") == [(8, [7, 7], {})]


def test_wrong_calls(db, tmp_path):
    path = saved(tmp_path, "a.csv", TOWNS)
    db.create_collection("a", 2)
    with pytest.raises(Conflict, match="metric='l2', not 'dot'"):
        annservice.build(db, "a", path, metric="dot")
    with pytest.raises(NotFound, match="no file"):
        annservice.build(db, "a", [path, tmp_path / "missing.csv"])
    with pytest.raises(InvalidInput, match="no option 'metrik'"):
        annservice.build(db, "a", path, metrik="dot")
    with pytest.raises(InvalidInput, match="Every row is bad"):
        annservice.build(db, "b", path, metric="hamming", skip_bad_rows=True)


@pytest.mark.parametrize("metric", ["cosine", "hamming"])
@pytest.mark.parametrize("name", ["a.parquet", "a.jsonl"])
def test_export_and_build_make_the_same_collection(db, tmp_path, name, metric):
    vectors = (
        [[1, 0, 1], [0, 1, 1], [1, 1, 1]] if metric == "hamming" else np.random.default_rng(0).random((3, 3))
    )
    payloads = [{"a": [1, None, {"b": "é"}], "id": 3}, None, {"vector": 1.0}]
    db.create_collection("a", 3, metric).upsert([2**63 - 1, "007", "5"], vectors, payloads)
    assert annservice.export(db.collection("a"), tmp_path / name) == 3
    annservice.build(db, "b", tmp_path / name)
    assert points(db, "b") == points(db, "a")
    assert db.collection("b").info()["settings"]["metric"] == metric


def test_an_empty_collection_round_trips(db, tmp_path):
    annservice.export(db.create_collection("a", 3), tmp_path / "a.jsonl")
    assert annservice.build(db, "b", tmp_path / "a.jsonl")["count"] == 0
    assert db.collection("b").info()["settings"]["dim"] == 3


def test_sparse_rows_are_projected_once(db, tmp_path):
    matrix = scipy.sparse.random_array((20, 10**6), density=1e-5, rng=0, format="csr")
    scipy.sparse.save_npz(path := tmp_path / "a.npz", matrix)
    with pytest.raises(InvalidInput, match="--projection countsketch"):
        annservice.build(db, "a", path)
    for name in "a", "other":
        annservice.build(db, name, path, projection="countsketch:32")
    annservice.export(db.collection("a"), exported := tmp_path / "a.parquet")
    annservice.build(db, "b", exported)
    assert points(db, "b") == points(db, "a")
    hit = db.collection("b").search(matrix[[7]], k=1).hits[0]
    assert (hit.id, hit.distance) == (7, 0)
    with pytest.raises(InvalidInput, match="projection that collection 'other' does not have"):
        annservice.build(db, "other", exported)


def test_svmlight_files_share_the_widest_dimension(db, tmp_path):
    annservice.build(db, "a", [saved(tmp_path, "a.svm", "1 0:2\n"), saved(tmp_path, "b.svm", "0 2:3\n")])
    assert points(db, "a") == [(0, [2, 0, 0], {"label": 1}), (1, [0, 0, 3], {"label": 0})]


def uploaded(remote, content, format, **options):
    job = remote.upload("up", [content], format, **options)
    while job.state == "running":
        time.sleep(0.02)
        job = remote.job(job.id)
    return job


def test_an_upload_is_read_with_its_options(remote):
    content = gzip.compress((TOWNS + "9,1.5,oops,Oslo\n").encode())
    job = uploaded(remote, content, "auto", skip_bad_rows=True, metric="dot", payload_columns="none")
    assert job.result["bad_rows"] == ["The upload, row 4, column 'y': 'oops' is not a number."]
    assert sorted(points(remote, "up"), key=str) == [("007", [0.5, 1.5], {}), (8, [2.5, 0.5], {})]
    remote.drop_collection("up")


def test_an_upload_cannot_name_a_file_or_outgrow_the_limit(remote, tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.create_dataset("train", (1, 2), "u1", external=[(saved(tmp_path, "other", "ab"), 0, 2)])
    assert "never opened" in uploaded(remote, (tmp_path / "a.hdf5").read_bytes(), "hdf5").error["detail"]
    assert uploaded(remote, gzip.compress(b"0.5,1.5\n" * 200_000), "csv").error["code"] == "too_large"
    assert "up" not in remote.collections()


def test_a_reader_that_crashes_is_an_error_of_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "_PROGRAM", "import os; os.kill(os.getpid(), 9)")
    path = saved(tmp_path, "a.parquet", "PAR1")
    with (
        pytest.raises(InvalidInput, match="crashed or stalled the parquet reader"),
        open_vectors(path, isolated=True),
    ):
        pass


KILLED_BUILD = """
import os, signal, sys, annservice
def progress(share):
    if share > 0.5:
        os.kill(os.getpid(), signal.SIGKILL)
annservice.build(annservice.connect(sys.argv[1]), "a", sys.argv[2], progress=progress)
"""


def test_an_interrupted_or_killed_build_changes_nothing(tmp_path):
    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    np.save(path := tmp_path / "a.npy", np.ones((30_000, 2)))
    with annservice.connect(tmp_path / "data") as db:
        db.create_collection("a", 2).upsert([8], [[7, 7]])
        for name in "a", "new":
            with pytest.raises(KeyboardInterrupt):
                annservice.build(db, name, path, progress=interrupt)
    assert (
        subprocess.run([sys.executable, "-c", KILLED_BUILD, tmp_path / "data", path]).returncode
        == -signal.SIGKILL
    )
    with annservice.connect(tmp_path / "data") as db:
        assert (db.collections(), points(db, "a"), db.check()["ok"]) == (["a"], [(8, [7, 7], {})], True)


def test_a_pandas_index_may_count_on_from_file_to_file(db, tmp_path):
    first = saved(tmp_path, "a.csv", ",x,y\n0,0.5,1\n1,1.5,1\n")
    files = [first, saved(tmp_path, "b.csv", ",x,y\n2,2.5,1\n3,3.5,1\n")]
    db.create_collection("a", 2).upsert([2], [[9, 9]])
    annservice.build(db, "a", files)
    assert {id: vector[0] for id, vector, _ in points(db, "a")} == {2: 9, 3: 0.5, 4: 1.5, 5: 2.5, 6: 3.5}
    with pytest.raises(InvalidInput, match="do not both have ids"):
        annservice.build(db, "b", [first, saved(tmp_path, "b.csv", ",x,y\n2,2.5,1\n7,3.5,1\n")])
    assert db.collections() == ["a"]


def test_columns_in_another_order_are_not_mixed_up(db, tmp_path):
    files = [saved(tmp_path, "a.csv", "lat,lon\n0.5,1.5\n"), saved(tmp_path, "b.csv", "lon,lat\n3.5,2.5\n")]
    with pytest.raises(InvalidInput, match=r"b.csv has the columns 'lon', 'lat'.*--vector-column"):
        annservice.build(db, "a", files)
    annservice.build(db, "a", files, vector_column="lat,lon")
    assert {id: list(vector) for id, vector, _ in points(db, "a")} == {0: [0.5, 1.5], 1: [2.5, 3.5]}
