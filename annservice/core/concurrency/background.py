"""Background tasks, on threads that all indexes share and that exist only while there is work."""

import atexit
import heapq
import itertools
import logging
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from annservice.core.concurrency.forking import after_fork
from annservice.core.concurrency.threads import Stopped, making_way, raise_if_stopped, stoppable

_log = logging.getLogger("annservice")
_tasks: "weakref.WeakSet[BackgroundTask]" = weakref.WeakSet()
_FIRST_RETRY, _LONGEST_RETRY = 0.5, 30.0


class TaskPool:
    """Runs one kind of task, so that long work of another kind cannot hold it up. A pause takes no thread."""

    def __init__(self, name: str, most_threads: int) -> None:
        self._name, self._most_threads = name, most_threads
        self._order = itertools.count()
        self._start_idle()
        after_fork(self._start_idle)

    def _start_idle(self) -> None:
        self._changed = threading.Condition()
        self._queue: list[tuple[float, int, Callable[[], None]]] = []
        self._threads: set[threading.Thread] = set()
        self._waiting, self._was_refused = 0, False

    def schedule(self, run: Callable[[], None], pause: float) -> None:
        with self._locked():
            heapq.heappush(self._queue, (time.monotonic() + pause, next(self._order), run))
            self._changed.notify()

    def attend(self) -> None:
        """Have a thread wait for the next task. If the system refuses one, the next call tries again."""
        with self._locked():
            if not self._queue or self._waiting:
                return
            self._threads = {thread for thread in self._threads if thread.is_alive()}
            if len(self._threads) >= self._most_threads:
                return
            thread = threading.Thread(target=self._work, name=f"annservice {self._name}", daemon=True)
            self._threads.add(thread)
            try:
                thread.start()
            except RuntimeError as error:
                if not self._was_refused:
                    _log.warning("The system refused a thread, so %s is put off: %s", self._name, error)
                self._was_refused = True
            else:
                self._was_refused = False

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """The collector can halt the lock's owner to close a forgotten database, which waits for its tasks."""
        while not self._changed.acquire(timeout=1):
            raise_if_stopped()
        try:
            yield
        finally:
            self._changed.release()

    def _work(self) -> None:
        while (run := self._next()) is not None:
            run()

    def _next(self) -> Callable[[], None] | None:
        with self._changed:
            while self._queue:
                if (pause := self._queue[0][0] - time.monotonic()) <= 0:
                    run = heapq.heappop(self._queue)[2]
                    self.attend()
                    return run
                self._waiting += 1
                self._changed.wait(pause)
                self._waiting -= 1
            self._threads.discard(threading.current_thread())
            return None


_UPKEEP = TaskPool("upkeep", 4)


class BackgroundTask:
    """Calls `work` after `wake`. It returns the seconds until it wants to run again, or None when done."""

    def __init__(self, label: str, work: Callable[[], float | None], pool: TaskPool = _UPKEEP) -> None:
        self._label, self._work, self._pool = label, work, pool
        self._woken = False
        self._retry = _FIRST_RETRY
        self._stop = threading.Event()
        self._start_idle()
        after_fork(self._start_idle)
        _tasks.add(self)

    def _start_idle(self) -> None:
        self._lock, self._running = threading.Lock(), threading.RLock()
        self._scheduled = False
        # An event has a lock too, which is never needed once it is set.
        if not self._stop.is_set():
            self._stop = threading.Event()

    @property
    def busy(self) -> bool:
        return self._scheduled

    def wake(self) -> None:
        """This does not cut a pause short."""
        with self._lock:
            self._woken = True
            if not (self._scheduled or self._stop.is_set()):
                self._pool.schedule(self._run, 0.0)
                self._scheduled = True
        self._pool.attend()

    def stop(self, wait: bool = True) -> None:
        """Abandon the work in hand at its next task, and take no more. The collector may call it without `wait`."""
        if not self._stop.is_set():
            self._stop.set()
        # The work refers to the task's owner, which could otherwise be freed only by the collector.
        self._work = lambda: None
        if wait:
            with self._running:
                self._scheduled = False

    def _run(self) -> None:
        pause = None
        try:
            with self._running:
                self._woken = False
                pause = None if self._stop.is_set() else self._attempt()
        finally:
            with self._lock:
                self._scheduled = (pause is not None or self._woken) and not self._stop.is_set()
                if self._scheduled:
                    self._pool.schedule(self._run, pause or 0.0)

    def _attempt(self) -> float | None:
        try:
            with stoppable(self._stop), making_way():
                pause = self._work()
        except Stopped:
            return None
        except Exception as error:
            pause, self._retry = self._retry, min(2 * self._retry, _LONGEST_RETRY)
            _log.warning("%s failed, and is tried again in %g s: %r", self._label, pause, error)
        else:
            self._retry = _FIRST_RETRY
        return pause


@atexit.register
def _stop_all() -> None:
    """A kernel that ran on while the interpreter freed its arrays would crash the process."""
    for task in list(_tasks):
        task.stop()
