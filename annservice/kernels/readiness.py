"""Says whether the kernels can run now, and has them compiled in the background if they cannot.

The compiler is a detached process, so it holds no GIL, delays no exit, and finishes its work for the next program.
A lock in the cache keeps it single. Whatever that process leaves undone is compiled on a thread of this one.
"""

import atexit
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

from llvmlite.binding import ffi

from annservice.core.concurrency.forking import after_fork, state_lock
from annservice.core.concurrency.hurry import afford
from annservice.kernels.llvm.cache import try_lock
from annservice.kernels.llvm.jit import are_cached, cache_folder

COMPILER_LOCK = "compiler.lock"
_LONGEST_COMPILATION, _PAUSE = 1200, 0.25
_PROGRAM = f"""
import signal
signal.signal(signal.SIGALRM, signal.SIG_DFL)
signal.alarm({_LONGEST_COMPILATION})
import annservice.kernels
annservice.kernels.warm_up()
"""
_log = logging.getLogger(__name__)


class _Readiness:
    def __init__(self) -> None:
        self._lock = state_lock()
        self._is_ready = self._has_begun = self._has_failed = False
        after_fork(self._note_fork)

    def loader(self, load: Callable[[], None]) -> Callable[[], None]:
        """Decorates the function that loads or compiles every kernel."""

        @wraps(load)
        def warm_up() -> None:
            load()
            self._is_ready = True

        self._warm_up = warm_up
        return warm_up

    def is_ready(self) -> bool:
        """If not, the caller runs the NumPy twin, which a hurried thread cannot afford. Once true, it stays so."""
        if not self._is_ready:
            afford()
            with self._lock:
                if not self._has_begun:
                    self._begin()
        return self._is_ready

    def is_compiling(self) -> bool:
        """Whether waiting would help."""
        return not (self.is_ready() or self._has_failed)

    def prepare(self) -> None:
        """Load the kernels now if they are cached, so that no request has to. It never waits for the compiler."""
        if self.is_ready():
            self._warm_up()

    def _begin(self) -> None:
        if are_cached():
            self._is_ready = True
            return
        self._has_begun = True
        _log.warning(
            "annservice is compiling its kernels in the background, which takes about a minute. "
            "Until then it runs on NumPy, which is slower, and graphs and calibrations wait."
        )
        # Started here, because a short script may end before the thread has run.
        compiler = _start_compiler()
        thread = threading.Thread(
            target=self._finish, args=[compiler], name="annservice-compile", daemon=True
        )
        atexit.register(_keep_out_of_llvm, thread)
        thread.start()

    def _finish(self, compiler: "subprocess.Popen[bytes] | bool") -> None:
        deadline = time.monotonic() + _LONGEST_COMPILATION
        while compiler is True and not are_cached() and time.monotonic() < deadline:
            time.sleep(_PAUSE)
            compiler = _start_compiler()
        if isinstance(compiler, subprocess.Popen) and (status := compiler.wait()):
            _log.warning("The kernels' compiler ended with status %d, so this process compiles them.", status)
        try:
            self._warm_up()
        except Exception:
            self._has_failed = True
            _log.exception("The kernels cannot be compiled, so annservice goes on with NumPy.")
        else:
            _log.info("The kernels are compiled, and in use from now on.")

    def _note_fork(self) -> None:
        """The thread stayed behind."""
        self._has_begun = False


def _start_compiler() -> "subprocess.Popen[bytes] | bool":
    """The new process. Otherwise true if another one is at work, and false if none can be."""
    try:
        if (root := cache_folder("")) is None:
            raise OSError("the cache's folder cannot be made")
        # The process inherits the lock. No fork may do so too, or it would hold the lock for life.
        with _starting, (root / COMPILER_LOCK).open("ab") as lock:
            if not try_lock(lock):
                return True
            quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            return subprocess.Popen(
                **compiler_command(root), **quiet, pass_fds=[lock.fileno()], start_new_session=True
            )
    except (OSError, ImportError) as error:
        _log.warning(
            "The kernels cannot be compiled into a cache (%s), so every process compiles them for itself. "
            "Set ANNSERVICE_CACHE_DIR to a folder that can be written.",
            error,
        )
        return False


def compiler_command(root: Path, **variables: str) -> dict[str, Any]:
    """Arguments for `subprocess`. The process finds the packages that this one does, from whatever folder."""
    if not sys.executable or getattr(sys, "frozen", False):
        raise OSError("there is no Python to start")
    paths = os.pathsep.join(str(Path(path).absolute()) for path in sys.path)
    variables |= {"PYTHONPATH": paths, "ANNSERVICE_CACHE_DIR": str(root)}
    return {"args": [sys.executable, "-P", "-c", _PROGRAM], "env": os.environ | variables, "cwd": root}


def _keep_out_of_llvm(thread: threading.Thread) -> None:
    """The exit frees LLVM's memory, which would crash a thread that was inside it."""
    if thread.is_alive():
        ffi.lib._lock.__enter__()


cache_folder("")  # It is settled now, like the kernels' own, since the program may change its directory.
_starting = state_lock()
_readiness = _Readiness()
is_ready, is_compiling = _readiness.is_ready, _readiness.is_compiling
prepare, loader = _readiness.prepare, _readiness.loader
