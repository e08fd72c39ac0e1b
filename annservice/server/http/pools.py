"""Bounded queues, each with its own threads, that keep all waiting and all long work off the event loop."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from annservice.core.errors import Busy

T = TypeVar("T")


class _Task(NamedTuple):
    work: Callable[[], Any]
    collection: str | None
    outcome: asyncio.Future[Any]


class Pool:
    """Runs one kind of work, so that a flood of it delays no other kind. Use it from the event loop only.

    One collection's requests take at most `threads` threads. The pool has over twice as many, so that two
    collections whose requests all wait still leave some to the others, which take turns.

    `run_in_executor` would do, but its chained futures and locks cost a good part of a fast search.
    """

    def __init__(self, name: str, threads: int, max_queue: int) -> None:
        self.name = name
        self.depth = 0
        self.capacity = threads + max_queue
        self._share = threads
        self._lock = threading.Lock()
        self._ready: SimpleQueue[_Task | None] = SimpleQueue()
        self._let_in: dict[str | None, int] = {}
        """How many of each collection's tasks run or are in `_ready`."""
        self._held_back: dict[str | None, deque[_Task]] = {}
        self._threads: list[threading.Thread] = []
        self._add_thread()

    def check_room(self, requests: int = 1) -> None:
        if self.depth + requests > self.capacity:
            raise Busy(f"The {self.name} queue is full, with {self.depth} requests. Try again shortly.")

    async def run(self, work: Callable[[], T], collection: str | None = None, requests: int = 1) -> T:
        """The work may answer several `requests`, and then takes as many places in the queue."""
        self.check_room(requests)
        outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._submit(_Task(work, collection, outcome))
        self.depth += requests
        try:
            return await outcome
        finally:
            self.depth -= requests
            del outcome  # A failure's traceback would hold it, and through it the request, in a cycle.

    def close(self) -> None:
        """Finish what runs, and end the threads."""
        for _ in self._threads:
            self._ready.put(None)
        for thread in self._threads:
            thread.join()

    def _submit(self, task: _Task) -> None:
        with self._lock:
            if (let_in := self._let_in.get(task.collection, 0)) == self._share:
                self._held_back.setdefault(task.collection, deque()).append(task)
                return
            self._let_in[task.collection] = let_in + 1
            wanted = min(sum(self._let_in.values()), 2 * self._share + 2)
        self._ready.put(task)
        if wanted > len(self._threads):
            with suppress(RuntimeError):  # The system has no thread to give, so those that exist take turns.
                self._add_thread()

    def _add_thread(self) -> None:
        thread = threading.Thread(target=self._work, name=self.name, daemon=True)
        thread.start()
        self._threads.append(thread)

    def _work(self) -> None:
        while (task := self._ready.get()) is not None:
            _perform(task.work, task.outcome)
            self._let_next_in(task.collection)
            del task  # An idle thread must not keep a large body alive.

    def _let_next_in(self, collection: str | None) -> None:
        with self._lock:
            if waiting := self._held_back.get(collection):
                self._ready.put(waiting.popleft())
            elif self._let_in[collection] > 1:
                self._let_in[collection] -= 1
            else:
                del self._let_in[collection]
                self._held_back.pop(collection, None)


def _perform(work: Callable[[], Any], outcome: asyncio.Future[Any]) -> None:
    if outcome.cancelled():
        return
    result, failure = None, None
    try:
        result = work()
    except BaseException as error:
        # A future takes no StopIteration, and an extension's panic must end neither thread nor loop.
        is_ordinary = isinstance(error, Exception) and not isinstance(error, StopIteration)
        failure = error if is_ordinary else RuntimeError(repr(error))
    with suppress(RuntimeError):  # The loop has closed: the shutdown timeout passed.
        outcome.get_loop().call_soon_threadsafe(_settle, outcome, result, failure)
    del outcome, failure


def _settle(outcome: asyncio.Future[Any], result: Any, failure: BaseException | None) -> None:
    if outcome.cancelled():
        return
    if failure is None:
        outcome.set_result(result)
    else:
        outcome.set_exception(failure)
