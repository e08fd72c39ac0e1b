"""Running totals of a collection's searches, for metrics."""

from collections import Counter, defaultdict, deque
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.forking import state_lock
from annservice.core.dense.plan import METHOD, SCREENED, VERIFIED
from annservice.core.options import METHOD_NAMES

_MOST_UNCOUNTED = 256


class SearchCounters:
    """A search only leaves its counts here. They are added up many at a time."""

    def __init__(self) -> None:
        self._lock = state_lock()
        self._uncounted: deque[tuple[str | None, Array]] = deque()
        self._searches: Counter[tuple[str, str]] = Counter()
        self._screened = self._verified = 0

    def add(self, guarantee: str | None, counts: Array) -> None:
        """`counts` are a `Result`'s: by query, then by part. Without a `guarantee`, only the work counts."""
        self._uncounted.append((guarantee, counts))
        if len(self._uncounted) * len(counts) > _MOST_UNCOUNTED:
            self.totals()

    def add_exact(self, searches: int) -> None:
        """Those of a field that has no methods."""
        with self._lock:
            self._searches["exact", "proven"] += searches

    def totals(self) -> dict[str, Any]:
        with self._lock:
            alike = defaultdict(list)
            for _ in range(len(self._uncounted)):
                guarantee, counts = self._uncounted.popleft()
                alike[guarantee, counts.shape[1]].append(counts)
            for (guarantee, _), group in alike.items():
                self._count(guarantee, np.concatenate(group))
            return {"searches": dict(self._searches), "screened": self._screened, "verified": self._verified}

    def take(self) -> dict[str, Any]:
        """The totals, for another process to `merge`. These begin anew."""
        with self._lock:
            totals = self.totals()
            self._searches, self._screened, self._verified = Counter(), 0, 0
            return totals

    def merge(self, totals: dict[str, Any]) -> None:
        with self._lock:
            self._searches.update(totals["searches"])
            self._screened += totals["screened"]
            self._verified += totals["verified"]

    def _count(self, guarantee: str | None, counts: Array) -> None:
        """A search counts under the method of its largest part, and as exact if there is none."""
        for method, searches in enumerate(np.bincount(counts[:, :1, METHOD].sum(axis=1)).tolist()):
            if searches and guarantee:
                self._searches[METHOD_NAMES[method], guarantee] += searches
        self._screened += int(counts[:, :, SCREENED].sum())
        self._verified += int(counts[:, :, VERIFIED].sum())
