"""The connection to a Dask cluster: an event loop on its own thread, which other threads hand work to."""

import asyncio
import concurrent.futures
import logging
import threading
import uuid
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from distributed import Client, KilledWorker
from distributed.core import ConnectionPool

from annservice.cluster.coordinator.dask_setup import local_cluster, security_of
from annservice.cluster.coordinator.link import Link
from annservice.cluster.coordinator.membership import Membership
from annservice.cluster.coordinator.placement import Load
from annservice.cluster.messages import SegmentKey, packed, perform
from annservice.cluster.options import ClusterOptions
from annservice.cluster.worker.server import install
from annservice.core.concurrency.threads import raise_if_stopped
from annservice.core.errors import Error, Unavailable
from annservice.core.files import file_errors
from annservice.version import __version__

T = TypeVar("T")

_WATCH_SECONDS = 0.5
_STOP_CHECK_SECONDS = 0.2
_CONNECT_SECONDS = 5
_log = logging.getLogger("annservice.cluster")


class Cluster:
    """It connects in the background, and again whenever it must. Workers share the folder `scratch`."""

    def __init__(self, options: ClusterOptions, scratch: Path) -> None:
        self.options, self.scratch = options, scratch
        self.address = options.scheduler or "loopback"
        self.membership = Membership(self.address, options.copies, options.cluster_timeout)
        self._security = security_of(options)
        self._session = f"annservice_{uuid.uuid4().hex}"
        self._marker = scratch / self._session
        with file_errors("mark the data folder"):
            self._marker.touch()
        self._client: Any = None
        self._closing, self._closed = asyncio.Event(), False
        started: concurrent.futures.Future[asyncio.AbstractEventLoop] = concurrent.futures.Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._live(started)), name="annservice cluster", daemon=True
        )
        self._thread.start()
        self._loop = started.result()

    def start(self, work: Coroutine[Any, Any, T]) -> concurrent.futures.Future[T]:
        if self._closed:
            work.close()
            raise _is_closed()
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def finish(self, started: concurrent.futures.Future[T]) -> T:
        """The result. Work that is interrupted or stopped is cancelled."""
        try:
            while True:
                with suppress(TimeoutError):
                    return started.result(_STOP_CHECK_SECONDS)
                raise_if_stopped()
                if self._closed:
                    raise _is_closed()
        except concurrent.futures.CancelledError:
            raise _is_closed() from None
        finally:
            started.cancel()
            del started  # Its error's traceback holds this frame, and a cycle would keep old segments.

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return self.finish(self.start(work))

    async def in_time(self, work: Callable[[], Coroutine[Any, Any, T]], timeouts: float = 1) -> T:
        try:
            async with asyncio.timeout(timeouts * self.options.cluster_timeout):
                return await work()
        except TimeoutError:
            raise self.membership.unavailable() from None

    def set_segments(self, changes: Mapping[SegmentKey, Load | None]) -> None:
        """From any thread, and from a finalizer."""
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self.membership.set_segments, changes)

    def wait_for_workers(self) -> None:
        """Until those that are there have started. With none, `Unavailable` in time."""
        membership = self.membership

        def all_started() -> bool:
            return bool(membership.ready()) and all(
                link.state != "starting" for link in membership.links.values()
            )

        self.run(membership.until(all_started))

    def run_task(self, work: Callable[[], T], priority: int = 0) -> T:
        """Run a Dask task, which may be run more than once."""
        outcome = self.run(self._run_task(packed(work), priority))
        if isinstance(outcome, Error):
            raise type(outcome)(*outcome.args)
        return outcome

    def describe(self) -> dict[str, Any]:
        workers = [
            {"address": at, "threads": link.threads, "state": link.state, "problem": link.problem or None}
            for at, link in self.membership.links.items()
        ]
        connected, copies = self.membership.scheduler_problem is None, self.options.copies
        return {"scheduler": self.address, "connected": connected, "copies": copies, "workers": workers}

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join()
            self._marker.unlink(missing_ok=True)

    async def _run_task(self, work: bytes, priority: int) -> Any:
        """Dask moves the task if its worker is lost. This submits it again if the scheduler is, or all workers."""
        membership = self.membership
        while True:
            await membership.until(membership.ready)
            await self.in_time(partial(membership.until, self._is_connected))
            if not membership.ready():
                continue
            client, fit = self._client, membership.ready()
            key, addresses = f"annservice-{uuid.uuid4().hex}", [link.address for link in fit]
            future = client.submit(perform, work, key=key, workers=addresses, priority=priority)
            result = asyncio.ensure_future(future)
            try:
                while not result.done() and client is self._client and set(fit) & set(membership.ready()):
                    await asyncio.wait([result], timeout=_WATCH_SECONDS)
                if result.done() and not result.cancelled():
                    with suppress(concurrent.futures.CancelledError, OSError):
                        return result.result()
            except KilledWorker:
                raise Error("Every worker that tried this build died. Check their memory and logs.") from None
            except (ImportError, RuntimeError) as error:
                raise Error(
                    f"Dask refused a task. Is annservice installed for the scheduler? {error}"
                ) from None
            finally:
                result.cancel()
                future.release()
            await asyncio.sleep(_WATCH_SECONDS)

    def _is_connected(self) -> bool:
        return self._client is not None and self._client.status == "running"

    async def _live(self, started: concurrent.futures.Future[asyncio.AbstractEventLoop]) -> None:
        async with AsyncExitStack() as stack:
            try:
                if self.options.local_workers:
                    local = await stack.enter_async_context(local_cluster(self.options.local_workers))
                    self.address = local.scheduler_address
                # Not the client's own pool: searches go on while the scheduler is out of reach.
                pool = ConnectionPool(connection_args=self._security.get_connection_args("client"))
                await stack.enter_async_context(pool)
            except Exception as error:
                started.set_exception(Error(f"Could not start the local workers: {error}"))
                return
            started.set_result(asyncio.get_running_loop())
            watching = asyncio.create_task(self._watch(pool))
            await self._closing.wait()
            watching.cancel()
            await asyncio.wait([watching])
            await asyncio.gather(*(link.leave() for link in self.membership.links.values()))

    async def _watch(self, pool: ConnectionPool) -> None:
        membership, is_news = self.membership, True
        while True:
            try:
                await self._follow_scheduler(pool)
            except Exception as error:
                is_news = is_news or membership.scheduler_problem is None
                cause = str(error).rstrip(".") or "it does not answer"
                membership.scheduler_problem = f"The scheduler at {self.address} is out of reach: {cause}."
                if is_news:
                    _log.warning("%s Trying again.", membership.scheduler_problem)
                is_news = False
            await asyncio.sleep(_WATCH_SECONDS)

    async def _follow_scheduler(self, pool: ConnectionPool) -> None:
        client: Any = Client(
            self.address,
            security=self._security,
            timeout=_CONNECT_SECONDS,
            set_as_default=False,
            asynchronous=True,
        )
        try:
            self._client = await client
            while client.status == "running":
                async with asyncio.timeout(self.options.cluster_timeout):
                    workers = (await client.scheduler.identity(n_workers=-1))["workers"]
                self.membership.scheduler_problem = None
                threads = {address: worker["nthreads"] for address, worker in workers.items()}
                self.membership.set_workers(threads, partial(self._link, pool))
                await asyncio.sleep(_WATCH_SECONDS)
            raise ConnectionError("the connection was lost")
        finally:
            self._client = None
            with suppress(Exception):
                await client.close(timeout=_CONNECT_SECONDS)

    def _link(self, pool: ConnectionPool, address: str, threads: int) -> Link:
        async def join() -> str | None:
            if not self._is_connected():
                raise ConnectionError("the scheduler is out of reach")
            arguments = self._session, __version__, str(self._marker)
            return (await self._client.run(install, *arguments, workers=[address]))[address]

        send = getattr(pool(address), self._session)
        return Link(address, threads, send, join, self.membership.arrange, self.options.cluster_timeout / 3)


def _is_closed() -> Unavailable:
    return Unavailable("The connection to the cluster has been closed.")
