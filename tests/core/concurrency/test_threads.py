"""How builds share the cores: with BLAS, and with searches. And how tasks share threads, or do without."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import annservice
from annservice.core.concurrency import threads
from annservice.core.concurrency.background import BackgroundTask, TaskPool
from tests.core.support import eventually, refuse_thread


@pytest.mark.skipif(
    not any(library.get("threading_layer") == "pthreads" for library in threadpool_info()),
    reason="This NumPy's BLAS has no pool that the process shares.",
)
def test_blas_is_limited_and_restored_whichever_threads_build():
    script = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from annservice.kernels.blas import serial_blas

def counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

threadpool_limits(3)
one, other = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
first, second = serial_blas(), serial_blas()
one.submit(first.__enter__).result()
assert counts() == {1}
other.submit(second.__enter__).result()
one.submit(first.__exit__, None, None, None).result()
assert counts() == {1}
other.submit(second.__exit__, None, None, None).result()
assert counts() == {3}
threadpool_limits(2)
assert counts() == {2}
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("searching", "expected"), [(False, 2), (True, 1)])
def test_background_work_leaves_half_the_cores_to_searches(searching, expected, monkeypatch):
    monkeypatch.setattr(threads.searches, "are_running", lambda: searching)
    workers, both = set(), threading.Barrier(2)

    def task(number):
        workers.add(threading.get_ident())
        if number < 2 and not searching:
            both.wait(30)
        threading.Event().wait(0.005)

    background = BackgroundTask("a test", lambda: threads.run_all(task, range(20), threads=2))
    background.wake()
    eventually(lambda: not background.busy)
    assert len(workers) == expected


def test_every_kind_of_search_is_noticed(monkeypatch):
    # Unrelated background work would clear the mark.
    monkeypatch.setattr(threads.searches, "are_running", lambda: False)
    index, query = annservice.Index(2), np.zeros(2, np.float32)
    index.add([[0, 1]])
    # The second single query takes the short cut.
    for queries in (query, query, query[None]):
        threads.searches.seen = False
        index.search(queries)
        assert threads.searches.seen


def test_searches_count_as_running_until_a_lull():
    searches = threads._Searches()
    assert not searches.are_running()
    searches.seen = True
    assert searches.are_running()
    eventually(lambda: not searches.are_running())


def test_tasks_share_a_few_threads_that_end_with_the_work():
    pool, ran, together = TaskPool("sharing", 3), [], threading.Barrier(3)

    def work():
        ran.append(threading.current_thread())
        if len(ran) <= 3:
            together.wait(30)

    tasks = [BackgroundTask("a test", work, pool) for _ in range(200)]
    for task in tasks:
        task.wake()
        assert len(pool._threads) <= 3
    eventually(lambda: len(ran) == 200 and not any(thread.is_alive() for thread in ran))
    assert not together.broken


def test_a_pause_holds_up_neither_another_task_nor_a_stop():
    pool, ran = TaskPool("pausing", 1), []
    pausing = BackgroundTask("a test", lambda: ran.append("pausing") or 1000.0, pool)
    other = BackgroundTask("a test", lambda: ran.append("other"), pool)
    pausing.wake()
    eventually(lambda: ran)
    pausing.wake(), other.wake()
    eventually(lambda: not other.busy)
    pausing.stop()
    assert ran == ["pausing", "other"] and not pausing.busy


def test_a_task_that_was_refused_a_thread_runs_after_the_next_wake(monkeypatch, caplog):
    ran = []
    task = BackgroundTask("a test", lambda: ran.append(1), TaskPool("testing", 1))
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse_thread)
        task.wake(), task.wake()
    assert caplog.text.count("refused a thread, so testing is put off") == 1 and not ran
    task.wake()
    eventually(lambda: not task.busy)
    assert ran == [1]


def test_work_that_was_refused_a_thread_is_done_once_and_waited_for(monkeypatch):
    helpers, release, done = threads._Helpers("testing", lambda: 2), threading.Event(), []
    first = helpers.offer(lambda: release.wait(30))
    monkeypatch.setattr(threads, "_helpers", helpers)
    monkeypatch.setattr(threading.Thread, "start", refuse_thread)

    def task(number):
        # This frees the pool's one thread, which then finds the refused helper in its queue.
        release.set()
        threading.Event().wait(0.02 if threading.current_thread() is threading.main_thread() else 1)
        done.append(number)

    threads.run_all(task, range(4), threads=2)
    assert sorted(done) == [0, 1, 2, 3] and first.result()
