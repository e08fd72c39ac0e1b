"""Lets an event loop try a call itself, and learn in time that the call belongs on another thread.

Inside `hurried`, code that is about to wait or to work for long raises `WouldWait` instead. So it must have changed
nothing by then, because the whole call is made again. On any other thread these checks do nothing.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeVar

T = TypeVar("T")

UNLIMITED = 1 << 62
BRIEF = 4 << 20
"""Work is counted in bytes of memory read, of which this takes about 0.4 ms."""
_LONGEST_WAIT = 0.0004


class WouldWait(Exception):
    """A hurried call has met something slow."""


class _Thread(threading.local):
    allowance = UNLIMITED
    deferred: list[Callable[[], object]]


thread = _Thread()


def hurried(call: Callable[[], T], allowance: int = BRIEF) -> T:
    """`allowance` is the most work of any one step."""
    thread.allowance, thread.deferred = allowance, []
    try:
        result = call()
        thread.allowance = UNLIMITED  # From here on it has side effects, and must not be made again.
        for action in thread.deferred:
            action()
        return result
    finally:
        thread.allowance, thread.deferred = UNLIMITED, []


def once_kept(action: Callable[[], object]) -> None:
    """Do it now or, in a hurried call, once that has succeeded. So a call that is made again counts once."""
    if thread.allowance == UNLIMITED:
        action()
    else:
        thread.deferred.append(action)


def afford(work: float = UNLIMITED) -> None:
    """Call this before a step of at most so much work, and with no argument before one that has no bound."""
    if work > thread.allowance:
        raise WouldWait


def soon(lock: "threading.RLock") -> AbstractContextManager[object]:
    """The lock, for a `with` statement. A hurried call waits for it only as long as a step may take."""
    if thread.allowance == UNLIMITED:
        return lock
    if not lock.acquire(timeout=_LONGEST_WAIT):
        raise WouldWait
    return _Releasing(lock)


class _Releasing(NamedTuple):
    lock: "threading.RLock"

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.lock.release()
