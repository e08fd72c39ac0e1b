"""The process's open files, threads and heap."""

import ctypes
import math
import sys

from annservice.core.errors import Unavailable


def file_limit() -> float:
    """How many files this process may have open."""
    if sys.platform == "win32":
        return math.inf
    import resource

    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return math.inf if soft == resource.RLIM_INFINITY else soft


def no_thread(doing: str, error: RuntimeError) -> Unavailable:
    return Unavailable(
        f"The system refused a thread to {doing}: {error}. Try again later, or raise the limit on processes."
    )


def trim_heap() -> None:
    """Give freed memory back to the system. By itself, glibc returns only what lies at the end of its heap."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
