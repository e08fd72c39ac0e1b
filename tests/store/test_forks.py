"""An index and a database in memory serve a forked child, whatever the parent's other threads were doing."""

import subprocess
import sys

import pytest

PRELUDE = """
import faulthandler, os, sys, threading, time, traceback
import numpy as np, annservice

faulthandler.dump_traceback_later(300, exit=True)
rows = np.random.default_rng(0).normal(size=(6000, 8)).astype(np.float32)

def in_child(work):
    if (child := os.fork()) == 0:
        threading.Timer(100, lambda: (faulthandler.dump_traceback(), os._exit(2))).start()
        try:
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

def stall(owner, name):
    '''Make another thread's next call of this function hang, with whatever locks its callers hold.'''
    reached, honest, parent = threading.Event(), getattr(owner, name), os.getpid()
    def stalling(*arguments):
        if os.getpid() == parent:
            reached.set()
            threading.Event().wait()
        return honest(*arguments)
    setattr(owner, name, stalling)
    return reached
"""

DURING_LONG_WORK = """
from annservice.core.dense.calibration import calibrator, validity
from annservice.core.segments import storage

validity.MOST_QUERIES = 600
reached = stall(*{"build": (storage.Storage, "build"), "calibration": (calibrator, "calibrate")}[sys.argv[1]])
options = {"guarantee": "calibrated", "delta": 0.1, "graph": False, "seed": 0}
index, db = annservice.Index(8, **options), annservice.connect(":memory:")
points = db.create_collection("c", 8, **options)
threading.Thread(target=lambda: (index.add(rows[:2500]), index.optimize()), daemon=True).start()
assert reached.wait(200)
reached.clear()
points.upsert(range(2500), rows[:2500])
job = points.optimize(wait=False)
assert reached.wait(200)

def work():
    while points.info()["index"]["state"] != "ready":
        time.sleep(0.02)
    assert db.job(job.id).state == "failed"
    for found in index.search(rows[7], 1), points.search(rows[7], 10):
        assert found.promise.guarantee == "calibrated"
    index.add(rows[2500:4000]), points.upsert(range(2500, 4000), rows[2500:4000])
    index.optimize(), points.optimize()
    assert index.search(rows[3000], 1, delta=0).ids[0] == points.search(rows[3000], 1, delta=0).hits[0].id == 3000
    db.close()

in_child(work)
os._exit(0)
"""

BESIDE_WRITES = """
index, db = annservice.Index(8, seed=0), annservice.connect(":memory:")
points = db.create_collection("c", 8, seed=0, audit_share=1)
may_write, turns = threading.Event(), 0
# What the parent writes after a fork can no longer affect that child.
os.register_at_fork(after_in_parent=may_write.clear)

def write():
    global turns
    while may_write.wait():
        turn = turns = turns + 1
        first = 100 * turn % len(rows)
        ids = range(first, first + 100)
        points.upsert(ids, rows[first : first + 100], [{"turn": turn}] * 100)
        points.search(rows[first], filter={"turn": turn})
        index.remove(ids), index.add(rows[first : first + 100], ids)

def work():
    assert points.count() % 100 == len(index) % 100 == 0 and db.check()["ok"]
    index.add([[9] * 8], [10**6]), points.upsert(["new"], [[9] * 8], [{"turn": -1}])
    assert index.search([9] * 8, 1).ids[0] == 10**6
    assert [hit.id for hit in points.search([0] * 8, filter={"turn": -1}).hits] == ["new"]
    index.optimize(), points.optimize()
    db.close()

threading.Thread(target=write, daemon=True).start()
for _ in range(25):
    enough = turns + 12  # For a seal to begin.
    may_write.set()
    while turns < enough:
        time.sleep(0.01)
    in_child(work)
os._exit(0)
"""

AFTER_A_SEARCH = """
def work():
    assert points.search(rows[5], 1).hits[0].id == 5

for _ in range(100):
    with annservice.connect(":memory:") as db:
        points = db.create_collection("c", 8, seed=0)
        points.upsert(range(100), rows[:100])
        work()
        in_child(work)
"""

DURING_A_DROP = """
from annservice.store.open_collection import OpenCollection

db = annservice.connect(":memory:")
db.create_collection("kept", 8), db.create_collection("dropped", 8)
scratch, reached = db.scratch_folder(), stall(OpenCollection, "close")
threading.Thread(target=db.drop_collection, args=["dropped"], daemon=True).start()
assert reached.wait(200)

def work():
    assert db.collections() == ["kept"] and db.create_collection("dropped", 2).count() == 0
    own = db.scratch_folder()
    db.close()
    assert own != scratch and not own.exists()

in_child(work)
scratch.rmdir()
os._exit(0)
"""


def run(program, *arguments):
    ended = subprocess.run(
        [sys.executable, "-c", PRELUDE + program, *arguments], capture_output=True, text=True, check=False
    )
    assert ended.returncode == 0, ended.stderr


@pytest.mark.parametrize("work", ["build", "calibration"])
def test_a_child_redoes_the_long_work_that_the_fork_cut_off(work):
    run(DURING_LONG_WORK, work)


def test_a_child_sees_each_batch_whole():
    run(BESIDE_WRITES)


def test_a_child_finishes_a_drop_and_leaves_its_parents_scratch_folder():
    run(DURING_A_DROP)


def test_a_child_searches_straight_after_its_parent():
    run(AFTER_A_SEARCH)
