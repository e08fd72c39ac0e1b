"""Builds each index once, and keeps the rivals' for later runs."""

import json
from dataclasses import asdict
from pathlib import Path

from benchmarks.comparison.contenders import Contender, Proven
from benchmarks.comparison.results import Build, Trial
from benchmarks.comparison.rivals import Rival
from benchmarks.measuring import costing


def build(contender: Contender) -> Build:
    points = contender.prepared(contender.dataset.train)
    with costing() as cost:
        contender.build(points)
    if not isinstance(contender, Proven):
        return Build(**asdict(cost), nbytes=None)
    return Build(**asdict(cost), nbytes=contender.index.nbytes, ladder_bytes=contender.ladder_bytes())


class Cache:
    """A rival's index, what building it cost, and the scores of its settings. Speeds are never kept."""

    def __init__(self, folder: Path, rival: Rival) -> None:
        self._rival = rival
        folder = folder / rival.dataset.name
        folder.mkdir(parents=True, exist_ok=True)
        self._index, self._record = folder / f"{rival.key}.index", folder / f"{rival.key}.json"

    def load_or_build(self) -> tuple[Build, list[Trial]]:
        # The record is written last, so an index that was cut short has none.
        if self._record.exists():
            record = json.loads(self._record.read_text())
            self._rival.load(str(self._index))
            return Build(**record["build"] | {"cached": True}), [Trial(**trial) for trial in record["scores"]]
        built = build(self._rival)
        self._rival.save(str(self._index))
        self.keep(built, [])
        return built, []

    def keep(self, built: Build, trials: list[Trial]) -> None:
        scores = [asdict(trial) | {"headline": False} for trial in trials]
        unfinished = self._record.with_suffix(".part")
        unfinished.write_text(json.dumps({"build": asdict(built), "scores": scores}))
        unfinished.replace(self._record)
