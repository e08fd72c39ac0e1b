"""One state of a dense index: its parts, its settings, and the calibrations that were measured on it."""

import math
import zlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.forking import cached_property
from annservice.core.dense.methods import suits
from annservice.core.dense.plan import Plan, StoppingRule
from annservice.core.dense.segment import DensePart, DenseSegment
from annservice.core.options import Settings
from annservice.core.segments.segment import Rows
from annservice.core.segments.snapshot import Snapshot

_GRAPH_ROWS = 2000
_LEAST_MEASURED = 1 / 8
"""Of the largest segment. The proof costs little on a smaller one, and merges soon replace it."""
_MOST_PLANS = 256


class Target(NamedTuple):
    k: int
    eps: float
    delta: float
    recall: float
    method: str
    filtered: bool


class Measured(NamedTuple):
    """What `calibration.tables` holds of one method: its γ without filters and with them, and its work."""

    plain: bytes
    filtered: bytes
    work: list[list[float]]


@dataclass(frozen=True)
class Calibration:
    """One measurement, on `queries` distinct queries, when there were `count` points up to `newest_serial`.

    It applies to the `segments` that it was measured on. Any other part is searched with the proven promise.
    `proofs` is the work of the proven searches that a rule must beat. `rules` are those that have been read from it.
    """

    methods: Mapping[str, Measured] = field(repr=False)
    queries: int
    segments: tuple[str, ...]
    count: int
    newest_serial: int
    proofs: list[list[list[float]]] = field(repr=False)
    rules: dict[Target, StoppingRule | None] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        methods = {
            name: Measured(zlib.decompress(b64decode(plain)), zlib.decompress(b64decode(filtered)), work)
            for name, (plain, filtered, work) in record["methods"].items()
        }
        sizes = record["count"], record["newest_serial"]
        return cls(methods, record["queries"], tuple(record["segments"]), *sizes, record["proofs"])

    @cached_property
    def record(self) -> dict[str, Any]:
        methods = {
            name: [*(b64encode(zlib.compress(table, 1)).decode() for table in (plain, filtered)), work]
            for name, (plain, filtered, work) in self.methods.items()
        }
        sizes = {"queries": self.queries, "count": self.count, "newest_serial": self.newest_serial}
        return {"methods": methods, "segments": self.segments, "proofs": self.proofs} | sizes


@dataclass(frozen=True, eq=False)
class Calibrations:
    """`queries` replace the stored points as the sample once an audit has supplied them.

    An audit's alarm makes every answer proven with `suspended`, or the filtered ones with `filters_suspended`.
    """

    measured: Calibration | None = None
    queries: Array | None = None
    suspended: bool = False
    filters_suspended: bool = False

    @classmethod
    def from_record(cls, record: Mapping[str, Any], queries: Array | None) -> Self:
        """Those of format 1, under another key, are not read: copies may have fooled them."""
        found = record.get("measured")
        measured = Calibration.from_record(found) if isinstance(found, dict) and "proofs" in found else None
        return cls(measured, queries, record.get("suspended", False), record.get("filters_suspended", False))

    def record(self) -> dict[str, Any]:
        measured = self.measured and self.measured.record
        return {
            "measured": measured,
            "suspended": self.suspended,
            "filters_suspended": self.filters_suspended,
        }


class Drift(NamedTuple):
    """Shares of the points: added and removed since the calibration, and in large segments with it and without."""

    added: float
    removed: float
    measured: float
    unmeasured: float


@dataclass(frozen=True, eq=False)
class DenseSnapshot(Snapshot[DenseSegment]):
    settings: Settings
    calibrations: Calibrations
    plans: dict[Any, Plan] = field(default_factory=dict, init=False, repr=False)

    @property
    def deferred_from(self) -> float:
        return _GRAPH_ROWS if self.settings.graph else math.inf

    def is_stale(self, part: DensePart) -> bool:
        return isinstance(part.data, DenseSegment) and not suits(part.data, self.settings)

    @cached_property
    def is_outdated(self) -> bool:
        return any(part.is_outdated for part in self.parts)

    @property
    def large_segments(self) -> list[DensePart]:
        """Those that a calibration measures."""
        least = max(1, _LEAST_MEASURED * max((part.count for part in self.segments), default=0))
        return [part for part in self.segments if part.count >= least]

    @property
    def newest_serial(self) -> int:
        datas = (part.data for part in self.parts)
        return max((int(d.serials[-1]) if isinstance(d, Rows) else d.newest_serial for d in datas), default=0)

    @cached_property
    def drift(self) -> Drift:
        """Every write needs it anew, so it reads counts and never rows."""
        if (then := self.calibrations.measured) is None or not self.count:
            return Drift(1.0, 0.0, 0.0, 1.0)

        def is_measured(part: DensePart) -> bool:
            return not isinstance(part.data, Rows) and part.data.name in then.segments

        measured = sum(part.count for part in self.parts if is_measured(part))
        unmeasured = sum(part.count for part in self.large_segments if not is_measured(part))
        # No more are new than were written, and none of those lies in a measured segment.
        added = max(
            min(self.newest_serial - then.newest_serial, self.count - measured), self.count - then.count, 0
        )
        removed = then.count + added - self.count
        return Drift(added / self.count, removed / then.count, measured / self.count, unmeasured / self.count)

    def remember(self, key: object, plan: Plan) -> None:
        if len(self.plans) >= _MOST_PLANS:
            self.plans.clear()
        self.plans[key] = plan

    def vectors_of(self, ids: Array) -> Array:
        """The vectors of ids that this snapshot holds, in the form of queries."""
        columns, dtype = self.settings.metric.layout(self.settings.dim)
        vectors = np.zeros((len(ids), columns), dtype)
        for part in self.parts:
            rows = part.find(ids)
            vectors[rows >= 0] = part.data.values[rows[rows >= 0]]
        return vectors
