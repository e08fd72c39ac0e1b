"""A field of dense vectors, searched with the promise."""

import io
import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import once_kept
from annservice.core.declarations import Options, refuse_others, without
from annservice.core.dense.audit.live import LiveAudit
from annservice.core.dense.builder import DenseCodec
from annservice.core.dense.index import DenseIndex
from annservice.core.dense.searching import Result, SearchesApart
from annservice.core.dense.segment import DensePart, DenseSegment
from annservice.core.dense.snapshot import Calibrations, DenseSnapshot
from annservice.core.errors import Corrupt, InvalidInput
from annservice.core.options import CALLS, CREATE, SearchOptions
from annservice.core.projections import distortion_bound
from annservice.core.results import AuditReport
from annservice.core.segments.snapshot import Matches
from annservice.kernels.projections import load_projection
from annservice.kernels.twins import DenseKernels
from annservice.model.embedding import EMBED
from annservice.model.ragged import TextInput, is_words
from annservice.model.records import Payload
from annservice.model.wire import vector_from_json, vectors_from_json
from annservice.store.disk.catalog import Ledger, encoded
from annservice.store.disk.field_store import FieldStore
from annservice.store.fields.dense_definition import Definition
from annservice.store.fields.encoder import encoders
from annservice.store.fields.field import Column, Field, Known
from annservice.store.fields.row_store import MakeStorage
from annservice.store.fields.vector_input import VectorInput

_DISTORTION_DELTA = 0.01
_log = logging.getLogger(__name__)


class DenseField(Field[DenseSegment, DenseSnapshot]):
    index: DenseIndex
    definition: Definition
    type = "dense"
    OPTIONS: ClassVar[Options] = {**without(CREATE, "metadata"), "embed": EMBED}
    is_exact = False

    def __init__(self, store: FieldStore, make_storage: MakeStorage) -> None:
        self.definition = Definition.from_record(json.loads(store.require("definition")))
        self.embed = self.definition.embed
        saved = self.definition.projection_kind and store.require("projection")
        self.input = VectorInput(self.definition, load_projection(io.BytesIO(saved)) if saved else None)
        super().__init__(store, make_storage(DenseCodec(self.definition.settings, DenseKernels())))
        # A calibration holds only for the way in which it was measured.
        self._apart = isinstance(self.storage, SearchesApart)

    @classmethod
    def define(cls, name: str, given: Mapping[str, Any]) -> Definition:
        refuse_others(given, cls.OPTIONS)
        return Definition.named(name, given)

    def _checked_options(self, call: str, /, **given: Any) -> SearchOptions:
        return self.definition.settings.search(CALLS[call], **given)

    def from_json(self, value: Any, name: str) -> Any:
        try:
            return vector_from_json(value, self.definition.dim, self.definition.settings.metric, name)
        except InvalidInput as error:
            if self.embed and isinstance(value, str):
                raise InvalidInput(f'{error} Words are written {{"text": "…"}}.') from None
            raise

    def many_from_json(self, values: Any, name: str, with_gaps: bool = False) -> Any:
        definition = self.definition
        grown_dim = definition.settings.dim if self.embed else definition.projected_dim
        return vectors_from_json(
            values, definition.dim, definition.settings.metric, grown_dim, name, with_gaps
        )

    def check_query(self, value: Any, name: str) -> Array:
        if self.embed and is_words(value):
            value = self._of_words([TextInput(self.name).row(value, name)])[0]
        return self.input.row(value, name)

    def check_queries(self, values: Any, name: str) -> Array:
        if self.embed and (words := TextInput(self.name).among(values, name)):
            vectors = dict(zip(words, self._of_words(list(words.values())), strict=True))
            values = [vectors.get(at, value) for at, value in enumerate(values)]
        return self.input.queries(values, name)

    def _of_words(self, texts: list[str]) -> Array:
        """A query gets the same answer alone and in a batch."""
        assert self.embed is not None
        return encoders.of(self.embed).encode(texts, one_by_one=True)

    def from_payloads(self, payloads: Sequence[Payload], known: Known | None = None) -> Column:
        """A point without text has no value, and needs no model."""
        assert self.embed is not None
        known, model = {} if known is None else known, self.embed.model
        texts = list(map(self.embed.text_of, payloads))
        if new := [text for text in dict.fromkeys(texts) if text and (model, text) not in known]:
            known.update(
                zip(((model, text) for text in new), encoders.of(self.embed).encode(new), strict=True)
            )
        values = self.input.rows([known[model, text] for text in texts if text])
        return Column(self, values if len(values) else self.decode(b""), np.array(texts, object).astype(bool))

    def check(self, values: Any, name: str = "vectors") -> Array:
        return self.input.rows(values, name)

    def encode(self, column: Array) -> memoryview:
        return column.data

    def decode(self, data: bytes) -> Array:
        columns, dtype = self.definition.settings.layout
        return np.frombuffer(data, dtype).reshape(-1, columns)

    def first_snapshot(self, parts: tuple[DensePart, ...]) -> DenseSnapshot:
        try:
            calibrations = self._stored_calibrations()
        except Corrupt as error:
            _log.warning("%s The calibration is made anew.", error)
            calibrations = Calibrations()
        return DenseSnapshot(parts, 0, self.definition.settings, calibrations)

    def start_index(self, label: str) -> None:
        self.index = DenseIndex(self, self.storage, DenseKernels(), label)
        self.live_audit = LiveAudit(self.index, self.definition.audit_share)

    def stand_by(self) -> None:
        super().stand_by()
        self.live_audit.only_reports = True

    def close(self) -> None:
        self.live_audit.close()
        super().close()

    @property
    def is_busy(self) -> bool:
        """Workers keep a cluster's segments loaded, which counts too."""
        return super().is_busy or self.live_audit.busy or (self._apart and bool(self.snapshot.segments))

    @property
    def is_stored(self) -> bool:
        return self.index.calibrator.is_stored

    def memory(self) -> Any:
        measured = self.snapshot.calibrations.measured
        return super().memory(), self.live_audit.memory(), measured.rules if measured else {}

    def recall(self, memory: Any) -> None:
        counters, audit, rules = memory
        super().recall(counters)
        self.live_audit.recall(audit)
        if measured := self.snapshot.calibrations.measured:
            measured.rules.update(rules)

    def search(
        self,
        snapshot: DenseSnapshot,
        queries: Array,
        options: SearchOptions,
        matches: Matches | None,
        is_counted: bool = True,
    ) -> Result:
        result = self.index.search(snapshot, queries, options, matches)

        def record() -> None:
            self.live_audit.observe(snapshot, queries, options, result, matches)
            self.counters.add(result.promise.guarantee if is_counted else None, result.counts)

        once_kept(record)
        if self.input.is_projected:
            result.promise = replace(result.promise, space="projected")
        return result

    def audit(
        self,
        snapshot: DenseSnapshot,
        queries: Array,
        options: SearchOptions,
        matches: Matches | None,
        recalibrate: bool,
    ) -> AuditReport:
        if recalibrate:
            self._host.check_writable()
        return self.index.audit(snapshot, queries, options, matches, recalibrate)

    def stored(self, snapshot: DenseSnapshot, serials: Array) -> Array:
        return snapshot.vectors_of(serials)

    def fetch(self, snapshot: DenseSnapshot, serials: Array) -> Array:
        return snapshot.settings.metric.as_written(snapshot.vectors_of(serials), snapshot.settings.dim)

    def describe(self, snapshot: DenseSnapshot) -> dict[str, Any]:
        distortion = None
        if kind := self.definition.projection_kind:
            bound = distortion_bound(kind, snapshot.count, snapshot.settings.dim, _DISTORTION_DELTA)
            distortion = {"eps": bound, "delta": _DISTORTION_DELTA, "points": snapshot.count}
        return {
            "index": self.index.describe(snapshot),
            "audit": self.live_audit.describe(),
            "distortion": distortion,
            "projection_id": self.definition.projection_id,
            "cluster": self.storage.describe_cluster(snapshot.segment_names),
        }

    def configure(self, given: Mapping[str, Any], also: Callable[[Ledger], None]) -> None:
        """`also` writes in the same transaction."""
        with self.lock:
            self.check_not_dropped()
            definition = self.definition.configured(given)
            with self._host.transaction() as ledger:
                self.store.put("definition", definition.record())
                also(ledger)
            self.definition = definition
            self.storage.codec = DenseCodec(definition.settings, DenseKernels())
            self._forget_options()
            self.live_audit.share = definition.audit_share
            self.publish(self.snapshot.advanced(settings=definition.settings))
        self.index.scheduler.wake()

    def stage_records(self, snapshot: DenseSnapshot) -> None:
        if (new := snapshot.calibrations) is not self.snapshot.calibrations:
            self.store.put("calibration", encoded(new.record() | {"apart": self._apart}))
            self.store.put("calibration queries", None if new.queries is None else new.queries.tobytes())

    def check_records(self) -> None:
        self._stored_calibrations()

    def repair(self, folder: Path) -> Iterator[str]:
        yield from super().repair(folder)
        try:
            self.check_records()
        except Corrupt:
            with self.store.catalog.transaction():
                self.store.put("calibration", None)
                self.store.put("calibration queries", None)
            yield "The calibration was dropped, and is made anew when a search needs it."

    def _stored_calibrations(self) -> Calibrations:
        record, queries = (
            json.loads(self.store.get("calibration") or "{}"),
            self.store.get("calibration queries"),
        )
        if record.get("apart", False) != self._apart:
            record["measured"] = []
        if queries is None:
            return Calibrations.from_record(record, None)
        columns, dtype = self.definition.settings.metric.layout(self.definition.settings.dim)
        return Calibrations.from_record(record, np.frombuffer(queries, dtype).reshape(-1, columns).copy())
