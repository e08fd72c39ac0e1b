"""Numba's cache of compiled kernels, such that a damaged file or a full disk costs only a compilation."""

import logging
import pickle
import time
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

_LONGEST_WAIT, _PAUSE = 600, 0.05
_config: Any = numba.config
_log = logging.getLogger(__name__)


def cache_in(folder: Path, dispatcher: Any) -> None:
    # Numba has one setting for all packages, and reads it here.
    theirs, _config.CACHE_DIR = _config.CACHE_DIR, str(folder)
    try:
        with suppress(RuntimeError):  # Numba finds no place with room.
            dispatcher._cache = _ForgivingCache(dispatcher.py_func, folder)
    finally:
        _config.CACHE_DIR = theirs
    dispatcher.compile = partial(_in_turn, folder / f"{dispatcher.__name__}.lock", dispatcher.compile)


def _in_turn(lock: Path, compile: Callable[[Any], Any], signature: Any) -> Any:
    """Of processes that start together, one compiles, and the others then find the kernel in the cache."""
    with global_compiler_lock, ExitStack() as held:
        with suppress(OSError, ImportError):  # The disk is full, or it or the system has no such locks.
            _take(held.enter_context(lock.open("ab")))
        return compile(signature)


def _take(file: IO[bytes]) -> None:
    """Not by filelock, which waits for a fork while the fork waits for the compiler."""
    import fcntl

    for _ in range(int(_LONGEST_WAIT / _PAUSE)):
        with suppress(BlockingIOError):
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(_PAUSE)
    return None


class _ForgivingCache(FunctionCache):
    def __init__(self, function: Any, folder: Path) -> None:
        super().__init__(function)
        # Numba goes by the source's path and time. The folder's name stands for its text, and so outlasts a reinstall.
        self._cache_path = str(folder)
        self._cache_file: Any = _ChecksummedFiles(IndexDataCacheFile(folder, self._impl.filename_base, None))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception as error:  # Unpickling garbage can raise anything.
            _log.warning("A kernel in %s cannot be read, and is compiled again: %r", self.cache_path, error)
            # Saving reads the index first, and that may be the damaged file.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            _log.warning(
                "A kernel cannot be saved in %s, so the next start compiles it again: %r. "
                "Free some space, or set ANNSERVICE_CACHE_DIR to another folder.",
                self.cache_path,
                error,
            )


class _ChecksummedFiles:
    """Damaged machine code would end the process, so it must never be loaded."""

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def save(self, key: Any, data: Any) -> None:
        # With its key, because an index that was saved without its data can name another signature's file.
        pickled = dumps((key, data))
        self._files.save(key, (pickled, zlib.crc32(pickled)))

    def load(self, key: Any) -> Any:
        if (saved := self._files.load(key)) is None:
            return None
        pickled, checksum = saved
        if zlib.crc32(pickled) != checksum:
            raise ValueError("it fails its checksum")
        saved_key, data = pickle.loads(pickled)
        return data if saved_key == key else None
