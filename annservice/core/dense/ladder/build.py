"""The Kushilevitz–Ostrovsky–Rabani ladder: one hypercube code for each scale of distance, in M replicas.

A replica of a real vector is a Johnson–Lindenstrauss projection, and each rung keeps the parity of its
coordinates on a grid of that rung's step. A replica of a bit vector is a sparse random projection mod 2.

One more replica, the pilot, is kept for a sample of the rows. A query picks its rung by binary search with the
pilot alone, so that the choice is independent of the codes that then screen the points.
"""

from dataclasses import dataclass, replace

import numpy as np

from annservice.core.arrays import Allocate, Array, round_up
from annservice.core.dense.kernels import Kernels
from annservice.core.dense.laws import matrix_density
from annservice.core.dense.method import Draft
from annservice.core.dense.rotation import draw_rotation
from annservice.core.dense.segment import Structure, stored_as
from annservice.core.options import Settings

PILOT_STRIDE = 32
_BYTES_PER_POINT = 960
_LEAST_RUNGS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Ladder(Structure):
    """codes[replica, rung, row]. Among the random parts, the pilot's come after those of the replicas."""

    bits: int = stored_as("bits")
    usual_rung: int = stored_as("table_rung")
    steps: Array = stored_as("ladder_steps")
    codes: Array = stored_as("ladder_codes", lazy=True)
    pilot_codes: Array = stored_as("pilot_codes", lazy=True)
    # Picks a query's first replica. It is an array, since a segment's JSON may be shown.
    hash_key: Array = stored_as("hash_key")
    # Of real vectors.
    rotations: Array = stored_as("ladder_rotations")
    dither: Array = stored_as("ladder_dither")
    gains: Array = stored_as("ladder_gains")
    # Of bit vectors.
    matrices: Array = stored_as("ladder_matrices")

    def encode(self, kernels: Kernels, replica: int, stored: Array, points: Array, codes: Array) -> None:
        """Fill codes[rung, i] for one replica."""
        if len(self.matrices):
            kernels.parity_codes(np.ascontiguousarray(stored), self.matrices[replica], codes)
        else:
            grid = self.rotations[replica], self.dither[replica], self.gains
            kernels.grid_codes(np.ascontiguousarray(points), *grid, codes)

    def encode_rows(self, kernels: Kernels, start: int, stored: Array, points: Array) -> None:
        """Write every replica's codes for consecutive rows of a segment."""
        for replica, codes in enumerate(self.codes):
            self.encode(kernels, replica, stored, points, codes[:, start : start + len(points)])
        sample, first = slice(-start % PILOT_STRIDE, None, PILOT_STRIDE), -(-start // PILOT_STRIDE)
        codes = self.pilot_codes[:, first : first + len(points[sample])]
        self.encode(kernels, len(self.codes), stored[sample], points[sample], codes)


def code_bits(settings: Settings) -> int:
    return round_up(settings.bits, 32)


def code_bytes(bits: int) -> int:
    """Codes are padded with zeros to whole vector registers."""
    return round_up(bits, 256) // 8


def best_ratio(binary: bool) -> float:
    """The distance / step at which a rung separates best: about a quarter of the code bits differ there."""
    return 0.6 if binary else 1 / 3.2


def choose_steps(neighbour_distances: Array, settings: Settings) -> tuple[Array, int]:
    """The steps of the rungs, ascending by factors of two or more, and which one suits the typical point.

    Any rung is correct for any query, so rungs are kept only around the scales where points have neighbours.
    """
    binary = settings.metric.is_binary
    distances = neighbour_distances[neighbour_distances > 0]
    ideal = np.log2((distances if len(distances) else np.ones(1)) / best_ratio(binary))
    typical = np.sort(ideal)[len(ideal) // 2]
    octaves = np.rint(ideal - typical)
    candidates = np.arange(octaves.min() - 2, octaves.max() + 3)
    if binary:
        candidates = candidates[typical + candidates >= 0]
    demand = (3.0 ** -np.abs(candidates[:, None] - octaves)).mean(axis=1)
    demand[candidates == 0] = np.inf
    room = max(_LEAST_RUNGS, _BYTES_PER_POINT // (settings.replicas * code_bytes(code_bits(settings))))
    wanted = np.argsort(-demand, kind="stable")[:room]
    chosen = np.sort(candidates[wanted[demand[wanted] >= 0.04]])
    return 2 ** (typical + chosen), int(np.searchsorted(chosen, 0))


def grid_gains(steps: Array, width: int) -> Array:
    """A rotated coordinate times √width is a JL coordinate, and that over the step is its place on the grid."""
    return (np.sqrt(width) / steps).astype(np.float32)


def ladder_for(draft: Draft) -> Ladder | None:
    if not draft.settings.ladder:
        return None
    settings, squares = draft.settings, draft.survey.neighbours
    steps, usual_rung = choose_steps(squares if settings.metric.is_binary else np.sqrt(squares), settings)
    ladder = draw_ladder(settings, steps, len(draft.vectors), draft.space.width, draft.rng, draft.allocate)
    return replace(ladder, usual_rung=usual_rung)


def draw_ladder(
    settings: Settings, steps: Array, rows: int, width: int, rng: np.random.Generator, allocate: Allocate
) -> Ladder:
    bits, replicas = code_bits(settings), settings.replicas
    size = code_bytes(bits)
    codes = allocate("ladder_codes", (replicas, len(steps), rows, size), np.uint8)
    pilot_codes = allocate("pilot_codes", (len(steps), -(-rows // PILOT_STRIDE), size), np.uint8)
    ladder = Ladder(bits, steps=steps, codes=codes, pilot_codes=pilot_codes)
    if settings.metric.is_binary:
        matrices = allocate("ladder_matrices", (replicas + 1, len(steps), settings.dim, size), np.uint8)
        for replica, rung in np.ndindex(replicas + 1, len(steps)):
            ones = _sparse_bits(settings.dim, bits, matrix_density(float(steps[rung])), rng)
            matrices[replica, rung, :, : bits // 8] = np.packbits(ones, axis=1, bitorder="little")
        ladder = replace(ladder, matrices=matrices)
    else:
        width = max(width, bits, 256)
        rotations = np.stack([draw_rotation(width, rng) for _ in range(replicas + 1)])
        dither = rng.uniform(0, 2, (replicas + 1, bits)).astype(np.float32)
        ladder = replace(ladder, rotations=rotations, dither=dither, gains=grid_gains(steps, width))
    return replace(ladder, hash_key=rng.integers(0, 2**63, 1))


def _sparse_bits(rows: int, columns: int, density: float, rng: np.random.Generator) -> Array:
    """Independent bits, in time that follows the ones: a Poisson rain leaves each cell dry with 1 − density."""
    ones = np.zeros(rows * columns, bool)
    ones[rng.integers(0, ones.size, rng.poisson(-np.log1p(-density) * ones.size))] = True
    return ones.reshape(rows, columns)
