"""The one interface of the methods: how each is built, what it costs, and its search in NumPy."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from annservice.core.arrays import Allocate, Array
from annservice.core.concurrency.forking import cached_property
from annservice.core.dense.cost_model import FETCH_BYTES, Survey, take_survey
from annservice.core.dense.euclidean import EuclideanSpace
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.plan import Step
from annservice.core.dense.segment import DensePart, DenseSegment, Structure
from annservice.core.dense.verifier import Shortcut, Verifier
from annservice.core.options import SearchOptions, Settings

_SCATTERED = 2.5
"""A byte of a row that a filter picks out takes about so many times as long as one of a stream of codes."""

Encode = Callable[[int, Array, Array], None]
"""Takes consecutive rows of a segment: the number of the first, their stored vectors, and their points."""


class Demand(NamedTuple):
    """What a search asks of one segment.

    It may drop a true neighbour with probability `budget`.
    No hit lies beyond the root of `square`, in the segment's space.
    """

    k: int
    budget: float
    square: float


@dataclass
class Draft:
    """A segment that is being built, with its vectors in place. `starts` says where each centre's rows begin."""

    settings: Settings
    space: EuclideanSpace
    vectors: Array
    centres: Array
    starts: Array
    rng: np.random.Generator
    allocate: Allocate

    @cached_property
    def survey(self) -> Survey:
        return take_survey(self.vectors, self.space, self.starts, self.rng)


class Method:
    """A build calls `draw`, `encoding`, `derive` and `estimate`, each on all methods before the next."""

    name: str
    structure: type[Structure] | None = None
    gammas: tuple[float, ...] = ()
    """Stopping rules at which a calibration measures the work, from early to late. Most methods have none."""
    needs = "delta above 0"

    def draw(self, draft: Draft) -> Structure | None:
        """Its random parts, and room for the codes."""
        return None

    def encoding(
        self, segment: DenseSegment, kernels: Kernels, cells: range
    ) -> AbstractContextManager[Encode]:
        """Writes the codes of some cells. The methods share one pass, since embedding the rows is costly."""
        return nullcontext(lambda start, stored, points: None)

    def derive(self, segment: DenseSegment, kernels: Kernels, allocate: Allocate) -> Structure | None:
        """Its structure, if that is made from the others."""
        return None

    def estimate(self, segment: DenseSegment, survey: Survey) -> dict[str, float]:
        """What `cost` needs in `segment.costs`."""
        return {}

    def cost(self, part: DensePart, segment: DenseSegment, demand: Demand) -> float | None:
        """As `cost_model` counts it, or None if it cannot keep the promise by itself."""
        return None

    def step(self, part: DensePart, segment: DenseSegment, budget: float) -> Step:
        return Step(part, self.name)

    def shortcut(
        self, main: "Method", part: DensePart, segment: DenseSegment, options: SearchOptions, demand: Demand
    ) -> Step | None:
        """A step in which it may answer ahead of `main`, if that is worth trying."""
        return None

    def work(self, segment: DenseSegment, screened: float, verified: float) -> float:
        """The cost of a search that has run, from its counts."""
        return verified * (segment.row_bytes + FETCH_BYTES)

    def search(self, verifier: Verifier, shortcut: Shortcut) -> None:
        """Run a step that names it."""
        raise NotImplementedError


class _Exact(Method):
    name = "exact"

    def estimate(self, segment: DenseSegment, survey: Survey) -> dict[str, float]:
        return {"exact": segment.values.nbytes, "usual": survey.usual}

    def cost(self, part: DensePart, segment: DenseSegment, demand: Demand) -> float:
        whole = segment.costs["exact"]
        if part.count == len(segment):
            return whole
        return min(whole, _SCATTERED * (whole / len(segment) + 64) * part.count) + len(segment) / 8

    def search(self, verifier: Verifier, shortcut: Shortcut) -> None:
        verifier.verify(np.arange(len(verifier.step.part.data)))


EXACT = _Exact()


def verifying_cost(part: DensePart, segment: DenseSegment, k: int) -> float:
    """A screen leaves about twice the hits to verify."""
    return 2 * min(k, part.count) * segment.costs["exact"] / len(segment)
