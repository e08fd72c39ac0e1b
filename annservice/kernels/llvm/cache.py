"""Numba's cache of compiled kernels, such that a damaged file or a full disk costs only a compilation."""

import logging
import pickle
import time
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime.nrt import rtsys
from numba.core.serialize import dumps

from annservice.kernels.llvm.emitting import cpu_has

Target = tuple[str, str, str]
"""What code is compiled for: the system, the CPU's name, and its features."""

_X86_BASELINE = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "popcnt")
_LONGEST_WAIT, _PAUSE = 600, 0.05
_log = logging.getLogger(__name__)


def cache_in(folder: Path, dispatcher: Any) -> None:
    dispatcher._cache = _ForgivingCache(dispatcher.py_func, folder)
    dispatcher.compile = partial(_in_turn, folder / f"{dispatcher.__name__}.lock", dispatcher.compile)


def is_cached(dispatcher: Any) -> bool:
    return isinstance(dispatcher._cache, _ForgivingCache) and dispatcher._cache.files.has_code()


def baseline_target() -> Target | None:
    """What an image is compiled for, so that it runs on nearly any CPU of its kind. None if this CPU is too old."""
    system = _own_target()[0]
    features = _X86_BASELINE if system.startswith("x86_64") else ()
    if not all(map(cpu_has, features)):
        return None
    return system, "generic", ",".join(f"+{feature}" for feature in features)


def _own_target() -> Target:
    return cpu_target.target_context.codegen().magic_tuple()


@cache
def _usable_targets() -> list[Target]:
    """The best first."""
    return list(filter(None, (_own_target(), baseline_target())))


def try_lock(file: IO[bytes]) -> bool:
    """Not by filelock, which waits for a fork while the fork waits for the compiler."""
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _in_turn(lock: Path, compile: Callable[[Any], Any], signature: Any) -> Any:
    """Of processes that start together, one compiles, and the others then find the kernel in the cache."""
    with global_compiler_lock, ExitStack() as held:
        with suppress(OSError, ImportError):  # The disk is full, or it or the system has no such locks.
            file, deadline = held.enter_context(lock.open("ab")), time.monotonic() + _LONGEST_WAIT
            while not try_lock(file) and time.monotonic() < deadline:
                time.sleep(_PAUSE)
        return compile(signature)


class _NoLocator:
    """Numba's own locators refuse a read-only folder, and go by the source's path and time.

    The name of our folder stands for the source's text, and so outlasts a reinstall.
    """

    def __init__(self, source: str) -> None:
        self._py_file = source

    @classmethod
    def from_function(cls, _: Any, source: str) -> "_NoLocator":
        return cls(source)

    def get_disambiguator(self) -> str:
        return numba.__version__

    def get_cache_path(self) -> str:
        return ""

    get_source_stamp = ensure_cache_path = get_cache_path


class _Results(CompileResultCacheImpl):
    _locator_classes: Any = (_NoLocator,)


class _ForgivingCache(FunctionCache):
    _impl_class = _Results

    def __init__(self, function: Any, folder: Path) -> None:
        super().__init__(function)
        self._cache_path = str(folder)
        self.files = _ChecksummedFiles(folder, self._impl.filename_base)
        self._cache_file: Any = self.files

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba would first import all its compiler, which takes longer than loading every kernel.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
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

    def __init__(self, folder: Path, name: str) -> None:
        self._folder = folder
        self._files: Any = IndexDataCacheFile(folder, name, None)
        self.flush = self._files.flush

    def save(self, key: Any, data: Any) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        # With its key, because an index that was saved without its data can name another signature's file.
        pickled = dumps((key, data))
        self._files.save(key, (pickled, zlib.crc32(pickled)))

    def load(self, key: Any) -> Any:
        signature, _, code = key
        for usable in ((signature, target, code) for target in _usable_targets()):
            if pickled := self._read(usable):
                saved_key, data = pickle.loads(pickled)
                return data if saved_key == usable else None
        return None

    def has_code(self) -> bool:
        """For any signature."""
        try:
            return any(self._read(key) for key in self._files._load_index() if key[1] in _usable_targets())
        except Exception:  # Unpickling garbage can raise anything.
            return False

    def _read(self, key: Any) -> bytes | None:
        if (saved := self._files.load(key)) is None:
            return None
        pickled, checksum = saved
        if zlib.crc32(pickled) != checksum:
            raise ValueError("it fails its checksum")
        return pickled
