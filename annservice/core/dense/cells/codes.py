"""The two screens of a cell: a short prefix of every sign code, and then the rest of the codes in blocks that pass.

For a point x with residual r = x − c, take the signs s of the first m of its D rotated coordinates, and A = ⟨s, r⟩.
For u = q − c, the product ⟨s, u⟩ is A·⟨u, r⟩/‖r‖² plus an error. Given the rotated r, that error is one coordinate of
a random unit vector, so RaBitQ's law holds for any m. Its spread is at most

    σ · min(‖u‖, ‖q − x‖),    where σ² = (m − A²/‖r‖²) / (D − 1).

A point within t of the query therefore shows, to within that error and for any anchor a,

    ⟨s, q − a⟩ ≥ (‖u‖² − t²) · slope + floor,    where slope = A / (2‖r‖²) and floor = A/2 + ⟨s, c − a⟩.

The rounding of a query's lookup tables grows with ‖q − a‖, so each cell has an anchor that lies near it. That
rounding is dithered, and so is independent of the error above: their variances add.
"""

import numpy as np

from annservice.core.arrays import Array, squared_norms
from annservice.core.dense import laws
from annservice.core.dense.sign_codes import LANES

ORIGIN = -1
"""The anchor of most cells. Any other is the number of the cell whose centre it is."""
LEAST_PREFIX_SPREADS = 2.0
"""A prefix is so noisy that a narrower screen would lose many neighbours and save little."""
LEAST_PREFIX_REACH = 0.95
"""As a share of τ. Spending more of a large ε on the prefixes would keep the promise, but lose much recall."""
MOST_PREFIX_BITS = 2048
"""The sum of a prefix's entries in the lookup tables must fit 16 bits."""
SLOPE_ROUNDING = 2.0**-6
"""A stored slope is never too great, and is too small by less than this share."""
_ANCHOR_REACH = 4.0
_LEAST_SQUARE = 1e-20


def screen_spreads(budget: float) -> float:
    """The width of each screen. A point meets both, so they split the budget."""
    return laws.sign_spreads(budget / 2)


def prefix_bytes(bits: int) -> int:
    """Of one row. A block has byte j of 32 prefixes side by side, and then for each the word of `_packed`."""
    return bits // 8 + 4


def suffix_bytes(bits: int, width: int) -> int:
    """Of one row. The suffixes are blocks as `sign_codes` describes them, without the bytes of the prefixes."""
    return (width - bits) // 8 + 12


def choose_anchors(centres: Array, spans: Array) -> Array:
    """For each cell, an anchor within a few times its span, which is the length of a typical residual."""
    chosen: list[int] = []
    anchors, limits = np.full(len(centres), ORIGIN), (_ANCHOR_REACH * spans) ** 2
    for cell in np.flatnonzero(squared_norms(centres) > limits):
        squares = squared_norms(centres[chosen] - centres[cell])
        if squares.min(initial=np.inf) <= limits[cell]:
            anchors[cell] = chosen[squares.argmin()]
        else:
            anchors[cell] = cell
            chosen.append(int(cell))
    return anchors


def write_prefixes(whole: Array, residuals: Array, centre: Array, blocks: Array) -> float:
    """Fill the blocks, and return the greatest σ. `whole` are the blocks of `sign_codes`, and `centre` is c − a."""
    size = blocks.shape[1] - 4 * LANES
    bits, squares = 8 * size // LANES, squared_norms(residuals).astype(np.float64)
    sums = np.abs(residuals[:, :bits]).sum(axis=1, dtype=np.float64)
    along_centre = 2 * np.einsum("ij,j->i", residuals[:, :bits] > 0, centre[:bits]) - centre[:bits].sum()
    # A point at the very centre has no direction, and always passes.
    apart = squares > _LEAST_SQUARE
    inverses = apart / np.maximum(squares, _LEAST_SQUARE)
    words = np.zeros(len(blocks) * LANES, np.uint32)
    words[: len(sums)] = _packed(np.where(apart, sums / 2 + along_centre, -np.inf), sums * inverses / 2)
    blocks[:, :size], blocks[:, size:] = whole[:, :size], words.view(np.uint8).reshape(len(blocks), -1)
    return float(np.sqrt((bits - sums**2 * inverses)[apart].max(initial=0) / (residuals.shape[1] - 1)))


def _packed(floors: Array, slopes: Array) -> Array:
    """The high 16 bits of each as a float32, rounded down, with the floor above the slope."""
    high, low = (values.astype(np.float32).view(np.uint32) for values in (floors, slopes))
    return np.where(floors < 0, high + 0xFFFF, high) & 0xFFFF0000 | low >> 16


def read_prefixes(blocks: Array, rotated: Array) -> tuple[Array, Array, Array]:
    """For every lane: ⟨s, q − a⟩, the slope and the floor."""
    signs = blocks[:, : -4 * LANES].reshape(len(blocks), -1, LANES).transpose(0, 2, 1)
    bits = np.unpackbits(signs, axis=2, bitorder="little")
    words = blocks[:, -4 * LANES :].view(np.uint32).ravel()
    slopes, floors = (words << 16).view(np.float32), (words & 0xFFFF0000).view(np.float32)
    return ((2.0 * bits - 1) @ rotated[: bits.shape[2]]).ravel(), slopes.astype(np.float64), floors
