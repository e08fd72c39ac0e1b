"""The codes of one vector, for builds and for queries alike."""

import math

import numpy as np

from annservice.core.dense.rotation import ROUNDS, SIGN_BITS
from annservice.core.dense.sign_codes import LANES
from annservice.kernels.llvm.jit import kernel
from annservice.kernels.llvm.pointers import Floats, Ints, Longs, as_ints
from annservice.kernels.llvm.simd import (
    below,
    floor,
    gather,
    hadamard,
    load,
    lowest_bit,
    negated,
    splat,
    store,
)


@kernel
def _mix(values: Floats, moves: Ints, sign_bit: int, size: int) -> None:
    """Random signs, then the Hadamard transform of a window. It takes two levels a pass, to save on stores."""
    scale = splat(1 / math.sqrt(size))
    for j in range(0, size, 2 * LANES):
        low = hadamard(negated(load(values + j), moves + j, sign_bit) * scale)
        high = hadamard(negated(load(values + (j + LANES)), moves + (j + LANES), sign_bit) * scale)
        store(values + j, low + high)
        store(values + (j + LANES), low - high)
    span = 2 * LANES
    while 4 * span <= size:
        for j in range(0, size // 4, LANES):
            first = values + (j + 3 * (j & -span))
            a, b, c, d = load(first), load(first + span), load(first + 2 * span), load(first + 3 * span)
            store(first, (a + b) + (c + d))
            store(first + span, (a - b) + (c - d))
            store(first + 2 * span, (a + b) - (c + d))
            store(first + 3 * span, (a - b) - (c - d))
        span *= 4
    for j in range(0, size - span, LANES):
        low, high = load(values + j), load(values + (j + span))
        store(values + j, low + high)
        store(values + (j + span), low - high)


@kernel
def rotate(point: Floats, size: int, rotation: Ints, width: int, rotated: Floats, spare: Floats) -> None:
    """See `core.dense.rotation`. `point` has `size` coordinates, and is padded to `width`, the length of `spare`."""
    # The rounds go to and fro between two buffers, and the last must end in `rotated`.
    source, target = (spare, rotated) if ROUNDS % 2 else (rotated, spare)
    for j in range(size):
        source[j] = point[j]
    for j in range(size, width):
        source[j] = 0
    window = 2 * LANES
    while 2 * window <= width:
        window *= 2
    for round_number in range(ROUNDS):
        moves = rotation + round_number * width
        for j in range(0, width, LANES):
            store(target + j, gather(source, moves + j, SIGN_BITS))
        for sign_bit in range(1 + (window < width)):
            start = sign_bit * (width - window)
            _mix(target + start, moves + start, sign_bit, window)
        source, target = target, source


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
