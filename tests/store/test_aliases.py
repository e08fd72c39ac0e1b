"""How aliases are stored, and what they do beside drops, creations and backups."""

import io
import tarfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from annservice import Conflict, Corrupt, NotFound
from annservice.model.records import Batch
from annservice.store import LocalDatabase
from tests.core.support import eventually


@pytest.fixture
def db(tmp_path):
    with LocalDatabase(tmp_path / "data") as db:
        for name in ("v1", "v2"):
            db.create_collection(name, 1).upsert([name], [[1]])
        db.set_alias("live", "v1")
        yield db


def test_several_changes_are_stored_together_or_not_at_all(db, tmp_path):
    def rename_and_add(target):
        return lambda aliases: aliases.update(old=aliases.pop("live"), new=target)

    with pytest.raises(NotFound, match="v3"):
        db.change_aliases(rename_and_add("v3"))
    assert db.aliases() == {"live": "v1"}
    db.change_aliases(rename_and_add("v2"))
    db.close()
    with LocalDatabase(tmp_path / "data") as again:
        assert again.aliases() == {"new": "v2", "old": "v1"} and again.collection("new").get(["v2"])[0]


def test_a_drop_waits_for_a_call_that_came_through_the_alias(db):
    with ThreadPoolExecutor(1) as pool:
        with db.hold("live") as old:
            db.set_alias("live", "v2")
            dropping = pool.submit(db.drop_collection, "v1")
            eventually(lambda: db.collections() == ["v2"])
            with pytest.raises(TimeoutError):
                dropping.result(0.1)
            assert old.info()["count"] == 1
        dropping.result()


def test_an_alias_cannot_take_the_name_of_a_collection_that_is_being_built(db):
    def batches():
        with pytest.raises(Conflict, match="is a collection"):
            db.set_alias("v3", "v1")
        yield Batch([[1]], [1], None)

    assert db.import_batches("v3", batches(), {"dim": 1}) == 1
    assert db.aliases() == {"live": "v1"}


def test_a_backup_has_the_target_of_an_alias_that_moved_meanwhile(db, tmp_path):
    db.set_alias("other", "v2")
    chunks = db.backup_tar()
    begun = next(chunks) + next(chunks)
    db.create_collection("v3", 1).upsert(["v3"], [[1]])
    db.set_alias("other", "v3")
    db.drop_collection("v2")
    with tarfile.open(fileobj=io.BytesIO(begun + b"".join(chunks))) as tar:
        tar.extractall(tmp_path / "copy", filter="data")
    with LocalDatabase(tmp_path / "copy") as copy:
        assert copy.aliases() == {"live": "v1", "other": "v3"} and copy.collection("other").count() == 1


@pytest.mark.parametrize(
    "damage", [lambda text: text.replace("v1", "v2"), lambda text: text[:9], lambda _: "[]"]
)
def test_damaged_aliases_are_reported_and_the_collections_are_served(db, tmp_path, damage):
    file = tmp_path / "data/collections/_aliases.json"
    file.write_text(damage(file.read_text()))
    assert not db.check()["ok"] and db.check(repair=True)["ok"] and db.aliases() == {"live": "v1"}
    db.close()
    file.write_text(damage(file.read_text()))
    with LocalDatabase(tmp_path / "data") as again:
        assert again.collection("v1").count() == 1
        with pytest.raises(NotFound, match="aliases cannot be read"):
            again.collection("live")
        with pytest.raises(Corrupt, match="check --repair"):
            again.set_alias("other", "v1")
        assert again.check()["collections"][-1]["problems"] == ["_aliases.json fails its checksum."]
        assert again.check(repair=True)["ok"] and again.aliases() == {}
