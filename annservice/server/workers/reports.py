"""The writer keeps the counters, the audits and the calibrations, so it asks each reader what it has seen."""

import asyncio
import os
import socket
from contextlib import closing, suppress
from typing import NamedTuple

from annservice.server.logs import log
from annservice.server.prometheus import Exporter, Queues
from annservice.server.request_counts import Series
from annservice.server.service import Service
from annservice.server.workers.links import Link
from annservice.store.notes import Notes

_SECONDS_BETWEEN = 0.25
_PATIENCE_SECONDS = 2.0


class Reporter(NamedTuple):
    """The first message on a link that carries reports."""

    process: int


class _Report(NamedTuple):
    """All but `queues` is new since the last one. So the sums never fall when a reader is replaced."""

    requests: Series
    queues: Queues
    notes: Notes


async def report(door: socket.socket, service: Service, metrics: Exporter) -> None:
    """A reader's side. It goes on with each new writer."""
    pool = service.read_pool
    while True:
        with suppress(OSError), closing(await Link.through(door)) as link:
            await link.send(Reporter(os.getpid()))
            while await link.receive():
                queues = {pool.name: (pool.depth, pool.capacity)}
                await link.send(_Report(metrics.requests.take(), queues, service.database.take_notes()))
        await asyncio.sleep(_SECONDS_BETWEEN)


class Reports:
    """The writer's side."""

    def __init__(self, service: Service, metrics: Exporter) -> None:
        self._service, self._metrics = service, metrics
        self._readers: dict[int, tuple[Link, asyncio.Lock]] = {}

    async def follow(self, link: Link, process: int) -> None:
        """Until the reader ends."""
        self._readers[process] = link, asyncio.Lock()
        try:
            while await self._ask(process):
                await asyncio.sleep(_SECONDS_BETWEEN)
        finally:
            del self._readers[process]
            self._metrics.readers.pop(process, None)

    async def catch_up(self) -> None:
        """Have all that was answered until now counted. A reader that is stuck is not awaited for long."""
        if asking := [asyncio.create_task(self._ask(process)) for process in self._readers]:
            await asyncio.wait(asking, timeout=_PATIENCE_SECONDS)

    async def _ask(self, process: int) -> bool:
        if process not in self._readers:
            return False
        link, turn = self._readers[process]
        async with turn:
            await link.send(True)
            if (news := await link.receive()) is None:
                return False
            self._metrics.requests.merge(news.requests)
            self._metrics.readers[process] = news.queues
            try:
                if news.notes:
                    await asyncio.to_thread(self._service.database.add_notes, news.notes)
            except Exception:
                log.exception("a reader's searches were not counted")
        return True
