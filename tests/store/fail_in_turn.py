"""Fails each write, sync and rename of each operation in turn. Runs with faults.c preloaded.

After each failure it looks at the live database, at a copy of its folder as a crash would leave it, and at
the result of trying again. It prints how many failures each operation met.
"""

import ctypes
import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import annservice
from annservice.core.concurrency.background import BackgroundTask
from annservice.model.records import Batch

OPERATIONS = {
    "create": lambda db: db.create_collection("c", dim=2, seed=0, exist_ok=True),
    "import": lambda db: db.import_batches("c", [Batch([[1, 1], [2, 2], [3, 3]], [1, 2, 3])]),
    "upsert": lambda db: db.collection("c").upsert([1, "a"], [[4, 4], [5, 5]], [{"text": "a"}, {"n": 2}]),
    "delete": lambda db: db.collection("c").delete([2]),
    "add a field": lambda db: db.collection("c").add_field("text", {"type": "text"}),
    "set a field": lambda db: db.collection("c").set_fields([1, 3], {"vector": [None, [6, 6]]}),
    "seal and compact": lambda db: db.collection("c").optimize(),
    "set an alias": lambda db: db.set_alias("live", "c"),
    "drop an alias": lambda db: db.aliases() and db.drop_alias("live"),
    "drop a field": lambda db: db.collection("c").info()["fields"] and db.collection("c").drop_field("text"),
    "drop": lambda db: db.collections() and db.drop_collection("c"),
}


def state(db):
    names = [*db.collections(), *db.aliases()]

    def of(collection):
        words = [collection.search("a", field=field).hits for field in collection.info()["fields"]]
        return collection.search([0, 0], with_vector=True).hits, words

    return {name: of(db.collection(name)) for name in names}


def copied(folder, name):
    copy = folder.with_name(name)
    shutil.rmtree(copy, ignore_errors=True)
    return shutil.copytree(folder, copy)


def fail_in_turn(operation, sound, faulty):
    library = ctypes.CDLL(os.environ["LD_PRELOAD"])
    countdown, error_number, syncs = (
        ctypes.c_int.in_dll(library, name) for name in ("countdown", "error_number", "syncs")
    )
    start = copied(sound, "start")
    with annservice.connect(sound) as db:
        before, syncs.value = state(db), 0
        operation(db)
        assert syncs.value, "acknowledged without a sync"
        after = state(db)
    for call in itertools.count(1):
        with annservice.connect(copied(start, faulty.name)) as db:
            state(db)
            countdown.value, error_number.value = call, errno.ENOSPC if call % 3 else errno.EIO
            try:
                operation(db)
                allowed = [after]
            except annservice.Error as error:
                assert not isinstance(error, annservice.Corrupt), error
                if error_number.value == errno.EIO:
                    assert type(error) is annservice.Error and os.strerror(errno.EIO) in str(error), error
                allowed = [before, after]
            if countdown.value:
                countdown.value = 0
                break
            assert state(db) in allowed, call
            with annservice.connect(copied(faulty, "crashed")) as crashed:
                assert state(crashed) in allowed, call
            operation(db)
            assert state(db) == after, call
            assert db.check()["ok"], call
    return call - 1


if __name__ == "__main__":
    # A merge in the background would change the folder while it is copied. `optimize` runs the same code.
    BackgroundTask.wake = lambda self: None
    faulty = Path(os.environ["FAULTY_FOLDER"])
    sound = faulty.with_name("sound")
    sound.mkdir()
    print(
        json.dumps({name: fail_in_turn(operation, sound, faulty) for name, operation in OPERATIONS.items()})
    )
