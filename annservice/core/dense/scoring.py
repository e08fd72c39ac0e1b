"""Holds answers against exact ones."""

from typing import NamedTuple

import numpy as np

from annservice.core.arrays import Array
from annservice.core.options import SearchOptions

TOLERANCE = 1e-12
TRUTH_DELTA = 1e-6
"""A search with ε = 0 and this δ gives the true neighbours, far faster than a scan."""


class Scores(NamedTuple):
    """For each query, its recall and whether it broke the promise."""

    recall: Array
    broken: Array


def exact_options(options: SearchOptions) -> SearchOptions:
    return options._replace(delta=0.0, guarantee="proven", method="auto", near=False)


def truth_options(options: SearchOptions, guarantee: str, on_disk: bool) -> SearchOptions:
    """What an answer with this guarantee is held against. An exact search on disk would read most of the vectors."""
    exact = exact_options(options)
    return exact._replace(eps=0.0, delta=TRUTH_DELTA) if on_disk and guarantee == "calibrated" else exact


def score(found: Array, truth: Array, options: SearchOptions) -> Scores:
    """Both hold distances padded with inf. A hit no farther than the last true one is recalled, so ties count."""
    exists = np.isfinite(truth)
    if options.near:
        missed = exists[:, 0] & ~np.isfinite(found[:, 0])
        return Scores(1.0 - missed, missed)
    known = np.where(exists, truth, 0.0)
    broken = (exists & (found > known + (options.eps + TOLERANCE) * np.abs(known))).any(axis=1)
    wanted = exists.sum(axis=1)
    last = known[np.arange(len(known)), np.maximum(wanted - 1, 0)][:, None]
    recalled = (exists & (found <= last + TOLERANCE * np.abs(last))).sum(axis=1)
    return Scores(np.where(wanted > 0, recalled / np.maximum(wanted, 1), 1.0), np.asarray(broken))
