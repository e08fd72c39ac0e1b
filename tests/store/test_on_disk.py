"""What is read only when it is needed is verified then, and never on a hurried thread."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import annservice
from annservice import Corrupt
from annservice.core.concurrency.hurry import WouldWait, hurried
from annservice.core.dense import builder
from annservice.core.segments.array_file import ArrayFile
from tests.core.support import PROVEN_METHODS, eventually, manifold
from tests.store.test_damage import flip

ROWS = manifold(np.random.default_rng(0), 3100, 33)
POINTS, QUERIES = ROWS[:3000], ROWS[3000:]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    with annservice.connect(folder) as db:
        for name in ("disk", "ram"):
            c = db.create_collection(name, dim=33, on_disk=name == "disk", seed=0, audit_share=0)
            c.upsert(range(len(POINTS)), POINTS)
            c.optimize()
    return folder


@pytest.fixture
def data(original, tmp_path):
    return shutil.copytree(original, tmp_path / "data")


def damage(data, name, array, point=None):
    [path] = (data / "collections" / name).glob("*.segment")
    file = ArrayFile(path)
    row = 0 if point is None else np.flatnonzero((file.arrays["vectors"] == POINTS[point]).all(axis=1))[0]
    flip(path, file._entries[array]["offset"] + row * POINTS[0].nbytes + 9)


def nearest(collection, query, **options):
    return [hit.id for hit in collection.search(query, **options).hits]


def test_a_damaged_vector_fails_whatever_reads_it_and_nothing_else(data):
    damage(data, "disk", "vectors", point=5)
    with annservice.connect(data) as db:
        disk = db.collection("disk")
        assert nearest(disk, POINTS[6], k=1) == [6]
        uses = [lambda m=method: disk.search(POINTS[5], method=m) for method in PROVEN_METHODS]
        for use in [*uses, lambda: disk.search_batch(POINTS[:40]), lambda: disk.get([5])]:
            with pytest.raises(Corrupt, match=r"'disk'.*checksum of its vectors"):
                use()
        assert nearest(disk, POINTS[6], k=1) == [6]
        disk.delete([0])
        with pytest.raises(Corrupt, match="checksum of its vectors"):
            disk.optimize()
        assert not db.check(repair=True)["ok"]


def test_adding_a_graph_does_not_copy_damage_under_a_new_checksum(data):
    damage(data, "ram", "ladder_codes")
    with annservice.connect(data) as db:
        db.collection("ram").configure(graph=True)
        with pytest.raises(Corrupt, match="ladder_codes"):
            db.collection("ram").optimize()


@pytest.mark.parametrize(("array", "method"), [("ladder_codes", "ladder"), ("table_entries", "tables")])
def test_the_ladder_and_the_tables_are_read_only_by_searches_that_use_them(data, array, method):
    damage(data, "ram", array)
    with annservice.connect(data) as db:
        ram = db.collection("ram")
        assert all(len(answer.hits) == 10 for answer in ram.search_batch(QUERIES))
        with pytest.raises(Corrupt, match=array):
            ram.near(POINTS[0], 1e-3, method=method)


@pytest.mark.parametrize(("name", "array"), [("ram", "pilot_codes"), ("disk", "vectors")])
def test_the_background_pass_finds_what_opening_does_not_read(data, name, array, caplog):
    damage(data, name, array)
    with annservice.connect(data) as db:
        assert db.collection(name).count() == len(POINTS)
        db.verify_in_background()
        eventually(lambda: f"checksum of its {array}" in caplog.text)
        with pytest.raises(Corrupt, match=array):
            db.collection(name).count()


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux is asked.")
@pytest.mark.parametrize("read_only", [False, True])
def test_no_payloads_are_read_ahead_beside_vectors_on_disk(data, read_only, monkeypatch):
    advised = set()

    def advise(descriptor, _start, _size, advice):
        advised.add((Path(f"/proc/self/fd/{descriptor}").readlink().parts[-2:], advice))

    monkeypatch.setattr(os, "posix_fadvise", advise)
    with annservice.connect(data, read_only=read_only) as db:
        for name in ("ram", "disk"):
            assert db.collection(name).count() == len(POINTS)
    assert advised == {(("disk", "catalog.sqlite"), os.POSIX_FADV_RANDOM)}


def test_a_hurried_search_neither_reads_the_disk_nor_verifies(data):
    with annservice.connect(data) as db:
        disk, ram = db.collection("disk"), db.collection("ram")
        nearest(disk, QUERIES[0])
        with pytest.raises(WouldWait):
            hurried(lambda: disk.search(QUERIES[0]))
        # An empty batch makes the plan, and reaches no table.
        options = {"method": "tables", "radius": 0.1, "explain": True}
        ram.search_batch(POINTS[:0], **options)
        with pytest.raises(WouldWait):
            hurried(lambda: ram.search(POINTS[0], **options))
        for _ in range(20):  # Until the plan is known to be short again.
            ram.search(POINTS[0], **options)
        assert hurried(lambda: ram.search(POINTS[0], **options)).explain["method"] == "tables"


@pytest.mark.parametrize("graph", [False, True])
def test_calibrated_answers_keep_their_recall(data, graph):
    with annservice.connect(data) as db:
        disk = db.collection("disk")
        disk.configure(guarantee="calibrated", graph=graph, delta=0.1)
        disk.optimize()
        assert disk.info()["index"]["graph"] == graph and disk.info()["index"]["calibrations"]
        found, exact = (disk.search_batch(QUERIES, **options) for options in ({}, {"delta": 0}))
        shared = [{h.id for h in a.hits} & {h.id for h in b.hits} for a, b in zip(found, exact, strict=True)]
        assert np.mean(list(map(len, shared))) >= 9.8 and disk.audit(QUERIES).recall >= 0.98


def test_a_large_segment_is_cut_into_pieces_on_its_way_to_the_disk(data, monkeypatch):
    monkeypatch.setattr(builder, "_MOST_VECTOR_BYTES_ON_DISK", POINTS.nbytes // 3)
    with annservice.connect(data) as db:
        ram = db.collection("ram")
        expected = nearest(ram, QUERIES[0], delta=0)
        ram.configure(on_disk=True)
        ram.optimize()
        assert ram.info()["index"]["segments"] == 3 and nearest(ram, QUERIES[0], eps=0) == expected


def test_bits_stay_in_memory(tmp_path):
    with annservice.connect(tmp_path) as db:
        bits = db.create_collection("bits", dim=33, metric="hamming", on_disk=True)
        bits.upsert(range(100), POINTS[:100] > 0)
        bits.optimize()
        assert bits.info()["index"]["state"] == "ready" and bits.search(POINTS[3] > 0).hits[0].distance == 0
