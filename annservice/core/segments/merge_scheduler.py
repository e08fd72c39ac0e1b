"""Seals and merges in the background.

These are two tasks, on two pools, so that a build of minutes never holds up the sealing of new rows.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Generic

from annservice.core.concurrency.background import BackgroundTask, TaskPool
from annservice.core.concurrency.forking import after_fork
from annservice.core.segments.merge_policy import SEAL_ROWS, Merge, full_merges, next_merge
from annservice.core.segments.segment import Part, Rows, S
from annservice.core.segments.writer import SegmentWriter

_QUICK_ROWS = 96 * SEAL_ROWS
_LONGEST_TAIL = 16 * SEAL_ROWS
_QUIET_SECONDS = 1.0
_LONGEST_UNSETTLED = 60.0
_POLL_SECONDS = 0.1
_SEALING, _MERGING = TaskPool("sealing", 4), TaskPool("merging", 4)


class IdleWork:
    """What an index does once writes have paused and nothing is left to merge. By default it does nothing."""

    @property
    def busy(self) -> bool:
        return False

    def catch_up(self) -> bool:
        """Do one piece of it. False if there was none."""
        return False

    def swapping(self, preview: Callable[[], Any]) -> AbstractContextManager[dict[str, Any]]:
        """The work that must be committed together with a merge. See `writer.Swapping`."""
        return nullcontext({})

    def stop(self, wait: bool) -> None:
        """End what it does in threads of its own."""


class MergeScheduler(Generic[S]):
    def __init__(self, writer: SegmentWriter[S, Any], idle_work: IdleWork, label: str) -> None:
        self._writer, self._owner, self._idle_work = writer, writer.owner, idle_work
        self._paced = False
        self._quick = BackgroundTask(f"sealing of {label}", self._work_quickly_if_free, _SEALING)
        self._slow = BackgroundTask(f"merging of {label}", self._work_slowly, _MERGING)
        self._start_idle()
        after_fork(self._start_idle)

    def _start_idle(self) -> None:
        # Always taken in this order, and before the owner's lock.
        self._slow_lock, self._quick_lock, self._seal_lock = (threading.Lock() for _ in range(3))
        self._claimed: set[S | Rows] = set()
        self._last_write = self._last_settled = time.monotonic()

    @property
    def busy(self) -> bool:
        return (
            self._tail_rows() >= SEAL_ROWS
            or bool(self._claimed)
            or self._idle_work.busy
            or (self._next_merge(self._most_rows(), settled=True) is not None)
        )

    def note_write(self) -> None:
        self._last_write = time.monotonic()
        if not self._slow.busy:
            self._last_settled = self._last_write
        self.wake()

    def wake(self) -> None:
        if self._tail_rows() >= SEAL_ROWS:
            self._quick.wake()
        if self._owner.snapshot.segments or self._idle_work.busy:
            self._slow.wake()

    def seal(self, least_rows: int = _LONGEST_TAIL) -> None:
        """Seal in this thread until the tail is shorter than `least_rows`."""
        if self._tail_rows() < least_rows:
            return
        with self._writer_waiting(), self._seal_lock:
            self._seal_down_to(least_rows)
        self._quick.wake()
        self._slow.wake()

    def keep_pace(self) -> None:
        """Have a writer that outruns the background do its quick work, so that searches stay fast meanwhile."""
        self._paced = True
        if self._tail_rows() >= 2 * SEAL_ROWS:
            with self._writer_waiting():
                while self._work_quickly() is not None:
                    pass

    def optimize(self) -> None:
        most_rows = self._most_rows()
        with self._slow_lock:
            with self._quick_lock, self._seal_lock:
                self._seal_down_to(min(_LONGEST_TAIL, most_rows))
                # Sealed by itself, so that a long merge needs no lock that writers wait for.
                if self._owner.snapshot.segments:
                    self._seal_down_to(1)
                with self._owner.lock:
                    snapshot = self._owner.snapshot
                    tail = None if snapshot.segments else snapshot.tail
                    merges = full_merges(snapshot, tail, most_rows)
                    claimed = {part.data for merge in merges for part in merge.sources}
                    self._claimed |= claimed
                if tail is not None:
                    self._rebuild_all(merges, claimed)
                    return
            self._rebuild_all(merges, claimed)

    def stop(self, wait: bool) -> None:
        for task in (self._quick, self._slow, self._idle_work):
            task.stop(wait=False)
        for task in (self._quick, self._slow, self._idle_work):
            task.stop(wait)

    def _rebuild_all(self, merges: list[Merge[S]], claimed: set[S | Rows]) -> None:
        try:
            self._writer.storage.run_builds(
                partial(self._writer.rebuild, swapping=self._idle_work.swapping), merges
            )
        finally:
            with self._owner.lock:
                self._claimed -= claimed

    @contextmanager
    def _writer_waiting(self) -> Iterator[None]:
        """While a writer builds, however long that takes, the writes do not count as having paused."""
        self._last_write = math.inf
        try:
            yield
        finally:
            self._last_write = time.monotonic()

    def _tail_rows(self) -> int:
        tail = self._owner.snapshot.tail
        return 0 if tail is None else len(tail.data)

    def _most_rows(self) -> int:
        return self._writer.storage.most_rows(self._owner.snapshot.count)

    def _seal_down_to(self, rows: int) -> None:
        # Only the rows that are there now, or a steady writer would keep this going for ever.
        left = self._tail_rows()
        while left >= rows and (tail := self._owner.snapshot.tail) is not None:
            stretch = tail.leading(self._most_rows())
            self._writer.rebuild(Merge([stretch], deferred=False))
            left -= len(stretch.data)

    def _next_merge(self, most_rows: int, settled: bool, quick: bool = False) -> Merge[S] | None:
        def usable(part: Part[S]) -> bool:
            return part.data not in self._claimed and not (
                quick and (part.has_deferred or len(part.data) > most_rows)
            )

        snapshot = self._owner.snapshot
        return next_merge(snapshot, list(filter(usable, snapshot.segments)), most_rows, settled, self._paced)

    def _merge_once(self, most_rows: int, settled: bool, quick: bool = False) -> bool:
        with self._owner.lock:
            merge = self._next_merge(most_rows, settled, quick)
            if merge is None:
                return False
            claimed = {part.data for part in merge.sources}
            self._claimed |= claimed
        self._rebuild_all([merge], claimed)
        return True

    def _work_quickly_if_free(self) -> float | None:
        """A shared thread does not wait for `optimize`, which can take minutes."""
        return _POLL_SECONDS if self._quick_lock.locked() else self._work_quickly()

    def _work_quickly(self) -> float | None:
        """Seal the tail, and make one small merge."""
        with self._quick_lock:
            with self._seal_lock:
                self._seal_down_to(SEAL_ROWS)
            merged = self._merge_once(min(_QUICK_ROWS, self._most_rows()), settled=False, quick=True)
        self._slow.wake()
        return 0.0 if merged else None

    def _work_slowly(self) -> float | None:
        """Make one merge of any size, or else do some idle work.

        The index counts as `settled` when writes pause, and now and then even if they never do.
        """
        if self._slow_lock.locked():
            return _POLL_SECONDS
        now = time.monotonic()
        quiet = now - self._last_write >= _QUIET_SECONDS
        settled = quiet or now - self._last_settled >= _LONGEST_UNSETTLED
        with self._slow_lock:
            if self._merge_once(self._most_rows(), settled):
                return 0.0
            if not settled or (quiet and self._tail_rows() >= SEAL_ROWS):
                return _POLL_SECONDS
            if self._idle_work.catch_up():
                return 0.0
        self._last_settled = time.monotonic()
        return None if quiet else _POLL_SECONDS
