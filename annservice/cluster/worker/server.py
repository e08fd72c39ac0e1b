"""What runs on a worker between tasks: it holds segments open and answers questions about them.

Questions come straight from the coordinator, over Dask's own connections, and take no task slot.
"""

import asyncio
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from annservice.cluster.messages import Lost, SegmentKey, WorkerReport, outcome_of, packed
from annservice.cluster.worker.loaded_segment import LoadedSegment
from annservice.core.concurrency.threads import limited_threads, run_all
from annservice.core.dense.builder import DenseCodec
from annservice.core.errors import Corrupt, Error, Unavailable
from annservice.core.segments.storage import read_file
from annservice.kernels import readiness
from annservice.version import __version__

Question = Callable[["SegmentServer"], Any]
_LONGEST_REPORT_DELAY = 0.25
_ABANDONED_SECONDS = 120


def install(session: str, version: str, marker: str, dask_worker: Any) -> str | None:
    """Give a worker a server for this session, or say why it is unfit."""
    if version != __version__:
        return f"It runs annservice {__version__}, not {version}."
    if not Path(marker).exists():
        return f"It does not see the data folder at {Path(marker).parent.parent}. Mount it at that path."
    if session not in dask_worker.handlers:
        SegmentServer(session, dask_worker.handlers, dask_worker.state.nthreads)
    return None


class SegmentServer:
    def __init__(self, session: str, handlers: dict[str, Any], threads: int) -> None:
        self.threads = threads
        self._session, self._handlers = session, handlers
        # More than the cores, so that a long batch holds up no single query.
        self._answering = ThreadPoolExecutor(2 * threads + 4, thread_name_prefix="annservice-answer")
        self._opening = ThreadPoolExecutor(1, thread_name_prefix="annservice-open")
        self._warm = self._opening.submit(readiness.prepare)
        self._segments: dict[SegmentKey, Future[LoadedSegment | Error]] = {}
        self._loop = asyncio.get_running_loop()
        self._expiry = self._loop.call_later(_ABANDONED_SECONDS, self._close)
        handlers[session] = self._handle

    def loaded(self, key: SegmentKey) -> LoadedSegment:
        opening = self._segments.get(key)
        if opening is None or not isinstance(loaded := _result(opening), LoadedSegment):
            raise Lost
        return loaded

    async def _handle(self, ask: bytes = b"", keep: bytes = b"") -> bytes:
        """With neither, the session is over."""
        if ask:
            return await self._loop.run_in_executor(self._answering, self._answer, ask)
        if keep:
            return packed(await self._keep(pickle.loads(keep)))
        self._close()
        return b""

    def _answer(self, message: bytes) -> bytes:
        questions: list[Question] = pickle.loads(message)
        outcomes: list[Any] = [None] * len(questions)

        def answer(at: int) -> None:
            outcomes[at] = outcome_of(partial(questions[at], self))

        run_all(answer, range(len(questions)), self.threads)
        return packed(outcomes)

    async def _keep(self, keys: Sequence[SegmentKey]) -> WorkerReport:
        """Hold these segments and no others. The report waits a moment for those that are being opened."""
        self._expiry.cancel()
        self._expiry = self._loop.call_later(_ABANDONED_SECONDS, self._close)
        before = self._segments
        self._segments = {key: before.get(key) or self._start_opening(key) for key in keys}
        for key in before.keys() - self._segments.keys():
            before[key].cancel()
        under_way: list[Future[Any]] = [self._warm, *self._segments.values()]
        if first := next((future for future in under_way if not future.done()), None):
            await asyncio.wait([asyncio.wrap_future(first)], timeout=_LONGEST_REPORT_DELAY)
        results = {key: _result(opening) for key, opening in self._segments.items()}
        faults = {key: result for key, result in results.items() if isinstance(result, Error)}
        # Damage stays. Any other fault may pass, so the next report tries again.
        for key in [key for key, fault in faults.items() if not isinstance(fault, Corrupt)]:
            del self._segments[key]
        loaded = frozenset(key for key, result in results.items() if isinstance(result, LoadedSegment))
        return WorkerReport(self._warm.done(), loaded, faults)

    def _start_opening(self, key: SegmentKey) -> Future[LoadedSegment | Error]:
        return self._opening.submit(outcome_of, partial(self._open, Path(key.path)))

    def _open(self, path: Path) -> LoadedSegment:
        if not path.exists():
            raise Unavailable(f"A worker does not see {path}.")
        with limited_threads(self.threads):
            return LoadedSegment(read_file(path, DenseCodec.read))

    def _close(self) -> None:
        self._expiry.cancel()
        self._handlers.pop(self._session, None)
        self._segments = {}
        self._answering.shutdown(wait=False)
        self._opening.shutdown(wait=False, cancel_futures=True)


def _result(opening: Future[LoadedSegment | Error]) -> LoadedSegment | Error | None:
    return opening.result() if opening.done() and not opening.cancelled() else None
