"""The compiled twin of `core.metrics`: all that a search does differently for each metric."""

import math

import numpy as np

from annservice.core import metrics
from annservice.core.dense.euclidean import DRIFT, FARTHEST_QUERY, LARGEST_NORM
from annservice.core.metrics import SAME_DIRECTION
from annservice.core.vectors import MAX_MAGNITUDE
from annservice.kernels.dense.distances import (
    as_halves,
    differing_bits,
    exact_norm,
    product_and_square,
    squared_distance,
    widen,
)
from annservice.kernels.dense.structs import CELLS, PLACED, UNPLACED, Search, spend
from annservice.kernels.llvm.indirect import call
from annservice.kernels.llvm.jit import kernel
from annservice.kernels.llvm.pointers import (
    Doubles,
    Floats,
    as_bytes,
    as_floats,
    as_longs,
    float32,
    float64,
    int64,
    is_null,
)

L2, COSINE, DOT, HAMMING = range(4)
CODES = {
    metrics.L2.name: L2,
    metrics.COSINE.name: COSINE,
    metrics.DOT.name: DOT,
    metrics.HAMMING.name: HAMMING,
}
_LEAST_SAFE_SQUARE = 1e-25


@kernel
def prepare_query(search: Search) -> bool:
    """False if the values of `search.query` are refused."""
    plan, query, exact, unit = search.plan, search.query, search.exact_query, search.unit_query
    search.postponed_count = search.bounded = 0
    if plan.metric == HAMMING:
        return True
    dim, refused = plan.dim, 0
    for j in range(dim):
        refused |= not abs(query[j]) <= float32(MAX_MAGNITUDE)
        exact[j] = query[j]
    if plan.metric != L2:
        norm = search.query_norm = exact_norm(query, dim)
        refused |= norm == 0 and plan.metric == COSINE
        inverse = 1 / norm if norm > 0 else 0.0
        for j in range(dim):
            unit[j] = exact[j] * inverse
        if plan.metric == COSINE:
            for j in range(dim):
                exact[j] *= inverse
    return refused == 0


@kernel
def place_query(search: Search) -> bool:
    """As `EuclideanSpace.place`. False if the codes can say nothing about this query."""
    plan, data, point, exact = search.plan, search.step.data, search.point, search.exact_query
    dim, origin, scale, stretch, square = plan.dim, data.origin, data.scale, 1.0, 0.0
    search.slope, search.intercept = scale * scale * (2 if plan.metric == COSINE else 1), 0.0
    search.placing = UNPLACED
    if plan.metric == DOT:
        if search.query_norm == 0:
            return False
        stretch = data.top_norm / search.query_norm
        search.slope, search.intercept = 2 * scale * scale * stretch, 2 * LARGEST_NORM**2
    if plan.metric == HAMMING:
        packed, square = as_bytes(search.query), float(dim)
        if search.step.method == CELLS:
            for j in range(dim):
                point[j] = int64(packed[j >> 3]) >> (~j & 7) & 1
    else:
        for j in range(dim):
            coordinate = (exact[j] * stretch - origin[j]) * scale
            point[j], square = coordinate, square + coordinate * coordinate
    for j in range(dim, plan.width):
        point[j], square = -origin[j] * scale, square + (origin[j] * scale) ** 2
    search.length = math.sqrt(square)
    search.slack = DRIFT * search.length + data.least_slack
    search.placing = PLACED if search.length <= FARTHEST_QUERY else UNPLACED
    return search.placing == PLACED


@kernel
def measure(search: Search, row: int) -> float:
    """A row's rdist: exact if it is below the bound, and to float32's precision otherwise."""
    plan = search.plan
    stored, dim = search.step.data.vectors + row * plan.row_bytes, plan.dim
    search.verified += 1
    spend(search, plan.row_bytes + 64)
    if plan.metric == HAMMING:
        return float(differing_bits(as_longs(stored), as_longs(search.query), plan.row_bytes >> 3))
    if not is_null(search.step.data.vector_checksums) and not call(plan.is_sound, search, row):
        return np.inf
    vector = as_floats(stored)
    if plan.row_bytes < plan.query_bytes:
        vector = search.widened
        widen(as_halves(stored), dim, vector)
    if plan.metric == L2:
        rdist = float(float64(squared_distance(vector, search.query, dim)))
        doubt = plan.rounding * rdist if rdist > _LEAST_SAFE_SQUARE else np.inf
    else:
        product, square = product_and_square(vector, search.unit_query, dim)
        if square < _LEAST_SAFE_SQUARE:
            rdist, doubt = 0.0, np.inf
        elif plan.metric == COSINE:
            rdist, doubt = 1 - product / math.sqrt(square), 2 * plan.rounding
        else:
            rdist, doubt = (
                -product * search.query_norm,
                plan.rounding * math.sqrt(square) * search.query_norm,
            )
    return (
        rdist if rdist - doubt >= search.bound else exact_rdist(plan.metric, vector, search.exact_query, dim)
    )


@kernel
def exact_rdist(metric: int, x: Floats, query: Doubles, size: int) -> float:
    """For `cosine` the query has length 1, and ‖x̂ − q‖²/2 keeps the digits that 1 − cos would lose."""
    total = 0.0
    if metric == L2:
        for j in range(size):
            total += (x[j] - query[j]) ** 2
        return total
    if metric == COSINE:
        inverse = 1 / exact_norm(x, size)
        for j in range(size):
            total += (x[j] * inverse - query[j]) ** 2
        return total / 2 if total / 2 >= SAME_DIRECTION else 0.0
    for j in range(size):
        total -= x[j] * query[j]
    return total
