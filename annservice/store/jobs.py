"""Long work on threads of its own."""

import logging
import threading
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import replace
from typing import Any

from annservice.core.concurrency.forking import after_fork, state_lock
from annservice.core.errors import Busy, Error, NotFound, Unavailable
from annservice.core.resources import no_thread
from annservice.core.scalars import shown
from annservice.model.records import Job

Work = Callable[[Callable[[float], None]], dict[str, Any] | None]

_MAX_RUNNING = 64
_FINISHED_KEPT = 1000
_log = logging.getLogger(__name__)


class Jobs:
    def __init__(self) -> None:
        self._lock = state_lock()
        self._jobs: dict[str, Job] = {}
        self._running: dict[str, Future[Job]] = {}
        self._finished: deque[str] = deque()
        after_fork(self._leave_to_parent)

    def start(self, work: Work) -> tuple[Job, Future[Job]]:
        """The job as it starts, and its outcome."""
        job = Job(uuid.uuid4().hex, "running")
        outcome: Future[Job] = Future()
        with self._lock:
            if len(self._running) >= _MAX_RUNNING:
                raise Busy(f"{_MAX_RUNNING} jobs are running. Try again when one has finished.")
            try:
                threading.Thread(target=self._run, args=(job, work, outcome), name="annservice-job").start()
            except RuntimeError as error:
                raise no_thread("run the job", error) from error
            self._jobs[job.id], self._running[job.id] = job, outcome
        return job, outcome

    def get(self, id: str) -> Job:
        with self._lock:
            if not isinstance(id, str) or id not in self._jobs:
                raise NotFound(f"There is no job {shown(id)}. Jobs are forgotten at a restart.")
            return self._jobs[id]

    def finish(self) -> None:
        """Wait until none is running, those that others start included."""
        while running := list(self._running.values()):
            wait(running)

    def _leave_to_parent(self) -> None:
        error = Unavailable(
            "The job runs on in the process that this one was forked from. Start it again here."
        )
        for id in list(self._running):
            self._end(id, state="failed", error=_described(self._jobs[id], error))

    def _run(self, job: Job, work: Work, outcome: Future[Job]) -> None:
        def report(progress: float) -> None:
            with self._lock:
                self._jobs[job.id] = replace(job, progress=min(1.0, max(0.0, float(progress))))

        try:
            result = work(report)
        except BaseException as error:
            self._end(job.id, state="failed", error=_described(job, error))
            outcome.set_exception(error)
        else:
            outcome.set_result(self._end(job.id, state="done", progress=1.0, result=result))

    def _end(self, id: str, **outcome: Any) -> Job:
        with self._lock:
            job = self._jobs[id] = replace(self._jobs[id], **outcome)
            del self._running[id]
            self._finished.append(id)
            if len(self._finished) > _FINISHED_KEPT:
                del self._jobs[self._finished.popleft()]
        return job


def _described(job: Job, error: BaseException) -> dict[str, str]:
    if isinstance(error, Error):
        return {"code": error.code, "detail": str(error)}
    _log.error("Job %s failed", job.id, exc_info=error)
    return {
        "code": Error.code,
        "detail": f"The job failed with {type(error).__name__}. The log has the details.",
    }
