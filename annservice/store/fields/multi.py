"""A field of several vectors for each point, such as one for each token, ranked by MaxSim."""

from typing import Any, ClassVar

import numpy as np

from annservice.core.arrays import Array
from annservice.core.declarations import Option, Options, choice, integer, required
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.maxsim import MaxSimSearcher
from annservice.core.metrics import COSINE, DOT, METRICS
from annservice.core.scalars import shown
from annservice.core.segments.ragged import RaggedCodec, column_of
from annservice.core.segments.snapshot import Snapshot
from annservice.core.vectors import as_numbers, check_vectors
from annservice.model.wire import vector_from_json
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.field import MakeStorage, PlainDefinition, objects
from annservice.store.fields.ragged import RaggedField, listed
from annservice.store.limits import MAX_COORDINATES

MAX_VECTORS = 1024


class MultiField(RaggedField):
    type = "multi"
    OPTIONS: ClassVar[Options] = {
        "dim": required(integer(1, MAX_COORDINATES // MAX_VECTORS), "Values in each vector."),
        "metric": Option(choice([COSINE.name, DOT.name]), "The similarity of two vectors.", COSINE.name),
    }

    def __init__(self, store: FieldStore, make_storage: MakeStorage) -> None:
        self.definition = PlainDefinition.stored(store)
        settings = self.definition.public()
        self._dim, self._metric = settings["dim"], METRICS[settings["metric"]]
        self._wanted = f"1 to {MAX_VECTORS:,} rows of {self._dim} numbers"
        super().__init__(store, make_storage(RaggedCodec()))

    def from_json(self, value: Any, name: str) -> Any:
        """The base64 of all the vectors, or a list of them in either of a vector's forms."""
        if isinstance(value, str):
            count = max(1, round(len(value.rstrip("=")) * 3 // 4 / (4 * self._dim)))
            whole: Any = vector_from_json(value, count * self._dim, self._metric, name)
            return whole.reshape(count, self._dim)
        if isinstance(value, list):
            self._check_count(len(value), name)
            return [
                vector_from_json(each, self._dim, self._metric, f"{name}[{at}]")
                for at, each in enumerate(value)
            ]
        return value

    def check(self, values: Any, name: str) -> Array:
        given = enumerate(listed(values, name, self._wanted))
        return column_of(self._row(value, f"{name}[{at}]") for at, value in given)

    def check_query(self, value: Any, name: str) -> Array:
        return column_of([self._row(value, name)])

    def searcher(self, snapshot: Snapshot[Any]) -> MaxSimSearcher:
        return MaxSimSearcher(snapshot.parts, self._dim, self._metric.normalizes)

    def fetch(self, snapshot: Snapshot[Any], serials: Array) -> Array:
        rows = self._stored_for_answer(snapshot, serials, 4)
        return objects([np.frombuffer(bytearray(row), np.float32).reshape(-1, self._dim) for row in rows])

    def _row(self, value: Any, name: str) -> bytes:
        if isinstance(value, str | dict):
            raise InvalidInput(
                f"{name} is {shown(value)}, but {self.name!r} is a multi field. Pass {self._wanted}."
            )
        vectors = as_numbers(value, name, self._dim)
        if vectors.ndim != 2 or not len(vectors):
            raise InvalidInput(f"{name} has shape {vectors.shape}. Pass {self._wanted}.")
        self._check_count(len(vectors), name)
        return check_vectors(vectors, self._dim, self._metric, name).tobytes()

    def _check_count(self, count: int, name: str) -> None:
        if count > MAX_VECTORS:
            raise TooLarge(f"{name} has {count:,} vectors. Pass {self._wanted}.")
