"""Lets an event loop try a call itself, and learn in time that the call belongs on another thread.

Inside `hurried`, code that is about to wait or to work for long raises `WouldWait` instead. So it must have changed
nothing by then, because the whole call is made again. On any other thread these checks do nothing.
"""

import threading
from collections.abc import Callable
from typing import Protocol, TypeVar

T = TypeVar("T")

UNLIMITED = 1 << 62
BRIEF = 4 << 20
"""The most work of one hurried step. Work is counted in bytes of memory read, of which this takes about 0.4 ms."""


class WouldWait(Exception):
    """A hurried call has met something slow."""


class _Thread(threading.local):
    allowance = UNLIMITED
    deferred: list[Callable[[], object]]


thread = _Thread()


class _Lock(Protocol):
    def acquire(self, blocking: bool = ...) -> bool: ...


def hurried(call: Callable[[], T]) -> T:
    thread.allowance, thread.deferred = BRIEF, []
    try:
        result = call()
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


def afford(work: float = BRIEF + 1) -> None:
    """Call this before a step of at most so much work, and with no argument before one that has no bound."""
    if work > thread.allowance:
        raise WouldWait


def acquire(lock: _Lock) -> None:
    if not lock.acquire(thread.allowance == UNLIMITED):
        raise WouldWait
