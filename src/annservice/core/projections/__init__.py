"""Random projections, their bounds, sketches and low-rank approximation."""

from annservice.core.projections.bounds import distortion_bound, min_dim
from annservice.core.projections.kinds import LINEAR_KINDS
from annservice.core.projections.projection import (
    Projection,
    load_projection,
    make_projection,
    projection_bytes,
)
from annservice.core.projections.rows import SparseRows

__all__ = [
    "LINEAR_KINDS",
    "Projection",
    "SparseRows",
    "distortion_bound",
    "load_projection",
    "make_projection",
    "min_dim",
    "projection_bytes",
]
