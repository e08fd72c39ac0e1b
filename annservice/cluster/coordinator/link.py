"""The line to one worker. It lives on the cluster's event loop."""

import asyncio
import logging
import pickle
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from annservice.cluster.messages import Lost, SegmentKey, WorkerReport, packed
from annservice.cluster.worker.server import Question
from annservice.core.errors import Error

Send = Callable[..., Awaitable[bytes | None]]
_Asked = tuple[Question, asyncio.Future[Any]]

_REPORT_SECONDS = 1.0
_REJOIN_SECONDS = 1.0
_MOST_TOGETHER = 64
_log = logging.getLogger("annservice.cluster")


class Link:
    """A worker is `starting` until it has loaded its kernels or their twins, then `ready`, or `failed` for a `problem`.

    `join` installs its server or says why not. `on_change` is called when its state or its report changes.
    A worker that is silent for `patience` seconds counts as lost, long before Dask gives up on it.
    """

    def __init__(
        self,
        address: str,
        threads: int,
        send: Send,
        join: Callable[[], Awaitable[str | None]],
        on_change: Callable[[], None],
        patience: float,
    ) -> None:
        self.address, self.threads = address, threads
        self.state, self.problem = "starting", ""
        self.loaded: frozenset[SegmentKey] = frozenset()
        self.faults: dict[SegmentKey, Error] = {}
        self.masks_sent: set[tuple[SegmentKey, bytes]] = set()
        self.backlog = 0
        self._send, self._join, self._on_change, self._patience = send, join, on_change, patience
        self._wanted: frozenset[SegmentKey] = frozenset()
        self._wants_changed = asyncio.Event()
        self._outbox: list[_Asked] = []
        self._couriers: set[asyncio.Task[None] | None] = set()
        self._calls: set[asyncio.Task[None]] = set()
        self._unanswered: set[asyncio.Future[Any]] = set()
        self._life = asyncio.create_task(self._live())

    def want(self, keys: frozenset[SegmentKey]) -> None:
        if keys != self._wanted:
            self._wanted, self.loaded = keys, self.loaded & keys
            self._wants_changed.set()

    async def ask(self, question: Question, is_small: bool) -> Any:
        """Small questions that arrive while the worker's threads are busy travel together."""
        if self.state != "ready":
            raise Lost
        answer = asyncio.get_running_loop().create_future()
        self._unanswered.add(answer)
        if not is_small:
            self._start(self._deliver([(question, answer)]))
        else:
            self._outbox.append((question, answer))
            if len(self._couriers) <= self.threads:
                self._couriers.add(self._start(self._empty_outbox()))
        try:
            outcome = await answer
        finally:
            self._unanswered.discard(answer)
        if isinstance(outcome, Exception):
            raise _anew(outcome)
        return outcome

    def drop(self) -> None:
        self._life.cancel()
        self._give_up("It left the cluster.")

    async def leave(self) -> None:
        """Let the worker close its segments now. Otherwise it does when it has heard nothing for a while."""
        was_ready = self.state == "ready"
        self.drop()
        if was_ready:
            with suppress(OSError):
                await asyncio.wait_for(self._send(), _REPORT_SECONDS)

    async def _live(self) -> None:
        while True:
            try:
                problem = await asyncio.wait_for(self._join(), 3 * self._patience)
                while problem is None:
                    await self._poll()
            except Exception as error:
                problem = _explained(error)
            self._fail(problem)
            await asyncio.sleep(_REJOIN_SECONDS)

    async def _poll(self) -> None:
        self._wants_changed.clear()
        report: WorkerReport = await asyncio.wait_for(
            self._call(keep=packed(sorted(self._wanted))), self._patience
        )
        news = "ready" if report.is_warm else "starting", report.loaded & self._wanted, report.faults
        changed = news[:2] != (self.state, self.loaded) or report.faults.keys() != self.faults.keys()
        if report.is_warm and self.state != "ready":
            _log.info("Worker %s is ready.", self.address)
        for key in report.faults.keys() - self.faults.keys():
            _log.error("Worker %s cannot open %s. %s", self.address, key.path, report.faults[key])
        (self.state, self.loaded, self.faults), self.problem = news, ""
        if changed:
            self._on_change()
        if report.is_warm and self._wanted <= self.loaded | self.faults.keys():
            with suppress(TimeoutError):
                async with asyncio.timeout(_REPORT_SECONDS):
                    await self._wants_changed.wait()

    async def _call(self, **message: bytes) -> Any:
        # Dask answers None to an operation that it does not know, as a restarted worker does not.
        if (reply := await self._send(**message)) is None:
            raise ConnectionResetError("it has restarted")
        return pickle.loads(reply)

    def _start(self, call: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(call)
        self._calls.add(task)
        task.add_done_callback(self._calls.discard)
        return task

    async def _empty_outbox(self) -> None:
        while self._outbox:
            together, self._outbox = self._outbox[:_MOST_TOGETHER], self._outbox[_MOST_TOGETHER:]
            await self._deliver(together)
        self._couriers.discard(asyncio.current_task())

    async def _deliver(self, asked: list[_Asked]) -> None:
        try:
            outcomes = await self._call(ask=packed([question for question, _ in asked]))
        except Exception as error:
            self._fail(_explained(error))
            return
        for (_, answer), outcome in zip(asked, outcomes, strict=True):
            if not answer.done():
                answer.set_result(outcome)

    def _fail(self, problem: str) -> None:
        if self.state != "failed":
            _log.warning("Worker %s is not used. %s", self.address, problem)
        self._give_up(problem)
        self._on_change()

    def _give_up(self, problem: str) -> None:
        self.state, self.problem = "failed", problem
        self.loaded, self.faults, self._outbox = frozenset(), {}, []
        self.masks_sent.clear()
        self._couriers.clear()
        for call in self._calls:
            call.cancel()
        for answer in self._unanswered:
            if not answer.done():
                answer.set_result(Lost())


def _anew(error: Exception) -> Exception:
    """A copy to raise. The original is a local of the frame, and would tie it and its segments in a cycle."""
    return type(error)(*error.args)


def _explained(error: Exception) -> str:
    if isinstance(error, ImportError):
        return f"It lacks annservice or a dependency: {error}."
    return "It does not answer." if isinstance(error, TimeoutError) else f"It cannot be reached: {error}."
