"""Whatever happens to the cache of compiled kernels costs only a compilation."""

import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

from annservice.kernels.llvm import jit
from annservice.kernels.llvm.cache import baseline_target, is_cached
from annservice.kernels.llvm.sources import digest_of_sources


def doubled(x):
    return 2 * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda version: tmp_path)
    return tmp_path


def start(x=21):
    """Call the kernel as a new process would, and say where it came from."""
    kernel = jit.entry(doubled)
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


def test_a_kernel_that_another_process_is_compiling_is_waited_for(folder):
    start()
    compiled = {path: path.read_bytes() for path in folder.glob("*.nb?")}
    for path in compiled:
        path.unlink()
    with ThreadPoolExecutor(1) as other, FileLock(folder / "doubled.lock"):
        source = other.submit(start)
        assert not wait([source], 0.5).done
        for path, data in compiled.items():
            path.write_bytes(data)
    assert source.result() == "cache"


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


@pytest.mark.parametrize("call", ["mkdir", "replace"])
def test_a_full_disk_leaves_the_kernel_uncached(call, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Path if call == "mkdir" else os, call, no_room)
        assert [start(), start()] == ["compiler", "compiler"]
    assert [start(), start()] == ["compiler", "cache"]


def test_running_without_the_compiler_is_refused_by_name():
    script = "import annservice; annservice.connect(':memory:')"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert "errors.Error: NUMBA_DISABLE_JIT is set" in run.stderr


KERNEL = """
from annservice.kernels.llvm.jit import entry
from .deep.callee import scaled

@entry
def run(x):
    return scaled(x)
"""
CALLEE = """
from annservice.kernels.llvm.jit import kernel
from sample import far

@kernel
def scaled(x):
    return far.FACTOR * x
"""


def test_a_change_in_any_file_that_a_kernel_depends_on_compiles_it_again(tmp_path):
    files = {
        "__init__.py": "",
        "main.py": KERNEL,
        "deep/__init__.py": "",
        "deep/callee.py": CALLEE,
        "far/__init__.py": "from sample.far.constants import FACTOR",
        "far/constants.py": "FACTOR = 2",
        "unrelated.py": "",
    }
    for name, text in files.items():
        (path := tmp_path / "sample" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    def run(place=tmp_path):
        script = "from sample.main import run; print(run(21), bool(run.stats.cache_hits))"
        env = os.environ | {"ANNSERVICE_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=place, env=env, text=True)

    assert run() == "42 False\n"
    (tmp_path / "sample/unrelated.py").write_text("FACTOR = 4")
    assert run() == "42 True\n"
    shutil.copytree(tmp_path / "sample", tmp_path / "reinstalled/sample", copy_function=shutil.copy)
    assert run(tmp_path / "reinstalled") == "42 True\n"
    (tmp_path / "sample/far/constants.py").write_text("FACTOR = 3")
    assert run() == "63 False\n"


def test_the_packages_that_are_installed_beside_ours_are_not_followed(tmp_path):
    def digest(place, theirs):
        for name, text in {
            "ours/__init__": "",
            "ours/loops": "import theirs",
            "theirs/__init__": theirs,
        }.items():
            (path := tmp_path / place / f"{name}.py").parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return digest_of_sources(tmp_path / place / "ours/loops.py")

    assert digest("one", "VERSION = 1") == digest("other", "VERSION = 2")


def test_damaged_code_does_not_count_as_cached(folder):
    assert not is_cached(jit.entry(doubled))
    start()
    assert is_cached(jit.entry(doubled))
    [path] = folder.rglob("*.nbc")
    path.write_bytes(DAMAGE["halved"](path.read_bytes()))
    assert not is_cached(jit.entry(doubled))


@pytest.mark.skipif(baseline_target() is None, reason="This CPU is older than the baseline.")
def test_code_for_the_baseline_is_loaded_from_a_cache_that_cannot_be_written(folder, monkeypatch):
    _, name, features = baseline_target()
    script = f"""
import pathlib
from tests.kernels.test_cache import jit, start
jit.cache_folder = lambda version: pathlib.Path({str(folder)!r})
start()
"""
    env = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", script], env=env, cwd=Path(__file__).parents[2], check=True)
    monkeypatch.setattr(os, "open", no_room)
    assert is_cached(jit.entry(doubled)) and start() == "cache"
