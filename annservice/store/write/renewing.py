"""Which values follow a change of payloads, and the embedding of their texts before the write takes its lock.

The write looks each text up among those that are known, and embeds only one that has changed again meanwhile.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.model.records import Payload
from annservice.model.terms import strings_at
from annservice.store.disk.sql import Connection
from annservice.store.fields.field import Field, Known
from annservice.store.fields.marks import given_in
from annservice.store.snapshot import Snapshot

Holds = Callable[[str, Array], Array]
"""Whether each of some points has a row in the row store of this name."""
Renewal = tuple[Field[Any, Any], Array, list[Payload]]
"""A field, some points, and the payloads that their values are to come from."""
TEXTS_AT_ONCE = 1024


def after_edit(
    fields: Sequence[Field[Any, Any]], holds: Holds, serials: Array, old: list[Payload], new: list[Payload]
) -> Iterator[Renewal]:
    """The points whose text has changed, but for those whose vector the caller gave."""
    for field in fields:
        key = field.followed_key or ""
        changed = np.array([strings_at(a, key) != strings_at(b, key) for a, b in zip(old, new, strict=True)])
        if field.embed:
            changed &= ~holds(given_in(field.name), serials)
        if changed.any():
            yield field, serials[changed], [new[at] for at in np.flatnonzero(changed)]


def embed_edited(
    snapshot: Snapshot,
    connection: Connection,
    serials: Array,
    edit: Callable[[Payload], Payload],
    known: Known,
) -> None:
    def holds(name: str, points: Array) -> Array:
        return snapshot.fields[name].holds(points)

    for some, old in snapshot.payloads_in_pieces(connection, serials, TEXTS_AT_ONCE):
        for field, _, new in after_edit(snapshot.schema.embedded, holds, some, old, list(map(edit, old))):
            field.from_payloads(new, known)


def embed_released(
    snapshot: Snapshot, connection: Connection, serials: Array, name: str, known: Known
) -> None:
    """For points that are about to lose the vector that the caller gave in this field."""
    if given := snapshot.fields.get(given_in(name)):
        for _, payloads in snapshot.payloads_in_pieces(
            connection, serials[given.holds(serials)], TEXTS_AT_ONCE
        ):
            snapshot.schema.fields[name].from_payloads(payloads, known)
