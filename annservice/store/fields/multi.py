"""A field of several vectors for each point, such as one for each token, ranked by MaxSim."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.core.declarations import Option, Options, choice, integer, required
from annservice.core.maxsim import MaxSimSearcher
from annservice.core.metrics import COSINE, DOT, METRICS
from annservice.core.options import DTYPE, SearchOptions
from annservice.core.segments.ragged import RaggedCodec, column_of
from annservice.core.segments.segment import Part
from annservice.core.segments.snapshot import Matches, Snapshot
from annservice.kernels.blas import serial_blas
from annservice.model.ragged import MAX_VECTORS, MultiInput
from annservice.model.wire import vector_from_json
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.field import PlainDefinition, objects
from annservice.store.fields.ragged import ExactRanking, RaggedField, RaggedSnapshot
from annservice.store.fields.row_store import MakeStorage
from annservice.store.limits import MAX_COORDINATES


class MultiField(RaggedField):
    type = "multi"
    OPTIONS: ClassVar[Options] = {
        "dim": required(integer(1, MAX_COORDINATES // MAX_VECTORS), "Values in each vector."),
        "metric": Option(choice([COSINE.name, DOT.name]), "The similarity of two vectors.", COSINE.name),
        "dtype": DTYPE,
    }

    def __init__(self, store: FieldStore, make_storage: MakeStorage) -> None:
        self.definition = PlainDefinition.stored(store)
        settings = self.definition.public()
        self._dim, self._metric = settings["dim"], METRICS[settings["metric"]]
        self._dtype = np.dtype(settings["dtype"])
        self._input = MultiInput(store.name, self._dim, self._metric, settings["dtype"])
        self._queries = MultiInput(store.name, self._dim, self._metric)
        super().__init__(store, make_storage(RaggedCodec()))

    def from_json(self, value: Any, name: str) -> Any:
        """The base64 of all the vectors, or a list of them in either of a vector's forms."""
        if isinstance(value, str):
            count = max(1, round(len(value.rstrip("=")) * 3 // 4 / (4 * self._dim)))
            whole: Any = vector_from_json(value, count * self._dim, self._metric, name)
            return whole.reshape(count, self._dim)
        if isinstance(value, list):
            self._input.check_count(len(value), name)
            return [
                vector_from_json(each, self._dim, self._metric, f"{name}[{at}]")
                for at, each in enumerate(value)
            ]
        return value

    def check(self, values: Any, name: str) -> Array:
        return self._input.rows(values, name)

    def check_queries(self, values: Any, name: str) -> Array:
        return self._queries.rows(values, name)

    def check_query(self, value: Any, name: str) -> Array:
        return column_of([self._queries.row(value, name)])

    def searcher(self, parts: Sequence[Part[Any]]) -> MaxSimSearcher:
        return MaxSimSearcher(parts, self._dim, self._metric.normalizes, self._dtype)

    def stored(self, snapshot: Snapshot[Any], serials: Array) -> Array:
        rows = super().stored(snapshot, serials)
        return column_of(np.frombuffer(row, self._dtype).astype(np.float32).tobytes() for row in rows)

    def search(
        self,
        snapshot: RaggedSnapshot,
        queries: Array,
        options: SearchOptions,
        matches: Matches | None,
        is_counted: bool = True,
    ) -> ExactRanking:
        afford()
        with serial_blas():
            return super().search(snapshot, queries, options, matches, is_counted)

    def fetch(self, snapshot: Snapshot[Any], serials: Array) -> Array:
        rows = self._stored_for_answer(snapshot, serials, self._dtype.itemsize)
        return objects([np.frombuffer(bytearray(row), np.float32).reshape(-1, self._dim) for row in rows])
