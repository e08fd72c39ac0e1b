"""The turns that writes to a collection take. It has no thread of its own: the caller whose turn it is commits.

Writes that arrive during a sync share the next one.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from annservice.core.concurrency.forking import after_fork
from annservice.core.concurrency.threads import uninterrupted
from annservice.core.errors import Unavailable
from annservice.store.write.change import Change

T = TypeVar("T")
Write = Callable[[Change], Any]


class Writer:
    """Ctrl-C cannot fall between a commit and its showing in memory."""

    def __init__(self, commit: Callable[[Sequence[Write]], list[Any]], keep_up: Callable[[], None]) -> None:
        """`commit` makes writes as one transaction. They wait for `keep_up` first."""
        self._commit = commit
        self._keep_up = keep_up
        self._closed = False
        self._start_idle()
        after_fork(self._start_idle)

    def _start_idle(self) -> None:
        self._waiting: deque[tuple[Write, Future[Any]]] = deque()
        self._changed = threading.Condition()
        self._accepted = 0
        self._is_taken = False

    def write(self, write: Callable[[Change], T]) -> T:
        """Returns once the write is durable and visible."""
        outcome: Future[T] = Future()
        uninterrupted(lambda: self._in_turn(self._write_waiting, (write, outcome)))
        return outcome.result()

    def alone(self, work: Callable[[], T]) -> T:
        """Run `work` between other writes."""
        return uninterrupted(lambda: self._in_turn(work))

    def close(self) -> None:
        """Finish the writes that were accepted."""
        with self._changed:
            self._closed = True
            self._changed.wait_for(lambda: not self._accepted)

    def _in_turn(self, work: Callable[[], Any], write: tuple[Write, Future[Any]] | None = None) -> Any:
        """With a `write`, the turn is not needed if another caller commits that meanwhile."""
        with self._changed:
            if self._closed:
                raise Unavailable("The collection is being closed, so nothing was written.")
            self._accepted += 1
            if write:
                self._waiting.append(write)
            self._changed.wait_for(lambda: not self._is_taken or (write and write[1].done()))
            if has_turn := not (write and write[1].done()):
                self._is_taken = True
        try:
            return work() if has_turn else None
        finally:
            with self._changed:
                self._accepted -= 1
                self._is_taken &= not has_turn
                self._changed.notify_all()

    def _write_waiting(self) -> None:
        # The background seals too, and reports the failures.
        with suppress(Exception):
            self._keep_up()
        self._write_together([self._waiting.popleft() for _ in range(len(self._waiting))])

    def _write_together(self, group: list[tuple[Write, Future[Any]]]) -> None:
        try:
            results = self._commit([write for write, _ in group])
        except BaseException as error:
            if len(group) == 1:
                group[0][1].set_exception(error)
                return
            # One refused write must not take the others with it.
            for entry in group:
                self._write_together([entry])
        else:
            for (_, outcome), result in zip(group, results, strict=True):
                outcome.set_result(result)
