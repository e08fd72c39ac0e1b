"""What the rest of the package runs: the kernels once they are ready, and their NumPy twins until then."""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.core.dense import plan as dense
from annservice.core.dense.numpy_kernels import NumpyKernels
from annservice.core.inverted import numpy_searcher
from annservice.core.inverted import plan as inverted
from annservice.kernels import filters
from annservice.kernels.blas import serial_blas
from annservice.kernels.dense.compiled import CompiledKernels
from annservice.kernels.inverted.searcher import CompiledSearcher
from annservice.kernels.readiness import is_compiling, is_ready

_COMPILED, _NUMPY = CompiledKernels(), NumpyKernels()


class DenseKernels:
    """It chooses anew for each call, so a long build changes to the kernels as soon as they are ready."""

    is_compiling = staticmethod(is_compiling)

    def building(self) -> Any:
        return serial_blas()

    def searcher(self, plan: dense.Plan) -> dense.Searcher:
        # A copy, since the plan holds its searcher, and a cycle would keep its segments in memory.
        return _searcher(_COMPILED.searcher, _NUMPY.searcher, plan if is_ready() else replace(plan))

    def __getattr__(self, loop: str) -> Any:
        plain = getattr(_NUMPY, loop)
        return getattr(_COMPILED, loop) if is_ready() else plain


def inverted_searcher(plan: inverted.Plan) -> Any:
    return _searcher(CompiledSearcher, numpy_searcher.NumpySearcher, plan)


def sort_terms(text: Array, offsets: Array, chosen: Array) -> tuple[Array, Array, Array]:
    """The text and offsets of the chosen terms, sorted and distinct, and the new code of each. It uses up `chosen`."""
    codes = np.empty(len(offsets), np.int64)
    if is_ready():
        kept, ends = np.empty_like(text), np.empty(len(chosen) + 1, np.int64)
        count = filters.sort_terms(text, offsets, chosen, np.empty_like(chosen), codes, kept, ends)
        return kept[: ends[count]].copy(), ends[: count + 1].copy(), codes
    chars, spans = text.tobytes(), zip(offsets[chosen].tolist(), offsets[chosen + 1].tolist(), strict=True)
    terms = [chars[start:end] for start, end in spans]
    code_of = {term: code for code, term in enumerate(sorted(set(terms)))}
    codes[chosen] = [code_of[term] for term in terms]
    ends = np.array([0, *accumulate(map(len, code_of))], np.int64)
    return np.frombuffer(b"".join(code_of), np.uint8).copy(), ends, codes


def _searcher(compiled: Callable[[Any], Any], plain: Callable[[Any], Any], plan: Any) -> Any:
    return compiled(plan) if is_ready() else _InterimSearcher(plain(plan), lambda: compiled(plan))


class _InterimSearcher:
    """A searcher is kept for as long as its snapshot, which may outlast the compilation."""

    def __init__(self, plain: Any, make_compiled: Callable[[], Any]) -> None:
        self._plain, self._make_compiled = plain, make_compiled
        self._compiled = None

    def __getattr__(self, search: str) -> Any:
        if self._compiled is None and is_ready():
            afford()
            self._compiled = self._make_compiled()
        return getattr(self._compiled or self._plain, search)
