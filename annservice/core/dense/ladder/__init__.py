"""The ladder: the hypercube codes of Kushilevitz, Ostrovsky and Rabani."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from annservice.core.dense import laws
from annservice.core.dense.cost_model import FETCH_BYTES, TYPICAL_SPREADS, Survey, within
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.ladder.build import Ladder, best_ratio, ladder_for
from annservice.core.dense.ladder.search import search_ladder
from annservice.core.dense.method import Demand, Encode, Method, verifying_cost
from annservice.core.dense.plan import Step
from annservice.core.dense.segment import DensePart, DenseSegment

_CHANCES = {binary: laws.flip_probability(laws.RATIOS, binary) for binary in (False, True)}
_SCATTERED = 1.5
"""The rows that pass a replica lie far apart, so a byte of them takes longer to read than one of a cell."""


class _LadderMethod(Method):
    name, structure = "ladder", Ladder
    needs = "delta above 0 and the setting ladder"
    draw, search = staticmethod(ladder_for), staticmethod(search_ladder)

    def encoding(
        self, segment: DenseSegment, kernels: Kernels, cells: range
    ) -> AbstractContextManager[Encode]:
        return nullcontext(partial(segment[Ladder].encode_rows, kernels))

    def estimate(self, segment: DenseSegment, survey: Survey) -> dict[str, float]:
        return {name: self._estimate(segment, near) for name, near in survey.by_radius(self.name)}

    def _estimate(self, segment: DenseSegment, survey: Survey) -> float:
        (replicas, _, rows, size), binary = segment[Ladder].codes.shape, segment.space.metric.is_binary
        ratios = survey.squared_ratios if binary else np.sqrt(survey.squared_ratios)
        edge = laws.flip_probability(best_ratio(binary), binary)
        spreads = np.sqrt(edge * (1 - edge) / (segment[Ladder].bits * np.arange(1, replicas + 1)))
        # The law rises with the ratio, so it is inverted once instead of evaluated for every pair.
        reaches = np.interp(edge + TYPICAL_SPREADS * spreads, _CHANCES[binary], laws.RATIOS, right=np.inf)
        left = [np.mean(ratios < reach / best_ratio(binary)) for reach in reaches]
        each = 1.25 * size + 2 * size * sum(left[:-1]) + (segment.row_bytes + FETCH_BYTES) * left[-1]
        return float(rows * each + 64 * segment.space.width * (replicas + 1))

    def cost(self, part: DensePart, segment: DenseSegment, demand: Demand) -> float | None:
        usual = segment.costs[self.name] + verifying_cost(part, segment, demand.k)
        cost = min(usual, within(segment.costs, self.name, demand.square))
        return _SCATTERED * cost if demand.budget else None

    def work(self, segment: DenseSegment, screened: float, verified: float) -> float:
        return screened * segment[Ladder].codes.shape[3] * 1.5 + super().work(segment, screened, verified)

    def step(self, part: DensePart, segment: DenseSegment, budget: float) -> Step:
        ladder, binary = segment[Ladder], segment.space.metric.is_binary
        cutoffs = laws.ladder_cutoffs(ladder.bits, len(ladder.codes), laws.rounded_down(budget), binary)
        return Step(part, self.name, cutoffs=cutoffs)


LADDER = _LadderMethod()
