"""The hot loops in plain NumPy: what `annservice.core.Index` runs, and what the compiled kernels are held to."""

from contextlib import AbstractContextManager, nullcontext

from annservice.core.planner import Plan
from annservice.core.protocol import Searcher
from annservice.core.reference import encoding
from annservice.core.reference.searcher import NumpySearcher


class NumpyKernels:
    rotate = staticmethod(encoding.rotate)
    grid_codes = staticmethod(encoding.grid_codes)
    parity_codes = staticmethod(encoding.parity_codes)
    sign_blocks = staticmethod(encoding.sign_blocks)
    prune = staticmethod(encoding.prune)

    def building(self) -> AbstractContextManager[object]:
        return nullcontext()

    def searcher(self, plan: Plan) -> Searcher:
        return NumpySearcher(plan, self)
