"""A field that is searched through an inverted index."""

from collections.abc import Sequence
from typing import Any

from annservice.core.concurrency.hurry import afford
from annservice.core.inverted.plan import Planner
from annservice.core.inverted.scoring import Scoring
from annservice.core.inverted.segment import InvertedCodec
from annservice.core.segments.segment import Part
from annservice.kernels.twins import inverted_searcher
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.ragged import RaggedField, Searcher
from annservice.store.fields.row_store import MakeStorage


class InvertedField(RaggedField):
    def __init__(self, store: FieldStore, make_storage: MakeStorage, scoring: Scoring) -> None:
        codec = InvertedCodec(scoring)
        super().__init__(store, make_storage(codec))
        self._planner = Planner(codec)

    def searcher(self, parts: Sequence[Part[Any]]) -> Searcher:
        afford()
        return inverted_searcher(self._planner.plan(parts))
