"""An embedded database in a program that forks, or whose main thread ends first."""

import signal
import subprocess
import sys

import annservice

FORKS = """
import os, signal, sys, annservice

folder, memory = annservice.connect(sys.argv[1]), annservice.connect(":memory:")
stored, held = (db.create_collection("c", dim=1, seed=0) for db in (folder, memory))
stored.upsert([0], [[0]]), held.upsert([0], [[0]])
for closes in (False, True):
    if os.fork() == 0:
        signal.alarm(30)
        held.upsert([1], [[1]])
        try:
            stored.upsert([9], [[9]])
        except annservice.Conflict as error:
            print(held.count(), "forked" in str(error))
        if closes:
            folder.close()
        sys.exit()
    os.wait()
annservice.connect(sys.argv[1]).close()
stored.upsert([1], [[1]])
print(held.count(), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""

CHILD_CONNECTS = """
import os, signal, sys, annservice

def try_to_connect():
    try:
        annservice.connect(sys.argv[1]).close()
        print("opened", flush=True)
    except annservice.Conflict:
        print("refused", flush=True)

for has_open_catalog in (False, True):
    db = annservice.connect(sys.argv[1])
    if has_open_catalog:
        db.create_collection("c", dim=1, seed=0).upsert([0], [[0]])
    tried, closed = os.pipe(), os.pipe()
    if os.fork() == 0:
        signal.alarm(30)
        try_to_connect()
        os.write(tried[1], b".")
        os.read(closed[0], 1)
        try_to_connect()
        sys.exit()
    os.read(tried[0], 1)
    db.close()
    os.write(closed[1], b".")
    os.wait()
"""

WRITES_LATE = """
import atexit, sys, threading, annservice

db = annservice.connect(sys.argv[1])
points = db.create_collection("c", dim=1, seed=0)
points.upsert([0], [[0]], [{"early": True}])

def write_on():
    threading.main_thread().join()
    points.upsert([1], [[1]])
    points.delete(filter={"early": True})

threading.Thread(target=write_on).start()
atexit.register(lambda: (points.upsert([2], [[2]]), db.close()))
"""


def run(program, folder):
    command = [sys.executable, "-c", program, str(folder)]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, check=False)


def stored_ids(folder):
    with annservice.connect(folder) as db:
        return [point.id for point in db.collection("c").scroll().points]


def test_a_forked_process_leaves_the_folder_to_its_parent(tmp_path):
    ended = run(FORKS, tmp_path)
    assert (ended.returncode, ended.stdout) == (-signal.SIGKILL, "2 True\n2 True\n1\n"), ended.stderr
    assert stored_ids(tmp_path) == [0, 1]


def test_a_forked_process_connects_only_to_a_folder_that_is_free_and_that_it_has_no_part_of(tmp_path):
    ended = run(CHILD_CONNECTS, tmp_path)
    assert (ended.stdout.split(), ended.stderr) == (["refused", "opened", "refused", "refused"], "")
    assert stored_ids(tmp_path) == [0]


def test_threads_and_exit_handlers_write_after_the_main_thread(tmp_path):
    assert run(WRITES_LATE, tmp_path).stderr == ""
    assert stored_ids(tmp_path) == [1, 2]
