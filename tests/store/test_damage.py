"""Damage is named and never searched, and what can be derived is rebuilt."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import annservice
from annservice import Corrupt
from annservice.core.dense.ladder.build import Ladder
from annservice.core.dense.tables.build import Tables
from annservice.core.segments import array_file
from annservice.core.segments.array_file import ArrayFile


def answers(db):
    return db.collection("hurt").search([0, 0, 0], k=100, with_vector=True).hits


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    vectors = np.random.default_rng(0).normal(size=(60, 3))
    with annservice.connect(folder) as db:
        db.create_collection("sound", dim=1).upsert([1], [[1]])
        hurt = db.create_collection("hurt", dim=3, seed=0)
        hurt.upsert(range(50), vectors[:50], [{"n": n} for n in range(50)])
        hurt.optimize()
        hurt.upsert([f"new{n}" for n in range(10)], vectors[50:])
        hurt.delete([7])
        return folder, answers(db)


@pytest.fixture
def data(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "data")


def file_of(data, pattern):
    return next((data / "collections" / "hurt").glob(pattern))


def flip(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 4]))


def damage_array(data, name):
    path = file_of(data, "*.segment")
    flip(path, ArrayFile(path)._entries[name]["offset"])


def run_sql(data, statement):
    with closing(sqlite3.connect(file_of(data, "catalog.sqlite"), isolation_level=None)) as catalog:
        catalog.execute(statement)


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


BEYOND_REPAIR = {
    "vectors": lambda data: damage_array(data, "vectors"),
    "serials": lambda data: damage_array(data, "ids"),
    "segment header": lambda data: flip(file_of(data, "*.segment"), 9),
    "segment cut short": lambda data: halve(file_of(data, "*.segment")),
    "segment missing": lambda data: file_of(data, "*.segment").unlink(),
    "catalog cut short": lambda data: halve(file_of(data, "catalog.sqlite")),
    "catalog empty": lambda data: file_of(data, "catalog.sqlite").write_bytes(b""),
    "catalog missing": lambda data: file_of(data, "catalog.sqlite").unlink(),
    "id changed": lambda data: run_sql(data, "UPDATE ids SET key = 'other' WHERE key = 'new1'"),
    "id lost": lambda data: run_sql(data, "DELETE FROM ids WHERE key = 3"),
    "payload changed": lambda data: run_sql(data, "UPDATE payloads SET json = '{}' WHERE serial = 3"),
    "payload lost": lambda data: run_sql(data, "DELETE FROM payloads WHERE serial = 3"),
    "tail changed": lambda data: run_sql(data, "UPDATE tail SET vectors = zeroblob(length(vectors))"),
    "tail lost": lambda data: run_sql(data, "DELETE FROM tail"),
    "settings": lambda data: run_sql(data, "UPDATE records SET value = replace(value, 'l2', 'dot')"),
}


@pytest.mark.parametrize("damage", BEYOND_REPAIR.values(), ids=BEYOND_REPAIR)
def test_a_damaged_collection_is_named_and_the_others_are_served(data, damage, tmp_path):
    damage(data)
    with annservice.connect(data) as db:
        assert db.collections() == ["hurt", "sound"]
        with pytest.raises(Corrupt, match="'hurt'"):
            answers(db)
        assert db.collection("sound").search([0]).hits[0].id == 1
        report = db.check(repair=True)
        assert [report["ok"], *(entry["ok"] for entry in report["collections"])] == [False, False, True]
        db.backup(str(tmp_path / "copy"))
        db.drop_collection("hurt")
        assert db.check()["ok"]


def test_every_derived_array_is_verified_before_use_and_can_be_rebuilt(data, original):
    arrays = ArrayFile(file_of(data, "*.segment")).arrays
    lazy = dict.fromkeys(Ladder.lazy_arrays(), "ladder") | dict.fromkeys(Tables.lazy_arrays(), "tables")
    for name in sorted(arrays.keys() - {"vectors", "ids", "serials"}):
        if not arrays[name].size:
            continue
        damage_array(data, name)
        with annservice.connect(data) as db:
            with pytest.raises(Corrupt, match=name):
                db.collection("hurt").near([0, 0, 0], 1e-6, method=lazy.get(name, "auto"))
            assert not db.check()["ok"]
            [hurt, _] = db.check(repair=True)["collections"]
            assert (hurt["ok"], len(hurt["repaired"])) == (True, 1)
            assert answers(db) == original[1]


def test_a_check_takes_an_open_collection_out_of_service(data):
    with annservice.connect(data) as db:
        hurt = db.collection("hurt")
        damage_array(data, "vectors")
        assert not db.check()["ok"]
        with pytest.raises(Corrupt, match="'hurt'"):
            hurt.search([0, 0, 0])


def test_a_flipped_bit_in_the_catalog_never_gives_another_answer(data, original):
    path = file_of(data, "catalog.sqlite")
    sound, noticed = path.read_bytes(), 0
    used = np.flatnonzero(np.frombuffer(sound, np.uint8))
    for offset in [*range(16, 100, 2), *np.random.default_rng(0).choice(used, 150)]:
        shutil.copytree(original[0], data, dirs_exist_ok=True)
        flip(path, offset)
        with annservice.connect(data) as db:
            try:
                assert answers(db) == original[1], offset
            except Corrupt:
                noticed += 1
                assert not db.check()["ok"], offset
    assert noticed


def test_a_damaged_calibration_is_dropped(data, original):
    run_sql(data, "REPLACE INTO records VALUES ('calibration', 'nonsense', 0)")
    with annservice.connect(data) as db:
        assert answers(db) == original[1]
        assert not db.check()["ok"]
        assert db.check(repair=True)["ok"]


def test_a_newer_catalog_is_refused_by_name(data):
    run_sql(data, "PRAGMA user_version = 3")
    with annservice.connect(data) as db, pytest.raises(Corrupt, match=r"'hurt'.*format version 3.*Upgrade"):
        db.collection("hurt")


def test_a_newer_index_file_is_refused_by_name(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(array_file, "FORMAT_VERSION", 3)
        annservice.Index(2).save(tmp_path / "saved")
    with pytest.raises(Corrupt, match=r"saved has format version 3.*Upgrade"):
        annservice.Index.load(tmp_path / "saved")


def test_leftovers_and_a_torn_log_do_not_block_a_start(data, original, tmp_path):
    with annservice.connect(data) as db:
        db.collection("hurt").upsert(["whole"], [[9, 9, 9]])
        db.collection("hurt").upsert(["torn", 1], np.zeros((2, 3)))
        crashed = shutil.copytree(data, tmp_path / "crashed")
    log = file_of(crashed, "*-wal")
    log.write_bytes(log.read_bytes()[:-100])
    leftovers = [
        crashed / "collections" / "hurt" / "half.segment",
        crashed / "collections" / "new" / "unfinished",
        crashed / "annservice.scratch" / "upload" / "part",
    ]
    for path in leftovers:
        path.parent.mkdir(exist_ok=True)
        path.write_text("half")
    with annservice.connect(crashed) as db:
        *old, last = answers(db)
        assert (old, last.id, db.collections()) == (original[1], "whole", ["hurt", "sound"])
    assert not any(path.exists() for path in leftovers)


def test_damaged_metadata_is_reported_and_can_be_replaced(data, original):
    with annservice.connect(data) as db:
        db.collection("hurt").configure(metadata={"model": "e5"})
    run_sql(data, """UPDATE records SET value = '{"model":"e6"}' WHERE name = 'metadata'""")
    with annservice.connect(data) as db:
        assert "metadata record" in db.check()["collections"][0]["problems"][0]
        with pytest.raises(Corrupt, match="metadata record"):
            db.collection("hurt").info()
        assert answers(db) == original[1]
        db.collection("hurt").configure(metadata={})
        assert db.check()["ok"]
