"""Limits on one answer, so that a small request cannot ask for all the memory there is."""

from annservice.core.concurrency.hurry import afford
from annservice.core.errors import TooLarge
from annservice.model.requests import MAX_HITS

MAX_COORDINATES = 1 << 24
_MOST_PAYLOAD_BYTES = 256 << 20
_WORK_OF_A_NUMBER = 512


def check_hits(queries: int, k: int) -> None:
    if queries * k > MAX_HITS:
        raise TooLarge(
            f"{queries:,} vectors with k={k:,} ask for more than the limit of {MAX_HITS:,} hits. "
            f"Send at most {MAX_HITS // k:,} vectors at a time."
        )


def check_coordinates(points: int, dim: int) -> None:
    afford(_WORK_OF_A_NUMBER * points * dim)
    if points * dim > MAX_COORDINATES:
        raise TooLarge(
            f"The vectors of {points:,} points pass the limit of {MAX_COORDINATES:,} numbers in one answer. "
            f"Ask for at most {MAX_COORDINATES // dim:,} points at a time, or leave the vectors out."
        )


def check_numbers(field: str, numbers: int) -> None:
    """Of a field whose values differ in size."""
    if numbers > MAX_COORDINATES:
        raise TooLarge(
            f"The values of {field!r} have {numbers:,} numbers, above the limit of {MAX_COORDINATES:,} in one answer. "
            "Ask for fewer points at a time, or leave the vectors out."
        )


def check_payload_bytes(size: int) -> None:
    if size > _MOST_PAYLOAD_BYTES:
        raise TooLarge(
            f"The payloads pass the limit of {_MOST_PAYLOAD_BYTES >> 20} MiB in one answer. "
            "Ask for fewer points at a time, or leave the payloads out."
        )
