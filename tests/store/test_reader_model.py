"""Readers in other processes, beside a writer that does all that a writer can.

For a longer run, set READER_STEPS and READER_SEED.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np

import annservice
from tests.store import reader_model
from tests.store.reader_model import ACKNOWLEDGED, READS, STOP, history, take_step

SEED, STEPS = (int(os.environ.get(f"READER_{name}", usual)) for name, usual in [("SEED", 7), ("STEPS", 70)])


def test_no_read_is_stale_torn_or_fails(tmp_path):
    folder, calls = tmp_path / "data", history(SEED, STEPS)[0]
    assert {call for call, *_ in calls} >= {
        "optimize",
        "drop_collection",
        "reopen",
        "drop_field",
        "set_alias",
    }
    shared = np.memmap(tmp_path / "counters", np.int64, "w+", shape=3)
    command = [sys.executable, reader_model.__file__, folder, shared.filename, str(SEED), str(STEPS)]
    with ExitStack() as stack:
        db = stack.enter_context(annservice.connect(folder))
        readers = [
            stack.enter_context(subprocess.Popen([*command, threads], stdout=subprocess.PIPE, text=True))
            for threads in "13"
        ]
        stack.callback(shared.__setitem__, STOP, 1)
        assert [reader.stdout.readline() for reader in readers] == ["ready\n"] * 2
        for call, name, arguments in calls:
            if call == "reopen":
                db.close()
                db = stack.enter_context(annservice.connect(folder))
            else:
                take_step(db, call, name, arguments)
            shared[ACKNOWLEDGED] += 1
            # On a busy machine the writer could otherwise be done before the readers have begun.
            while shared[READS] < 5 * shared[ACKNOWLEDGED] and not shared[STOP]:
                time.sleep(0.001)
        shared[STOP] = 1
        outputs = [reader.communicate()[0] for reader in readers]
        assert [reader.returncode for reader in readers] == [0, 0]
        assert db.check()["ok"]
    kinds = {"search", "filtered", "side", "count", "get", "scroll", "export", "beside a write"}
    assert {kind for output in outputs for kind in json.loads(output)} == kinds
