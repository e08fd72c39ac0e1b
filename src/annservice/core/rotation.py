"""The fast random rotation behind every code: rounds of random signs and Hadamard transforms.

A width that is no power of two is covered by a window of the next lower power, at alternate ends, followed by
a butterfly between the two halves.
"""

import numpy as np

from annservice.core.arrays import Array, round_up

ROUNDS = 4


def padded_width(dim: int) -> int:
    """Whole vector registers, and enough dimensions for the laws to hold."""
    return max(64, round_up(dim, 32))


def window(width: int, round_number: int) -> slice:
    size = 1 << width.bit_length() - 1
    return slice(width - size, width) if round_number % 2 else slice(0, size)


def draw_rotation(width: int, rng: np.random.Generator) -> Array:
    """Signs of shape (ROUNDS, width), already scaled so that each round keeps lengths."""
    signs = rng.choice([-1.0, 1.0], (ROUNDS, width))
    size = window(width, 0).stop
    for round_number in range(ROUNDS):
        signs[round_number, window(width, round_number)] /= np.sqrt(size)
    return (signs if size == width else signs / np.sqrt(2)).astype(np.float32)
