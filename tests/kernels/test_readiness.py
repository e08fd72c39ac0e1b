"""With an empty cache everything answers at once on NumPy, and changes to the kernels when they are compiled."""

import os
import random
import subprocess
import sys
import threading
from contextlib import contextmanager
from functools import partial

import httpx
import numpy as np
import psutil
import pytest

import annservice
from annservice.core.concurrency import hurry
from annservice.kernels import readiness, warm_up
from annservice.kernels.llvm import jit
from tests.core.support import eventually
from tests.kernels.cold import cold_cache, entries, fill
from tests.servers import running_server
from tests.store.filter_oracle import matches, random_filter, random_payload

POINTS = np.random.default_rng(0).normal(size=(3000, 16)).astype(np.float32)
PAYLOADS = [{"n": n % 7, "text": f"word{n % 11} word{n % 13}"} for n in range(len(POINTS))]
NOTICE = "compiling its kernels in the background"


@contextmanager
def on_numpy():
    """As if the compiler were at work. A call of any kernel fails."""
    assert readiness.is_ready()
    with pytest.MonkeyPatch.context() as patch:
        # These are undone last, since background work may be waiting to call a kernel.
        patch.setattr(readiness._readiness, "_has_begun", True)
        patch.setattr(readiness._readiness, "_is_ready", False)
        for each in entries():
            patch.setattr(sys.modules[each.__module__], each.__name__, None)
        patch.setattr("annservice.store.payload.selection.select", None)
        patch.setattr("annservice.kernels.dense.searcher.compiled_run", None)
        yield


def test_warm_up_leaves_no_kernel_out_and_a_warm_cache_is_used_from_the_first_call():
    warm_up()
    assert [each.__name__ for each in entries() if not each.signatures] == []
    assert jit.are_cached() and readiness._Readiness().is_ready()


def ask(points):
    """The exact answers to a search of each kind."""
    query, exact = POINTS[3] + 0.1, {"k": 5, "delta": 0}
    answers = [
        points.search(query, **exact),
        points.search(query, filter={"n": {"$in": [1, 2]}}, **exact),
        points.search("word3 word5", field="text", filter={"n": {"$ne": 3}}),
    ]
    return [[hit.id for hit in answer.hits] for answer in answers], points.facets("n")


@pytest.mark.parametrize(
    "settings",
    [{}, {"on_disk": True}, {"projection": {"kind": "fjlt", "dim": 8}}, {"dtype": "float16"}],
    ids=lambda settings: next(iter(settings), "plain"),
)
def test_what_numpy_built_and_planned_gives_the_same_answers_on_the_kernels(tmp_path, settings):
    with annservice.connect(tmp_path) as db:
        with on_numpy():
            points = db.create_collection("points", 16, fields={"text": {"type": "text"}}, seed=0, **settings)
            points.upsert(range(300), POINTS[:300], PAYLOADS[:300])
            points.optimize()
            points.upsert(range(290, 320), POINTS[290:320], PAYLOADS[290:320])
            before = ask(points)
            assert points.audit(POINTS[-5:]).broken == 0
        assert ask(points) == before and all(before[0])
        assert points.audit(POINTS[-50:]).broken == 0 and db.check()["ok"]


@pytest.mark.parametrize("seed", range(3))
def test_filters_on_numpy_agree_with_plain_python(seed):
    rng = random.Random(seed)
    payloads = {id: random_payload(rng) for id in range(90)}
    with on_numpy(), annservice.connect(":memory:") as db:
        points = db.create_collection("points", 16, ladder=False)
        points.upsert(range(70), POINTS[:70], [payloads[id] for id in range(70)])
        points.optimize()
        points.upsert(range(70, 90), POINTS[70:90], [payloads[id] for id in range(70, 90)])
        for id in rng.sample(range(90), 40):
            filter = random_filter(rng)
            found = points.search(POINTS[0], 90, filter=filter, delta=0).hits
            assert {hit.id for hit in found} == {id for id in payloads if matches(filter, payloads[id], id)}
            if rng.random() < 0.3:
                points.delete([id])
                del payloads[id]
            else:
                payloads[id] = random_payload(rng)
                points.set_payload([id], payloads[id], replace=True)


def test_a_calibrated_search_is_proven_until_the_kernels_can_calibrate_and_closing_does_not_wait():
    settings = {"guarantee": "calibrated", "delta": 0.5, "recall": 0.9, "ladder": False, "graph": False}
    with on_numpy():
        index = annservice.Index(16, **settings)
        index.add(POINTS)
        assert index.search(POINTS[0]).promise.guarantee == "proven"
        (optimizing := threading.Thread(target=index.optimize, daemon=True)).start()
        with annservice.connect(":memory:") as db:
            points = db.create_collection("points", 16, **settings)
            points.upsert(range(len(POINTS)), POINTS)
            assert points.search(POINTS[0]).promise.guarantee == "proven"
            optimizing.join(1)
        assert optimizing.is_alive()
    optimizing.join()
    assert index.search(POINTS[0]).promise.guarantee == "calibrated"


def test_the_kernels_search_the_rows_that_numpy_selected(monkeypatch):
    with annservice.connect(":memory:") as db:
        points = db.create_collection("points", 16, fields={"text": {"type": "text"}})
        points.upsert(range(1200), POINTS[:1200], PAYLOADS[:1200])
        points.optimize()
        points.upsert(range(1190, 1210), POINTS[1190:1210], PAYLOADS[1190:1210])
        compiled = ask(points)
        monkeypatch.setattr("annservice.store.payload.selection.is_ready", lambda: False)
        assert ask(points) == compiled


def test_numpy_never_runs_on_a_hurried_thread():
    with on_numpy(), annservice.connect(":memory:") as db:
        points = db.create_collection("points", 16, fields={"text": {"type": "text"}})
        points.upsert(range(9), POINTS[:9], PAYLOADS[:9])
        for call in (
            partial(points.search, POINTS[0]),
            partial(points.search, "word1", field="text"),
            partial(points.count, {"n": 1}),
        ):
            call()
            with pytest.raises(hurry.WouldWait):
                hurry.hurried(call)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_server_answers_before_the_kernels_are_compiled_and_then_uses_them(tmp_path, workers):
    def said(words):
        return sum(words in event["message"] for event in server.events())

    def gauge():
        return httpx.get(f"{server.url}/metrics").text.split("\nannservice_kernels_ready ")[1][0]

    with (
        cold_cache(tmp_path / "cache") as env,
        running_server(tmp_path / "data", "--workers", str(workers), env=env) as server,
        annservice.connect(server.url) as db,
    ):
        assert httpx.get(f"{server.url}/readyz").status_code == 200
        points = db.create_collection("points", 16, fields={"text": {"type": "text"}})
        points.upsert(range(len(POINTS)), POINTS, PAYLOADS)
        before = ask(points)
        assert (said(NOTICE), gauge()) == (workers, "0")
        assert not list((tmp_path / "cache").rglob("*.nbc"))
        fill(tmp_path / "cache")
        eventually(lambda: said("in use from now on") == workers)
        assert (ask(points), gauge()) == (before, "1")
    assert server.process.returncode == 0


def test_short_scripts_leave_one_compiler_behind_and_do_not_wait_for_it(tmp_path):
    script = "import annservice; i = annservice.Index(1); i.add([[1], [5]]); print(i.search([4], 1).ids)"
    env = os.environ | {"ANNSERVICE_CACHE_DIR": str(tmp_path)}

    def compilers():
        return [each for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == str(tmp_path)]

    try:
        for _ in range(2):
            run = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
            assert (run.returncode, run.stdout) == (0, "[1]\n") and NOTICE in run.stderr
            [compiler] = compilers()
            compiler.suspend()
            assert os.getsid(compiler.pid) == compiler.pid
    finally:
        for each in compilers():
            each.kill()


@pytest.fixture
def cold(tmp_path, monkeypatch):
    """A process's readiness, with an empty cache and a loader that does nothing."""
    monkeypatch.setattr(readiness, "are_cached", lambda: False)
    monkeypatch.setattr(readiness, "cache_folder", lambda version: tmp_path)
    monkeypatch.setattr(readiness, "_PROGRAM", "pass")
    state = readiness._Readiness()
    state.loader(lambda: None)
    return state


def test_the_work_of_a_killed_compiler_is_done_by_a_thread(cold, monkeypatch, caplog):
    monkeypatch.setattr(readiness, "_PROGRAM", "import os; os.kill(os.getpid(), 9)")
    eventually(cold.is_ready)
    assert "ended with status -9" in caplog.text


def test_without_a_cache_a_thread_compiles(cold, monkeypatch, caplog):
    monkeypatch.setattr(readiness, "cache_folder", lambda version: None)
    eventually(cold.is_ready)
    assert "Set ANNSERVICE_CACHE_DIR" in caplog.text


def test_kernels_that_cannot_be_compiled_leave_numpy_in_use(cold, caplog):
    cold.loader(lambda: 1 / 0)
    cold.prepare()
    eventually(lambda: "goes on with NumPy" in caplog.text)
    assert not cold.is_ready() and not cold.is_compiling()


def test_the_compiler_of_another_process_is_replaced_if_it_dies(cold, tmp_path, monkeypatch):
    monkeypatch.setattr(readiness, "cache_folder", lambda version: tmp_path / "cache")
    monkeypatch.setattr(readiness, "_PROGRAM", "open('ran', 'w')")
    with cold_cache(tmp_path / "cache"):
        assert not cold.is_ready()
    eventually(cold.is_ready)
    assert (tmp_path / "cache/ran").exists()


def test_a_forked_child_comes_to_the_kernels_too(cold):
    parent, go_on = os.getpid(), threading.Event()
    cold.loader(lambda: os.getpid() == parent and go_on.wait())
    assert not cold.is_ready()
    if not (child := os.fork()):
        try:
            eventually(cold.is_ready)
        finally:
            os._exit(not cold.is_ready())
    go_on.set()
    assert os.waitpid(child, 0)[1] == 0
