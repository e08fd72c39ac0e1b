"""The codes of one vector, for builds and for queries alike."""

import numpy as np

from annservice.core.protocol import LANES
from annservice.core.rotation import ROUNDS
from annservice.kernels.compiling import kernel
from annservice.kernels.pointers import Floats, Longs, as_ints
from annservice.kernels.simd import below, floor, hadamard, load, lowest_bit, splat, store


@kernel
def rotate(point: Floats, size: int, signs: Floats, width: int, rotated: Floats) -> None:
    """See `core.rotation`. `point` has `size` coordinates, and is padded to `width`."""
    for j in range(size):
        rotated[j] = point[j]
    for j in range(size, width):
        rotated[j] = 0
    window = LANES
    while 2 * window <= width:
        window *= 2
    for round_number in range(ROUNDS):
        start = (width - window) * (round_number & 1)
        for j in range(0, width, LANES):
            signed = load(rotated + j) * load(signs + (round_number * width + j))
            store(rotated + j, hadamard(signed) if start <= j < start + window else signed)
        span = LANES
        while span < window:
            for j in range(0, window // 2, LANES):
                first = rotated + (start + j + (j & -span))
                low, high = load(first), load(first + span)
                store(first, low + high)
                store(first + span, low - high)
            span *= 2
        if window < width:
            upper = rotated + width // 2
            for j in range(width // 2):
                rotated[j], upper[j] = rotated[j] + upper[j], rotated[j] - upper[j]


@kernel
def grid_code(rotated: Floats, gain: float, dither: Floats, bits: int, code: Longs) -> None:
    """Bit j is floor(rotated[j] · gain + dither[j]) mod 2."""
    half, words = splat(0.5), as_ints(code)
    for j in range(0, bits, LANES):
        halves = (load(rotated + j) * splat(gain) + load(dither + j)) * half
        words[j // LANES] = np.int32(~below(halves - floor(halves), half))


@kernel
def parity_code(vector: Longs, vector_words: int, matrix: Longs, code_words: int, code: Longs) -> None:
    """The exclusive or of the matrix's rows at the vector's set bits, which are packed high bit first."""
    for first in range(0, code_words, 4):
        a = b = c = d = 0
        for word in range(vector_words):
            ones = vector[word]
            while ones:
                row = matrix + ((64 * word + (lowest_bit(ones) ^ 7)) * code_words + first)
                a, b, c, d = a ^ row[0], b ^ row[1], c ^ row[2], d ^ row[3]
                ones &= ones - 1
        code[first], code[first + 1], code[first + 2], code[first + 3] = a, b, c, d
