"""How kernels are compiled and cached.

Numba's cache notices a change only in the file of the cached function, not in its callees or constants.
So each version of a kernel's sources gets a folder of its own.
"""

import inspect
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock

from annservice.core.concurrency.forking import state_lock
from annservice.core.errors import Error
from annservice.kernels.llvm.cache import cache_in, is_cached
from annservice.kernels.llvm.sources import digest_of_sources

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered into vectors. Infinities keep their meaning, which full fast-math would not allow.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_njit: Any = numba.njit
_entries: list[Any] = []

# A background build may be compiling, and a child that was forked meanwhile could load no kernel.
state_lock(global_compiler_lock._lock)


@cache
def cache_folder(version: str) -> Path | None:
    """None if it cannot be made. One that is there already may be read-only, as in a container."""
    try:
        chosen = os.environ.get("ANNSERVICE_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
        usual = os.environ.get("XDG_CACHE_HOME")
        root = Path(chosen) if chosen else (Path(usual) if usual else Path.home() / ".cache") / "annservice"
        (root / version).mkdir(parents=True, exist_ok=True)
        return (root / version).absolute()
    except (OSError, RuntimeError):
        return None


def are_cached() -> bool:
    """Whether the cache has sound code for this CPU of each of the package's entries."""
    return all(is_cached(each) for each in _entries if each.__module__.startswith("annservice."))


def entry(function: F) -> F:
    """A kernel that Python calls. It releases the GIL, cannot allocate, and is cached on disk."""
    dispatcher = _njit(**_OPTIONS)(function)
    if dispatcher is function:
        raise Error(
            "NUMBA_DISABLE_JIT is set, but annservice's kernels work on raw memory and run only compiled. "
            "Unset it, or run `annservice serve` without it and connect to its URL."
        )
    if (folder := cache_folder(digest_of_sources(Path(inspect.getfile(function))))) is not None:
        cache_in(folder, dispatcher)
    _entries.append(dispatcher)
    return dispatcher


def kernel(function: F) -> F:
    """A kernel that only other kernels call."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """A kernel small or hot enough to be copied into each caller."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def spliced(function: F) -> F:
    """Its source is pasted into its callers. Any real call would compile all that lies below it once more."""
    return _njit(no_cpython_wrapper=True, inline="always", **_OPTIONS)(function)
