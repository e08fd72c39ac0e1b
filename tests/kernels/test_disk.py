"""What the kernels do to a stored vector before they measure it."""

import zlib

import numba
import numpy as np
import pytest

from annservice.kernels.dense import distances
from annservice.kernels.dense.disk import crc32
from annservice.kernels.llvm.pointers import as_bytes, as_floats


def test_the_checksum_is_zlibs_at_every_length():
    checksum = numba.njit(lambda data, size: crc32(as_bytes(data), size))
    data = np.random.default_rng(0).integers(0, 256, 2000, np.uint8)
    assert all(checksum(data, size) == zlib.crc32(data[:size]) for size in [*range(40), 1536, 1999])


@pytest.mark.parametrize("portable", [False, True])
def test_every_finite_half_is_widened_exactly(portable, monkeypatch):
    if portable:
        monkeypatch.setattr(distances, "cpu_has", lambda feature: False)
    widen = numba.njit(distances.widen.py_func)
    run = numba.njit(lambda bits, floats: widen(distances.as_halves(bits), len(bits), as_floats(floats)))
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    halves = halves[np.isfinite(halves)]
    run(halves.view(np.uint16), floats := np.empty(len(halves), np.float32))
    assert floats.tobytes() == halves.astype(np.float32).tobytes()
