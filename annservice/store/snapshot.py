"""What a reader sees: fields, ids and payloads of one moment, however long it reads and whatever is written.

SQLite holds only the newest ids and payloads. A write notes the payloads that it changes or deletes in the current
`Revision` before it commits, and then starts the next. A reader first asks SQLite, and then corrects the answer from
its own revision and all later ones, so it needs no lock. A revision is freed with its last reader.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import orjson

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford
from annservice.model.conditions import Among, Checked, Condition, Contains, Has, Words, holds
from annservice.model.filters import ParsedFilter
from annservice.model.ids import keys_of
from annservice.model.payloads import with_only
from annservice.model.records import Id, Payload
from annservice.store.disk import points
from annservice.store.disk.sql import Connection
from annservice.store.fields.field import Field
from annservice.store.fields.row_store import dropped
from annservice.store.fields.schema import FieldSet
from annservice.store.id_table import IdTable
from annservice.store.limits import check_payload_bytes
from annservice.store.payload.index import PayloadIndex
from annservice.store.payload.selection import Listed, Selection

_MEASURED_AT_ONCE = 128
_WORK_OF_A_SERIAL = 1 << 12

Decode = Callable[[bytes], Any]
"""Makes a payload of its JSON. A server, which would only encode it again, passes `orjson.Fragment`."""


@dataclass(slots=True, eq=False, repr=False)
class Revision:
    overwritten: dict[int, bytes] = field(default_factory=dict)
    next: "Revision | None" = None


class Snapshot(NamedTuple):
    """`fields` holds each field's own snapshot, and `indexes` its payload index. `payload` is that of all points."""

    generation: int
    points: int
    ids: IdTable
    payload: PayloadIndex
    revision: Revision
    fields: Mapping[str, Any]
    schema: FieldSet
    indexes: Mapping[str, PayloadIndex] = MappingProxyType({})
    listed: Listed = MappingProxyType({})

    def of(self, field: Field[Any, Any]) -> Any:
        """A field's own snapshot."""
        if self.schema.fields.get(field.name) is not field:
            raise dropped(field.name)
        return self.fields[field.name]

    def is_indexed(self, keys: Collection[str], fields: Collection[str] = ()) -> bool:
        """Whether a filter on these keys can select among all points, and in those of these fields that exist."""
        for name in fields:
            if name in self.indexes and not self.indexes[name].keys.issuperset(keys):
                return False
        return self.payload.keys.issuperset(keys)

    def holds(self, serials: Array) -> Array:
        return self.ids.holds(serials, self.generation)

    def overwritten(self) -> Array:
        """The serials of its points that have since been deleted, replaced or edited, or are about to be."""
        serials: set[int] = set()
        revision: Revision | None = self.revision
        while revision is not None:
            afford(_WORK_OF_A_SERIAL * (len(serials) + len(revision.overwritten)))
            serials.update(revision.overwritten)
            revision = revision.next
        found = np.fromiter(serials, np.int64)
        return found[self.holds(found)] if serials else found

    def written_since(self, earlier: "Snapshot") -> Array:
        """The serials of the points that are new, or whose payloads may have changed."""
        serials = self.serials()
        return serials[np.isin(serials, earlier.overwritten()) | ~earlier.holds(serials)]

    def find(self, connection: Connection, ids: list[Id]) -> Array:
        """The serials of those of the points that it has, each once."""
        found = np.array(points.find(connection, ids)[0], np.int64)
        found = found[self.holds(found)]
        if len(found) < len(ids) and len(changed := self.overwritten()):
            wanted = set(keys_of(ids))
            return np.union1d(found, changed[[key in wanted for key in keys_of(self.ids.ids_of(changed))]])
        return found

    def payloads(self, connection: Connection, serials: Sequence[int]) -> list[Payload]:
        return list(map(orjson.loads, self._texts(connection, serials)))

    def payloads_in_pieces(
        self, connection: Connection, serials: Array, most: int
    ) -> Iterator[tuple[Array, list[Payload]]]:
        """Some of the serials at a time, each with their payloads."""
        for start in range(0, len(serials), most):
            some = serials[start : start + most]
            yield some, self.payloads(connection, some.tolist())

    def answered_payloads(
        self, connection: Connection, serials: Sequence[int], keys: bool | tuple[str, ...], decode: Decode
    ) -> list[Payload]:
        """The same, or only some `keys` of each, refused as soon as they prove too large for one answer."""
        texts: list[bytes] = []
        size = 0
        for start in range(0, len(serials), _MEASURED_AT_ONCE):
            some = self._texts(connection, serials[start : start + _MEASURED_AT_ONCE])
            if type(keys) is tuple:
                some = list(map(orjson.dumps, with_only(keys, map(orjson.loads, some))))
            check_payload_bytes(size := size + sum(map(len, some)))
            texts += some
        return list(map(decode, texts))

    def _texts(self, connection: Connection, serials: Sequence[int]) -> list[bytes]:
        stored = points.read_payloads(connection, serials)
        revision: Revision | None = self.revision
        unsettled = set(serials) if self.revision.overwritten or self.revision.next else None
        while unsettled and revision is not None:
            for serial in revision.overwritten.keys() & unsettled:
                stored[serial] = revision.overwritten[serial]
                unsettled.remove(serial)
            revision = revision.next
        return points.in_order(stored, serials)

    def select(self, filter: ParsedFilter, lazy: bool = False, field: str | None = None) -> Selection:
        """Among all points, or a field's rows. The snapshot must be the collection's `snapshot_for` the same."""
        index = self.payload if field is None else self.indexes[field]
        return Selection(index, filter.condition, (*filter.keys,), self.listed, lazy)

    def serials(self, filter: ParsedFilter | None = None) -> Array:
        """Those of the matching points, in ascending order."""
        if filter is None:
            return self.ids.serials.values[self.ids.alive(self.generation)]
        return self.select(filter).serials()

    def with_listed(self, filter: ParsedFilter, connection: Connection) -> "Snapshot":
        """With the serials of the filter's `listed` conditions."""
        listed: dict[Condition, Array] = {}
        snapshot = self._replace(listed=listed)
        if not all(isinstance(condition, Among) for condition in filter.listed):
            afford()
        for condition in filter.listed:
            if isinstance(condition, Among):
                listed[condition] = np.sort(self.find(connection, condition.ids))
            elif isinstance(condition, Has):
                listed[condition] = self.indexes[self.schema.named(condition.field).name].serials
        is_checked = any(isinstance(condition, Checked) for condition in filter.listed)
        members = {condition: set(serials.tolist()) for condition, serials in listed.items() if is_checked}
        for condition in filter.listed:
            if isinstance(condition, Contains):
                listed[condition] = self.payload.containing(condition.key, condition.text)
            elif isinstance(condition, Words):
                listed[condition] = self._with_words(condition, connection)
            elif isinstance(condition, Checked):
                candidates = snapshot.serials(ParsedFilter(condition.candidates, filter.keys))
                listed[condition] = self._meeting(condition, candidates, connection, members)
        return snapshot

    def _with_words(self, words: Words, connection: Connection) -> Array:
        """A text field knows the points that have the terms, but not whether one string of a list has them all."""
        text = self.schema.texts.get(words.key)
        if text is None or not (terms := words.terms(text.language)):
            return self._meeting(words, self.serials(), connection, {})
        found, doubtful = text.holding(self.of(text), terms)
        wrong = np.setdiff1d(doubtful, self._meeting(words, doubtful, connection, {}), assume_unique=True)
        return np.delete(found, found.searchsorted(wrong))

    def _meeting(
        self,
        condition: Condition,
        serials: Array,
        connection: Connection,
        members: Mapping[Condition, set[int]],
    ) -> Array:
        """Those of the points whose payloads meet a condition."""
        kept = []
        for some, payloads in self.payloads_in_pieces(connection, serials, points.ROWS_AT_ONCE):
            for serial, payload in zip(some.tolist(), payloads, strict=True):
                among = {each for each in members if serial in members[each]}
                if holds(condition, payload, among, self.schema.languages):
                    kept.append(serial)
        return np.array(kept, np.int64)
