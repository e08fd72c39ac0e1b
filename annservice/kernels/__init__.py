"""The core's hot loops in Numba, with vector instructions and without the GIL."""

import numpy as np
from numba import types

from annservice.core.dense.rotation import draw_rotation
from annservice.kernels import filters, projections, readiness
from annservice.kernels.dense import trace_reading
from annservice.kernels.dense.compiled import CompiledKernels
from annservice.kernels.dense.postponing import disk_calls
from annservice.kernels.dense.searcher import compiled_run
from annservice.kernels.inverted import searcher as inverted_searcher

__all__ = ["CompiledKernels", "warm_up"]


@readiness.loader
def warm_up() -> None:
    """Compile every kernel, or load it from the cache, so that no request has to."""
    kernels = CompiledKernels()
    points, rotation = np.ones((1, 64), np.float32), draw_rotation(64, np.random.default_rng(0))
    codes, members = np.zeros((1, 1, 32), np.uint8), np.zeros((1, 32), np.int32)
    kernels.grid_codes(points, rotation, points[0], points[0, :1], codes)
    kernels.parity_codes(codes[0], np.zeros((1, 256, 32), np.uint8), codes)
    kernels.sign_blocks(points, points, members, np.zeros((1, 640), np.uint8))
    kernels.prune(points, 0, members, points[0], members.copy())
    trace_reading.read_traces.compile((types.int64,))  # type: ignore[attr-defined]
    compiled_run()
    disk_calls()
    filters.warm_up()
    inverted_searcher.warm_up()
    projections.warm_up()
