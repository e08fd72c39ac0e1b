"""What travels between the coordinator and its workers. The scheduler imports this, so it is light."""

import logging
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

from annservice.core.errors import Error

_log = logging.getLogger("annservice.cluster")


class SegmentKey(NamedTuple):
    """One opening of a segment's file. A collection that is opened again is verified again."""

    path: str
    opening: int


class WorkerReport(NamedTuple):
    """A worker's report: whether its kernels are loaded, what it holds, and what it could not open."""

    is_warm: bool
    loaded: frozenset[SegmentKey]
    faults: dict[SegmentKey, Error]


class Lost(Exception):
    """The worker is gone, or no longer holds the segment. Another may answer."""


def packed(value: Any) -> bytes:
    """Dask sends bytes as they are, which is far quicker than its own walk through a nested message."""
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def outcome_of(work: Callable[[], Any]) -> Any:
    """The result or the error, since Dask would log a failure together with its arguments."""
    try:
        return work()
    except (Error, Lost) as error:
        return error.with_traceback(None)
    except Exception as error:
        _log.exception("A request of annservice failed.")
        return Error(f"A worker failed, and its log says more: {error!r}")


def perform(work: bytes) -> Any:
    """The function of every Dask task."""
    return outcome_of(lambda: pickle.loads(work)())
