"""Sets of points, kept like fields whose values say nothing.

One is of the points that have no `vector`. With those that have one they are all points, so payload indexes can cover
all. A field with `embed` has one too, of the points whose vectors the caller gave.
"""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from annservice.core.arrays import Allocate, Array
from annservice.core.segments.segment import Part, Rows, Segment
from annservice.core.segments.snapshot import Snapshot
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.row_store import MakeStorage, RowStore


def given_in(field: str) -> str:
    """The name of a field's marks, which no field can have."""
    return f"{field}:given"


def blanks(count: int) -> Array:
    """A value for each of its rows, which says nothing."""
    return np.zeros(count, np.uint8)


@dataclass(frozen=True, eq=False, repr=False)
class _Serials(Segment):
    def stored(self) -> tuple[dict[str, Array], dict[str, Any]]:
        return {"ids": self.ids, "serials": self.serials, "by_id": self.by_id}, {}


class _Codec:
    most_rows = 1 << 21

    def build(self, sources: Sequence[Part[_Serials]], deferred: bool, allocate: Allocate) -> _Serials:
        ids = np.concatenate([part.data.ids[part.mask()] for part in sources])
        serials = np.concatenate([part.data.serials[part.mask()] for part in sources])
        order = np.argsort(ids)
        return _Serials(uuid.uuid4().hex, ids[order], serials[order], np.arange(len(ids)))

    def read(self, name: str, arrays: Mapping[str, Array], meta: Mapping[str, Any]) -> _Serials:
        return _Serials(name, arrays["ids"], arrays["serials"], arrays["by_id"])

    def rows(self, arrays: Mapping[str, Array]) -> Rows:
        return Rows(blanks(len(arrays["ids"])), arrays["ids"], arrays["serials"])


class Marks(RowStore[_Serials, Snapshot[_Serials]]):
    type = "marks"

    def __init__(self, store: FieldStore, make_storage: MakeStorage) -> None:
        super().__init__(store, make_storage(_Codec()))

    def encode(self, column: Array) -> bytes:
        return column.tobytes()

    def decode(self, data: bytes) -> Array:
        return blanks(len(data))
