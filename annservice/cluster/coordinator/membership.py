"""The workers, the segments, and who holds what. Only the cluster's event loop changes it."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from annservice.cluster.coordinator.link import Link
from annservice.cluster.coordinator.placement import Load, place
from annservice.cluster.messages import Lost, SegmentKey
from annservice.core.errors import Corrupt, Unavailable

T = TypeVar("T")
_RETRY_SECONDS = 0.05


class Membership:
    """Other threads may read it: its dicts are replaced, never changed. They may add to `on_growth`."""

    def __init__(self, scheduler: str, copies: int, timeout: float) -> None:
        self.copies, self.timeout = copies, timeout
        self.links: dict[str, Link] = {}
        self.most_workers = 0
        self.on_growth: dict[object, Callable[[], None]] = {}
        self.scheduler_problem: str | None = f"The scheduler at {scheduler} has not answered."
        self._segments: dict[SegmentKey, Load] = {}
        self._placed: dict[SegmentKey, list[str]] = {}
        self._serving: dict[SegmentKey, list[Link]] = {}
        self._empty_since: float | None = time.monotonic()
        self._changed = asyncio.Event()

    def ready(self) -> list[Link]:
        return [link for link in self.links.values() if link.state == "ready"]

    def workers_of(self, key: SegmentKey) -> list[Link]:
        return self._serving.get(key, [])

    def damage(self, key: SegmentKey) -> str | None:
        faults = (link.faults.get(key) for link in self.links.values())
        return next((str(fault) for fault in faults if isinstance(fault, Corrupt)), None)

    def set_workers(self, threads: Mapping[str, int], connect: Callable[[str, int], Link]) -> None:
        if threads.keys() != self.links.keys():
            for address in self.links.keys() - threads.keys():
                self.links[address].drop()
            self.links = {at: self.links.get(at) or connect(at, threads[at]) for at in sorted(threads)}
            self.arrange()

    def set_segments(self, changes: Mapping[SegmentKey, Load | None]) -> None:
        """None forgets a segment."""
        self._segments = {key: load for key, load in {**self._segments, **changes}.items() if load}
        self.arrange()

    def arrange(self) -> None:
        """Place the segments. One that moves stays with its old worker until the new ones have opened it."""
        ready = {link.address: link for link in self.ready()}
        self._placed = place(self._segments, ready, self.copies, self._placed)
        wanted: dict[str, set[SegmentKey]] = {address: set() for address in self.links}
        serving = {}
        for key, placed in self._placed.items():
            serving[key] = [ready[address] for address in placed if key in ready[address].loaded]
            if len(serving[key]) < len(placed):
                serving[key] = [link for link in ready.values() if key in link.loaded]
            for address in (*placed, *(link.address for link in serving[key])):
                wanted[address].add(key)
        self._serving = serving
        for address, link in self.links.items():
            link.want(frozenset(wanted[address]))
        usable = sum(link.state != "failed" for link in self.links.values())
        if usable > self.most_workers:
            self.most_workers = usable
            for notify in self.on_growth.copy().values():
                notify()
        self._empty_since = None if usable else self._empty_since or time.monotonic()
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for as long as there are workers, and for the time-out beyond that."""
        while not condition():
            if self._empty_since is not None and time.monotonic() - self._empty_since > self.timeout:
                raise self.unavailable()
            with suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_SECONDS):
                    await self._changed.wait()

    async def until_loaded(self, keys: Sequence[SegmentKey]) -> None:
        await self.until(lambda: all(map(self._is_loaded, keys)))

    async def ask_workers(
        self, sizes: Mapping[SegmentKey, int], ask: Callable[[Link, list[SegmentKey]], Awaitable[T]]
    ) -> list[tuple[list[SegmentKey], T]]:
        """Ask about every segment exactly once, each of its least busy worker. Nothing partial is returned."""
        await self.until_loaded(list(sizes))
        shares: dict[Link, list[SegmentKey]] = {}
        for key, size in sizes.items():
            link = min(self._serving[key], key=lambda link: link.backlog)
            link.backlog += size
            shares.setdefault(link, []).append(key)

        async def ask_one(link: Link, keys: list[SegmentKey]) -> list[tuple[list[SegmentKey], T]]:
            with suppress(Lost):
                return [(keys, await ask(link, keys))]
            await asyncio.sleep(_RETRY_SECONDS)
            return await self.ask_workers({key: sizes[key] for key in keys}, ask)

        try:
            answers = await all_of([ask_one(*share) for share in shares.items()])
        finally:
            for link, keys in shares.items():
                link.backlog -= sum(sizes[key] for key in keys)
        return [answer for some in answers for answer in some]

    def unavailable(self) -> Unavailable:
        links = self.links.values()
        causes = [self.scheduler_problem] if self.scheduler_problem else []
        if self.ready():
            causes += [str(fault) for link in links for fault in link.faults.values()]
            causes.append("The workers are overloaded, or still opening segments.")
        else:
            causes += [f"Worker {link.address} is not used. {link.problem}" for link in links if link.problem]
            causes.append("The workers are starting." if links else "No worker has joined.")
        return Unavailable(f"The cluster cannot answer. {causes[0]} Try again shortly.")

    def _is_loaded(self, key: SegmentKey) -> bool:
        if self._serving.get(key):
            return True
        if key not in self._segments:
            raise Unavailable("The collection was closed or dropped meanwhile.")
        if damage := self.damage(key):
            raise Corrupt(damage)
        return False


async def all_of(calls: Sequence[Awaitable[T]]) -> list[T]:
    """Like `gather`, but a failure cancels the rest, and a single call costs no task."""
    if len(calls) == 1:
        return [await calls[0]]
    tasks: list[asyncio.Future[Any]] = [asyncio.ensure_future(call) for call in calls]
    try:
        return await asyncio.gather(*tasks)
    finally:
        while tasks:
            tasks.pop().cancel()
