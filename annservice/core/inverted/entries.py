"""A value or a query is a row of entries, in ascending order of term.

A sparse vector's entries are its indices and values. A text's are the hashes of its terms, and their counts.
"""

import struct
from collections.abc import Iterable
from hashlib import blake2b

import numpy as np

from annservice.core.arrays import Array
from annservice.core.segments.ragged import split

ENTRY = np.dtype([("term", "<i8"), ("weight", "<f4")])
_pack_entry = struct.Struct("<qf").pack


def hash_of(term: str) -> int:
    """Among a million terms, a given one shares its 64 bits with another once in 10¹³."""
    return int.from_bytes(blake2b(term.encode(), digest_size=8).digest(), "little", signed=True)


def summed_rows(sizes: Array, terms: Array, weights: Array | None = None) -> Array:
    """The column whose row r has the next `sizes[r]` terms. Their weights, 1 by default, add up where they repeat."""
    distinct, codes = np.unique(terms, return_inverse=True)
    firsts = np.arange(len(sizes) + 1) << 32
    keys = np.repeat(firsts[:-1], sizes) | codes
    if weights is None:
        keys, sums = np.unique(keys, return_counts=True)
    else:
        keys, places = np.unique(keys, return_inverse=True)
        sums = np.bincount(places, weights)
    return split(_entries(distinct[keys & 0xFFFFFFFF], sums), keys.searchsorted(firsts))


def row_of(terms: Array, weights: Array) -> bytes:
    """Of terms that do not repeat."""
    return _entries(terms, weights)[terms.argsort()].tobytes()


def distinct_row(terms: Iterable[int]) -> bytes:
    """The row that has each of these terms once, with weight 1."""
    return b"".join([_pack_entry(term, 1.0) for term in sorted(set(terms))])


def _entries(terms: Array, weights: Array) -> Array:
    entries = np.empty(len(terms), ENTRY)
    entries["term"], entries["weight"] = terms, weights
    return entries
