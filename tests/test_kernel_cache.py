"""Whatever happens to the cache of compiled kernels costs only a compilation."""

import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from annservice.kernels import compiling


def doubled(x):
    return 2 * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path)
    return tmp_path


def start(x=21):
    """Call the kernel as a new process would, and say where it came from."""
    kernel = compiling.entry(doubled)
    assert kernel(x) == 2 * x
    return "cache" if kernel.stats.cache_hits else "compiler"


def no_room(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


DAMAGE = {
    "empty": lambda data: b"",
    "halved": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "garbage": lambda data: np.random.default_rng(0).bytes(len(data)),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_replaced(folder, pattern, damage):
    assert start() == "compiler"
    [path] = folder.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [start(), start()] == ["compiler", "cache"]


def test_damaged_machine_code_is_not_loaded(folder):
    start()
    [path] = folder.rglob("*.nbc")
    data = bytearray(path.read_bytes())
    data[data.index(b"\x7fELF") + 100 if sys.platform == "linux" else len(data) // 4] ^= 1
    path.write_bytes(data)
    assert [start(), start()] == ["compiler", "cache"]


def test_the_file_of_another_signature_is_not_loaded(folder):
    start(21), start(0.25)
    of_integers, of_floats = sorted(folder.rglob("*.nbc"))
    shutil.copy(of_integers, of_floats)
    assert [start(0.25), start(0.25), start(21)] == ["compiler", "cache", "cache"]


@pytest.mark.parametrize("call", ["makedirs", "replace"])
def test_a_full_disk_leaves_the_kernel_uncached(call, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, call, no_room)
        assert [start(), start()] == ["compiler", "compiler"]
    assert [start(), start()] == ["compiler", "cache"]


def test_running_without_the_compiler_is_refused_by_name():
    script = "import annservice; annservice.connect(':memory:')"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert "errors.Error: NUMBA_DISABLE_JIT is set" in run.stderr
