"""What a comparison measured on one data set, as it is kept in JSON."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

K, LARGE_K = 10, 100
GOAL = 0.99
"""The recall of the headline figures."""
GOALS = (0.9, 0.95, GOAL, 0.999)
EPS, DELTA = 0.05, 0.01
"""annservice's default promise, against which every contender's broken share is counted."""
LOOSE_DELTA = 0.5
"""With this δ, a calibrated search is bound by its `recall` alone."""
TITLES = {
    "proven": "annservice, proven",
    "calibrated": "annservice, calibrated",
    "faiss-scan": "Faiss exact scan",
    "hnswlib": "hnswlib",
    "faiss-ivfpq": "Faiss IVF-PQ fast scan",
    "rabitq-ivf": "rabitqlib IVF",
    "symphonyqg": "SymphonyQG",
    "faiss-binary-scan": "Faiss binary scan",
    "faiss-binary-hnsw": "Faiss binary HNSW",
}


@dataclass
class Build:
    """Memory is in bytes. `nbytes` is annservice's own count."""

    seconds: float
    resident: int
    peak: int
    nbytes: int | None = None
    cached: bool = False
    ladder_bytes: int = 0


@dataclass(eq=False)
class Trial:
    """One contender at one setting, scored on `queries` queries.

    `ran` is what annservice's planner chose. `rate` is in queries a second, with one thread and one query a
    call, and `batch_rate` for batches on two threads. The `headline` trials are timed together, and at length.
    """

    contender: str
    setting: dict[str, Any]
    k: int
    recall: float
    broken: float
    queries: int
    ran: str = ""
    headline: bool = False
    rate: float | None = None
    batch_rate: float | None = None


@dataclass
class Results:
    """`goals` are the recalls, each with its k, for which settings were sought.

    `thread_gain` is how much faster a proven batch is on two threads than on one, and `batch_gain` how much faster
    it is on one thread than single calls are.
    """

    name: str
    points: int
    vector_bytes: int
    machine: str
    goals: list[tuple[float, int]]
    builds: dict[str, Build] = field(default_factory=dict)
    trials: list[Trial] = field(default_factory=list)
    thread_gain: float | None = None
    batch_gain: float | None = None

    def of(self, contender: str, k: int = K) -> list[Trial]:
        return [trial for trial in self.trials if (trial.contender, trial.k) == (contender, k)]

    def at(self, contender: str, **setting: Any) -> Trial | None:
        return next((trial for trial in self.of(contender) if trial.setting == setting), None)

    def fastest(self, contender: str, recall: float, k: int = K) -> Trial | None:
        """At `GOAL` a headline trial is preferred, so that a ratio never rests on one lucky short pass."""
        reaching = [trial for trial in self.of(contender, k) if trial.recall >= recall]
        return max(
            reaching, key=lambda trial: (recall == GOAL and trial.headline, trial.rate or 0.0), default=None
        )

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(self), indent=1))

    @classmethod
    def load(cls, path: Path) -> Self:
        fields = json.loads(path.read_text())
        fields["builds"] = {key: Build(**build) for key, build in fields["builds"].items()}
        fields["trials"] = [Trial(**trial) for trial in fields["trials"]]
        return cls(**fields)
