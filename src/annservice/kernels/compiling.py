"""How kernels are compiled and cached.

Numba's cache notices a change only in the file of the cached function, not in its callees. So each version
of the sources gets a folder of its own.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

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
_CONSTANTS_FROM_CORE = ("cells", "graph", "ladder", "laws", "protocol", "rotation", "space", "vectors")


@cache
def cache_folder() -> Path | None:
    """None if it cannot be written, and then every process compiles for itself."""
    here = Path(__file__).parent
    sources = sorted(here.glob("*.py")) + [
        here.parent / "core" / f"{name}.py" for name in _CONSTANTS_FROM_CORE
    ]
    version = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    try:
        chosen = os.environ.get("ANNSERVICE_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
        usual = os.environ.get("XDG_CACHE_HOME")
        root = Path(chosen) if chosen else (Path(usual) if usual else Path.home() / ".cache") / "annservice"
        (root / version).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root / version).close()
    except (OSError, RuntimeError):
        return None
    return root / version


def entry(function: F) -> F:
    """A kernel that Python calls. It releases the GIL, cannot allocate, and is cached on disk."""
    dispatcher = _njit(**_OPTIONS)(function)
    if (folder := cache_folder()) is not None:
        # Numba has one setting for all packages, and reads it here.
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = theirs  # type: ignore[attr-defined]
    return dispatcher


def kernel(function: F) -> F:
    """A kernel that only other kernels call."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """A kernel small or hot enough to be copied into each caller."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
