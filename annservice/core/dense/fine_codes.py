"""The finer screen of a segment whose vectors stay on disk: RaBitQ with four bits a coordinate.

The rotated residual v = Q(x − c) is rounded to a grid, and the result is stretched into y = v + e, where e is
perpendicular to v. Let m = ‖Q(q − c) − y‖ and d = ‖q − x‖. Then d ≤ m + ‖e‖ always, and

    m² = d² + ‖e‖² − 2⟨e, Q(q − x)⟩,

where the last product is one coordinate of a random unit vector, times at most ‖e‖·d. That bounds d from below.
"""

import math
from dataclasses import dataclass

import numpy as np

from annservice.core.arrays import Allocate, Array, squared_norms
from annservice.core.dense.euclidean import DRIFT, Placed, rounding
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.rotation import draw_rotation
from annservice.core.dense.segment import Structure, stored_as

MIDDLE_LEVEL = 7.5
_GRID_STEP = 0.335
"""Of sixteen even steps, this one rounds a standard normal value best."""


@dataclass(frozen=True, eq=False, repr=False)
class FineCodes(Structure):
    """Byte j of a row has coordinate j in its low bits and j + width/2 in its high ones.

    Two floats follow: the step of the grid on which y lies, and ‖e‖. `centres` are the cells' own, rotated.
    """

    rotation: Array = stored_as("fine_rotation")
    centres: Array = stored_as("fine_centres")
    starts: Array = stored_as("fine_starts")
    codes: Array = stored_as("fine_codes")

    @classmethod
    def draw(
        cls, centres: Array, starts: Array, rng: np.random.Generator, kernels: Kernels, allocate: Allocate
    ) -> "FineCodes":
        """With room for the codes. `starts` says where each centre's rows begin."""
        rotation = draw_rotation(width := centres.shape[1], rng)
        codes = allocate("fine_codes", (int(starts[-1]), fine_bytes(width)), np.uint8)
        return cls(rotation, kernels.rotate(centres, rotation), starts, codes)

    def encode_rows(self, kernels: Kernels, start: int, points: Array) -> None:
        rows, width = np.arange(start, start + len(points)), points.shape[1]
        residuals = kernels.rotate(points, self.rotation) - self._centres_of(rows)
        squares = squared_norms(residuals)
        steps = np.maximum(_GRID_STEP * np.sqrt(squares / width), 1e-30)
        levels = np.clip(np.floor(residuals / steps[:, None]) + 8, 0, 15)
        grid, nibbles = levels - MIDDLE_LEVEL, levels.astype(np.uint8)
        steps = squares / np.maximum(np.einsum("ij,ij->i", grid, residuals), 1e-30)
        errors = np.sqrt(squared_norms(grid * steps[:, None] - residuals))
        codes = self.codes[start : start + len(points)]
        codes[:, : width // 2] = nibbles[:, : width // 2] | nibbles[:, width // 2 :] << 4
        codes[:, width // 2 :].view(np.float32)[:] = np.column_stack([steps, errors])

    def bounds(self, kernels: Kernels, query: Placed, rows: Array, spreads: float) -> tuple[Array, Array]:
        """On each row's distance: a lower one that fails only beyond `spreads`, and an upper one that never does."""
        width, codes = len(query.point), self.codes[rows]
        packed, (steps, errors) = codes[:, : width // 2], codes[:, width // 2 :].view(np.float32).T
        grid = np.hstack([packed & 15, packed >> 4]) - MIDDLE_LEVEL
        offsets = kernels.rotate(query.point[None], self.rotation) - self._centres_of(rows)
        measured = np.sqrt(squared_norms(offsets - grid * steps[:, None]))
        doubt = 3 * query.slack + (rounding(8 * width) + DRIFT) * (measured + errors)
        reach = spreads * errors / math.sqrt(width - 1)
        square = np.maximum(measured - doubt, 0) ** 2 - errors**2
        return np.sqrt(reach**2 + np.maximum(square, 0)) - reach, measured + errors + doubt

    def _centres_of(self, rows: Array) -> Array:
        return self.centres[np.searchsorted(self.starts, rows, side="right") - 1]


def fine_bytes(width: int) -> int:
    return width // 2 + 8
