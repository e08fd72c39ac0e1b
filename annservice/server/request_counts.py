"""How many requests were answered, and how fast."""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
_SECONDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)

Series = dict[tuple[str, str, int], list[float]]


class RequestCounts:
    """Only the event loop adds to it, so it needs none of the locks of prometheus-client's own counters."""

    def __init__(self) -> None:
        self.series: Series = {}
        """By method, route and status: the requests in each bucket of `_SECONDS` and beyond, then their seconds."""

    def add(self, method: str, route: str, status: int, seconds: float) -> None:
        key = (method if method in _METHODS else "other", route, status)
        if (row := self.series.get(key)) is None:
            row = self.series[key] = [0.0] * (len(_SECONDS) + 2)
        row[bisect_left(_SECONDS, seconds)] += 1
        row[-1] += seconds

    def take(self) -> Series:
        """The counts so far, for another process to `merge`. These begin anew."""
        taken, self.series = self.series, {}
        return taken

    def merge(self, others: Series) -> None:
        for key, row in others.items():
            self.series[key] = np.add(row, self.series.get(key, 0.0)).tolist()

    def families(self) -> Iterator[Metric]:
        answered = CounterMetricFamily(
            "annservice_requests", "Requests answered.", labels=["method", "route", "status"]
        )
        latency = HistogramMetricFamily(
            "annservice_request_seconds",
            "Time from a request's headers to the end of its answer.",
            labels=["method", "route"],
        )
        by_route: dict[tuple[str, str], list[list[float]]] = {}
        for (method, route, status), row in self.series.copy().items():
            answered.add_metric([method, route, str(status)], sum(row[:-1]))
            by_route.setdefault((method, route), []).append(row)
        edges = [floatToGoString(edge) for edge in (*_SECONDS, np.inf)]
        for labels, rows in by_route.items():
            *counts, seconds = np.sum(rows, axis=0)
            latency.add_metric(labels, list(zip(edges, np.cumsum(counts).tolist(), strict=True)), seconds)
        yield from (answered, latency)
