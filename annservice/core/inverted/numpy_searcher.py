"""The search in NumPy, which scores every row. `kernels.inverted` gets the same answers, and skips most."""

import numpy as np

from annservice.core.arrays import Array
from annservice.core.inverted.entries import ENTRY
from annservice.core.inverted.plan import Plan, Step
from annservice.core.inverted.scoring import idf
from annservice.core.segments.snapshot import Matches


class NumpySearcher:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def search(
        self, query: bytes, radius: float, matches: Matches | None, distances: Array, ids: Array
    ) -> int:
        """Fill `distances` and `ids` with the best hits, and return how many rows were scored in full."""
        plan, entries = self._plan, np.frombuffer(query, ENTRY)
        shared = [_shared(step, entries["term"]) for step in plan.steps]
        weights = entries["weight"].astype(np.float64)
        if plan.scoring.has_idf:
            df = sum((np.bincount(terms, minlength=len(entries)) for _, terms, _ in shared), np.zeros(1))
            weights *= idf(df, plan.count)
        masks = matches.masks() if matches else None
        hits: list[tuple[float, int]] = []
        for (segment, place, first, _), (rows, terms, impacts) in zip(plan.steps, shared, strict=True):
            if plan.scoring.bm25:
                impacts = plan.scoring.bm25.impacts(impacts, segment.lengths[rows], plan.mean_length)
            found = np.unique(rows[masks[place][first + rows]] if masks else rows)
            scores = np.bincount(rows, weights[terms] * impacts)[found]
            hits += zip((0.0 - scores).tolist(), segment.ids[found].tolist(), strict=True)
        distances[:], ids[:] = np.inf, -1
        for rank, hit in enumerate(sorted(hit for hit in hits if hit[0] <= radius)[: len(ids)]):
            distances[rank], ids[rank] = hit
        return len(hits)


def _shared(step: Step, terms: Array) -> tuple[Array, Array, Array]:
    """For each living row's entry that has one of the terms: its row, the term's number, and its weight."""
    entries, alive = step.segment.entries, step.census.alive
    places = np.flatnonzero(np.isin(entries["term"], terms))
    rows = step.segment.offsets.searchsorted(places * ENTRY.itemsize, "right") - 1
    if alive is not None:
        places, rows = places[alive[rows]], rows[alive[rows]]
    return rows, terms.searchsorted(entries["term"][places]), entries["weight"][places]
