"""Running totals of a collection's searches, for metrics."""

import threading
from collections import Counter
from typing import Any

from annservice.core.searching import Result


class Tally:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._searches: Counter[tuple[str, str]] = Counter()
        self._screened = self._verified = 0

    def add(self, result: Result) -> None:
        with self._lock:
            for method, searches, screened, verified in result.tally():
                self._searches[method, result.promise.guarantee] += searches
                self._screened += screened
                self._verified += verified

    def totals(self) -> dict[str, Any]:
        with self._lock:
            return {"searches": dict(self._searches), "screened": self._screened, "verified": self._verified}
