"""Running independent tasks on all cores, making way for searches, and stopping long work part-way."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import Context, ContextVar
from functools import partial
from typing import TypeVar

from annservice.core.concurrency.cores import core_count
from annservice.core.concurrency.forking import after_fork

T = TypeVar("T")

_limit: ContextVar[int | None] = ContextVar("limit", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
_makes_way: ContextVar[bool] = ContextVar("makes_way", default=False)
_LULL_SECONDS = 0.05


class _Searches:
    """Every search in the process sets `seen`, which costs it less than reading the clock would."""

    def __init__(self) -> None:
        self.seen, self._last = False, -math.inf

    def are_running(self) -> bool:
        if self.seen:
            self.seen, self._last = False, time.monotonic()
        return time.monotonic() - self._last < _LULL_SECONDS


searches = _Searches()


class Stopped(Exception):
    """Work under `stoppable` was told to stop."""


def usable_threads(asked: int | None = None) -> int:
    return asked or _limit.get() or core_count()


@contextmanager
def _set_meanwhile(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def limited_threads(threads: int) -> AbstractContextManager[None]:
    """Let the work of this thread use at most `threads`, where it would use all cores."""
    return _set_meanwhile(_limit, threads)


def making_way() -> AbstractContextManager[None]:
    """Let the work of this thread keep to half of its cores whenever searches are running."""
    return _set_meanwhile(_makes_way, True)


def stoppable(stop: threading.Event) -> AbstractContextManager[None]:
    """Make `run_all` in this thread raise `Stopped` between tasks once `stop` is set."""
    return _set_meanwhile(_stop, stop)


def raise_if_stopped() -> None:
    """For work that waits, and so has no tasks to be stopped between."""
    if (stop := _stop.get()) is not None and stop.is_set():
        raise Stopped


class _Helpers:
    """Threads for work that the caller can also do itself."""

    def __init__(self, name: str, count: Callable[[], int]) -> None:
        self._name, self._count = name, count
        self._start_idle()
        after_fork(self._start_idle)

    def _start_idle(self) -> None:
        self._pool: ThreadPoolExecutor | None = None

    def offer(self, work: Callable[[], T]) -> Future[T]:
        """Cancelled if the system refuses a thread, or the interpreter is shutting down."""
        outcome: Future[T] = Future()
        pool = self._pool = self._pool or ThreadPoolExecutor(self._count(), self._name)
        try:
            pool.submit(_settle, outcome, work)
        except RuntimeError:
            # The pool keeps the work in its queue even so, and one of its threads may already have begun it.
            outcome.cancel()
            self._start_idle()
        return outcome


def _settle(outcome: Future[T], work: Callable[[], T]) -> None:
    if outcome.set_running_or_notify_cancel():
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)


_helpers = _Helpers("annservice", lambda: 2 * core_count())
_deputy = _Helpers("annservice-writer", lambda: 1)


def uninterrupted(work: Callable[[], T]) -> T:
    """Call `work` where nothing stops it part-way. Only the main thread gets Ctrl-C, so only it hands over."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and not (outcome := _deputy.offer(work)).cancelled():
        return outcome.result()
    return Context().run(work)


def run_all(work: Callable[[T], object], tasks: Iterable[T], threads: int | None = None) -> None:
    """Call `work` on every task. The caller works too, so a pool busy with a build never delays a search."""
    pending = list(tasks)[::-1]
    stop, usable = _stop.get(), usable_threads(threads)
    steady = usable // 2 if _makes_way.get() else usable
    drained = threading.Event()

    def drain(pauses: bool = False) -> None:
        try:
            while True:
                while pauses and pending and searches.are_running():
                    drained.wait(_LULL_SECONDS)
                if stop is not None and stop.is_set():
                    raise Stopped
                try:
                    task = pending.pop()
                except IndexError:
                    return
                work(task)
        finally:
            pending.clear()
            drained.set()

    numbers = range(1, min(usable, len(pending)))
    helpers = [_helpers.offer(partial(drain, pauses=number >= steady)) for number in numbers]
    try:
        drain()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
