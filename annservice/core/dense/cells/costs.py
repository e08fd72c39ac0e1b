"""What the screens of sign codes would cost, by the survey's geometry alone."""

import numpy as np

from annservice.core.arrays import Array, squared_norms
from annservice.core.dense.cells.codes import MOST_PREFIX_BITS, prefix_bytes, suffix_bytes
from annservice.core.dense.cost_model import FETCH_BYTES, TYPICAL_SPREADS, Survey
from annservice.core.dense.sign_codes import LANES

_CHANCES = LANES / 3
"""The rows of a block fare much alike, so it passes as if it had only so many."""


class Pairs:
    """Each probe of a survey with each point of its sample. All lengths are squared."""

    def __init__(self, survey: Survey, centres: Array) -> None:
        from_sample, self.to_centres = (
            _squares(points, centres) for points in (survey.sample, survey.probes)
        )
        self.homes, self._width = from_sample.argmin(axis=1), centres.shape[1]
        self._residuals, self._apart = from_sample.min(axis=1) + 1e-30, survey.others
        self._to_homes = self.to_centres[:, self.homes]
        along = (self._to_homes + self._residuals - self._apart) / 2
        self._across = np.maximum(self._to_homes - along**2 / self._residuals, 1e-30)
        nearest = self.to_centres.argmin(axis=1)
        spans = _squares(centres[nearest], centres[self.homes]) + 1e-30
        self.bisectors = (self._to_homes - self.to_centres.min(axis=1, keepdims=True)) ** 2 / (4 * spans)

    def passing(self, bits: int, thresholds: Array) -> Array:
        """The chance that a code of so many bits lets the point through, at each probe's threshold."""
        spreads = 2 * np.sqrt(self._residuals * (np.pi / 2 / bits - 1 / self._width))
        room = (
            thresholds
            - self._apart
            + TYPICAL_SPREADS * spreads * np.sqrt(np.minimum(self._to_homes, thresholds))
        )
        # This is close to the normal distribution. A probe says nothing about itself.
        return (self._apart > 0) * (1 + np.tanh(0.85 * room / (spreads * np.sqrt(self._across)))) / 2

    def screening(self, bits: int, thresholds: Array, is_read: Array) -> Array:
        """For each probe, what both screens cost for a row that it reads, with prefixes of so many bits."""
        rows = (self.passing(bits, thresholds) * is_read).sum(axis=1) / np.maximum(is_read.sum(axis=1), 1)
        refining = suffix_bytes(bits, self._width) + 4 * FETCH_BYTES / LANES
        return prefix_bytes(bits) - np.expm1(-_CHANCES * rows) * refining


def _squares(points: Array, centres: Array) -> Array:
    points, centres = points.astype(np.float64), centres.astype(np.float64)
    return np.maximum(squared_norms(points)[:, None] - 2 * points @ centres.T + squared_norms(centres), 0)


def best_prefix(survey: Survey, centres: Array) -> int:
    """A longer one costs more for every row, and leaves fewer to refine. The walls are not measured yet."""
    pairs, thresholds, width = Pairs(survey, centres), survey.neighbours[:, None], centres.shape[1]
    most = min(width - 32, MOST_PREFIX_BITS)
    lengths = np.unique(np.rint(np.geomspace(1, most // 32, 12)).astype(int) * 32).tolist()
    is_read = pairs.bisectors <= thresholds
    return int(
        min(lengths, key=lambda bits: pairs.screening(bits, thresholds, is_read) @ is_read.sum(axis=1))
    )
