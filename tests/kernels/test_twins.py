"""Each compiled loop against its NumPy twin."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core import cgutils

from annservice.core.dense.numpy_kernels import NumpyKernels
from annservice.core.dense.rotation import draw_rotation
from annservice.core.dense.sign_codes import block_bytes
from annservice.kernels import CompiledKernels
from annservice.kernels.llvm import popcounts, shuffles, simd
from annservice.kernels.llvm.emitting import I8, I64, cpu_has, emit_load
from annservice.kernels.llvm.pointers import as_bytes, as_floats, as_ints, as_longs
from tests.core.support import built, manifold

TWINS = NumpyKernels(), CompiledKernels()


def outputs(method, *inputs, like):
    results = [np.zeros_like(like), np.zeros_like(like)]
    for kernels, result in zip(TWINS, results, strict=True):
        getattr(kernels, method)(*inputs, result)
    return results


@pytest.mark.parametrize("width", [64, 96, 256, 800, 992])
def test_rotations_agree_and_are_orthogonal(width):
    signs = draw_rotation(width, np.random.default_rng(0))
    plain, compiled = (kernels.rotate(np.eye(width - 3, dtype=np.float32), signs) for kernels in TWINS)
    np.testing.assert_allclose(compiled, plain, atol=1e-6)
    np.testing.assert_allclose(compiled @ compiled.T, np.eye(width - 3), atol=1e-5)


def test_grid_codes_agree():
    rng = np.random.default_rng(1)
    inputs = (
        manifold(rng, 50, 64),
        draw_rotation(256, rng),
        rng.uniform(0, 2, 96).astype("f4"),
        np.float32([1, 0.1]),
    )
    plain, compiled = outputs("grid_codes", *inputs, like=np.empty((2, 50, 32), np.uint8))
    # Of 9,600 coordinates, one or two may lie within rounding of a grid line.
    assert (
        np.bitwise_count(plain ^ compiled).sum() <= 2
        and plain[:, :, :12].any()
        and not plain[:, :, 12:].any()
    )


def test_parity_codes_agree():
    rng = np.random.default_rng(2)
    inputs = rng.integers(0, 256, (20, 24), np.uint8), rng.integers(0, 256, (3, 192, 64), np.uint8)
    assert np.array_equal(*outputs("parity_codes", *inputs, like=np.empty((3, 20, 64), np.uint8)))


def test_sign_blocks_agree():
    rng = np.random.default_rng(3)
    points, members = manifold(rng, 40, 96), rng.integers(-1, 40, (5, 32), np.int32)
    plain, compiled = outputs(
        "sign_blocks", points, points[:5], members, like=np.empty((5, block_bytes(96)), np.uint8)
    )
    assert np.array_equal(plain[:, :384], compiled[:, :384])
    np.testing.assert_allclose(compiled[:, 384:].view("f4"), plain[:, 384:].view("f4"), rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("packed", [False, True])
def test_pruning_agrees(packed):
    rng = np.random.default_rng(4)
    points = np.packbits(manifold(rng, 300, 64, "hamming"), axis=1) if packed else manifold(rng, 300, 64)
    points[200:210] = points[10]
    inputs = points, 7, rng.integers(-1, 300, (30, 80), np.int32), np.float32([1, 1.25, np.inf])
    assert np.array_equal(*outputs("prune", *inputs, like=np.empty((30, 31), np.int32)))


@pytest.mark.parametrize("method", ["cells", "ladder"])
@pytest.mark.parametrize("dim", [70, 2100])
def test_the_portable_scan_gives_the_same_search(dim, method):
    points = manifold(np.random.default_rng(5), 620, dim)
    fast, portable = (built(points[20:], kernels=kernels) for kernels in ("compiled", "portable"))
    for query in points[:20]:
        first, second = (index.explain(query, method=method) for index in (fast, portable))
        assert (first["screened"], first["verified"]) == (second["screened"], second["verified"])
        assert first["verified"] < first["screened"]


def shuffle_by_lanes(builder, name, kind, table, places):
    """What the two instructions do with the places that they are given, for a CPU that lacks them."""
    stored = [cgutils.alloca_once_value(builder, vector) for vector in (table, places, kind(None))]
    with cgutils.for_range(builder, I64(kind.count)) as loop:
        place = builder.zext(emit_load(builder, stored[1], I8, loop.index), I64)
        if name == "llvm.x86.avx2.pshuf.b":
            place = builder.add(place, builder.and_(loop.index, I64(16)))
        entry = builder.gep(builder.bitcast(stored[2], I8.as_pointer()), [loop.index])
        builder.store_atomic(emit_load(builder, stored[0], I8, place), entry, "monotonic", 1)
    return builder.load(stored[2])


@pytest.mark.parametrize("width", [32, 64])
def test_each_width_of_shuffle_sums_the_tables(width, monkeypatch):
    if width > shuffles.shuffle_bytes():
        monkeypatch.setattr(shuffles, "emit_call", shuffle_by_lanes)
    monkeypatch.setattr(shuffles, "shuffle_bytes", lambda: width)

    @numba.njit
    def scan(block, tables, sums):
        lookups = as_bytes(tables[0]), as_bytes(tables[1])
        first, second = shuffles.shuffled_sums(as_bytes(block), lookups, len(block), ())
        simd.store(as_floats(sums[0]), first)
        simd.store(as_floats(sums[1]), second)

    rng, sums = np.random.default_rng(6), np.empty((2, 32), np.float32)
    # The last case is the largest sum that there can be.
    for size, least_entry in (4, 0), (12, 0), (256, 0), (256, 63):
        block = rng.integers(0, 256, (size, 32), np.uint8)
        tables, j = rng.integers(least_entry, 64, (2, size, 2, 16), np.uint8), np.arange(size)[:, None]
        scan(block, tables, sums)
        assert np.array_equal(sums, (tables[:, j, 0, block & 15] + tables[:, j, 1, block >> 4]).sum(axis=1))


@pytest.mark.skipif(not cpu_has("avx512vpopcntdq"), reason="This CPU has no wide population count.")
@pytest.mark.parametrize("words", [4, 8])
def test_wide_population_counts_keep_the_close_codes(words):
    @numba.njit
    def scan(codes, code, items, limit, kept):
        stored, wanted = as_longs(codes), as_longs(code)
        first = popcounts.screen_next(stored, wanted, len(code), 1000, limit, as_ints(kept[0]))
        return first, popcounts.screen_items(
            stored, wanted, len(code), as_ints(items), limit, as_ints(kept[1])
        )

    rng, rows = np.random.default_rng(7), popcounts.BATCH_WORDS // words
    codes, kept = rng.integers(0, 2**64, (1024, words), np.uint64), np.empty((2, rows), np.int32)
    code, places = ~codes[1003], np.array([1023, *rng.integers(0, 1024, rows - 1)])
    fresh = np.bitwise_count(codes ^ code).sum(axis=1, dtype=int) << popcounts.PLACE_BITS
    items = (rng.integers(0, 20, rows) << popcounts.PLACE_BITS | places).astype(np.int32)
    expected = (fresh + np.arange(1024))[1000 : 1000 + rows], items + fresh[places]
    for limit in (0, *np.concatenate(expected).tolist(), 2**30):
        for found, count, all_items in zip(
            kept, scan(codes, code, items, limit, kept), expected, strict=True
        ):
            assert np.array_equal(found[:count], all_items[all_items < limit])


def test_the_kernels_compile_for_a_cpu_with_no_vector_extensions():
    script = """
import numpy as np
from annservice import core
from annservice.kernels import CompiledKernels
from annservice.kernels.llvm.shuffles import shuffle_bytes
assert not shuffle_bytes()
points = np.random.default_rng(0).normal(size=(1500, 20))
class Index(core.Index):
    _kernels = CompiledKernels()
index = Index(20, eps=0, delta=1e-6, seed=0)
index.add(points)
for method in ("ladder", "cells"):
    assert (index.search(points[:20], method=method).ids == index.search(points[:20], method="exact").ids).all()
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"NUMBA_CPU_NAME": "generic"}, check=True)


def test_the_core_imports_and_runs_on_numpy_alone():
    script = """
import sys
before = set(sys.modules)
import annservice.core
index = annservice.core.Index(2)
index.add([[0, 1], [2, 3]]); index.optimize(); index.search([0, 0])
loaded = {name.split(".")[0] for name in set(sys.modules) - before} - set(sys.stdlib_module_names)
assert {name for name in loaded if "cython" not in name} == {"annservice", "numpy"}, loaded
"""
    subprocess.run([sys.executable, "-c", script], check=True)
