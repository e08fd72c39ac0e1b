"""The one scan of sign codes, which cells and the graph share: ⟨s, q⟩ for 32 points at a time, by table."""

from annservice.core.dense.sign_codes import LANES
from annservice.kernels.dense.codes import rotate
from annservice.kernels.dense.structs import Search
from annservice.kernels.llvm.jit import inlined, kernel
from annservice.kernels.llvm.pointers import Bytes, Floats, as_floats, float32, int64
from annservice.kernels.llvm.shuffles import MOST_BYTES, shuffled_sums
from annservice.kernels.llvm.simd import Lanes, load, splat, store_subset_sums

_TOP_ENTRY = 62


@inlined
def prepare_lookup(search: Search) -> None:
    width = search.plan.width
    rotate(search.point, width, search.step.data.cell_rotation, width, search.rotated, search.spare)
    tabulate(search)


@kernel
def tabulate(search: Search) -> None:
    """Tabulate the rotated query by nibble, so that ⟨s, q⟩ ≈ sum_step · (the sum of a code's entries) − sum_offset."""
    data, width, rotated, lookup = search.step.data, search.plan.width, search.rotated, search.lookup
    dither, zero = data.sign_dither, float32(0)
    top = total = dithered = zero
    for j in range(width // 4):
        span = (
            abs(rotated[4 * j]) + abs(rotated[4 * j + 1]) + abs(rotated[4 * j + 2]) + abs(rotated[4 * j + 3])
        )
        top, total, dithered = max(top, span), total + span, dithered + (dither[j] - float32(0.5))
    scale = float32(_TOP_ENTRY / max(top, 1e-30))
    for j in range(width // 4):
        four = rotated + 4 * j
        least = min(four[0], zero) + min(four[1], zero) + min(four[2], zero) + min(four[3], zero)
        store_subset_sums(lookup + 16 * j, four, scale, dither[j] - least * scale)
    search.sum_step = 2 / scale
    search.sum_offset = total + search.sum_step * dithered


@kernel
def _portable_sums(block: Bytes, lookup: Bytes, size: int, sums: Floats) -> None:
    for lane in range(LANES):
        total = 0
        for j in range(size):
            code = int64(block[j * LANES + lane])
            total += int64(lookup[32 * j + (code & 15)]) + int64(lookup[32 * j + 16 + (code >> 4)])
        sums[lane] = total


@inlined
def block_values(search: Search, block: Bytes) -> Floats:
    """The bases, then the gains, then the spreads or rows."""
    return as_floats(block + (LANES // 8) * search.plan.width)


@inlined
def block_sums(search: Search, block: Bytes, lookup: Bytes, size: int, ahead: tuple[Bytes, ...]) -> Lanes:
    """For each lane, the sum of the entries of its `size` bytes of code. Meanwhile it prefetches from `ahead`."""
    if search.plan.portable:
        _portable_sums(block, lookup, size, search.lanes)
        return load(search.lanes)
    (sums,) = shuffled_sums(block, (lookup,), min(size, MOST_BYTES), ahead)
    for j in range(MOST_BYTES, size, MOST_BYTES):
        sums = sums + shuffled_sums(block + LANES * j, (lookup + 32 * j,), min(size - j, MOST_BYTES), ())[0]
    return sums


@inlined
def estimate_block(search: Search, block: Bytes, ahead: tuple[Bytes, ...]) -> Lanes:
    """For each lane, the estimate of ‖q − x‖² − ‖q − c‖²."""
    sums, values = (
        block_sums(search, block, search.lookup, search.plan.width >> 3, ahead),
        block_values(search, block),
    )
    return load(values) + load(values + LANES) * (sums * splat(search.sum_step) - splat(search.sum_offset))
