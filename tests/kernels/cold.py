"""An empty kernel cache that costs no compilation: it seems to have a compiler already, and is filled by copying."""

import shutil
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from annservice.kernels import readiness
from annservice.kernels.llvm import jit


def entries():
    return [each for each in jit._entries if each.__module__.startswith("annservice.")]


@contextmanager
def cold_cache(folder):
    """Gives the variables with which a process uses it."""
    folder.mkdir()
    with FileLock(folder / readiness.COMPILER_LOCK):
        yield {"ANNSERVICE_CACHE_DIR": str(folder)}


def fill(folder):
    for warm in {Path(each._cache.cache_path) for each in entries()}:
        shutil.copytree(warm, folder / warm.name, dirs_exist_ok=True)
