"""What a reader's searches have shown, on its way to the writer, which keeps the counters and the audits."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple, cast

from annservice.core.concurrency.threads import searches
from annservice.core.dense.audit.live import AuditNotes
from annservice.core.errors import Error
from annservice.store.fields.dense import DenseField
from annservice.store.manager import CollectionManager
from annservice.store.read_only.follower import Follower


class _Note(NamedTuple):
    collection: str
    field: str
    definition: dict[str, Any]
    work: dict[str, Any]
    audit: AuditNotes | None


Notes = list[_Note]


def take_notes(reader: CollectionManager) -> Iterator[_Note]:
    """Those since the last call. This never waits."""
    for name, entry in reader.cache.entries.copy().items():
        for field in cast(Follower, entry.collection).followed_fields:
            work = field.counters.take()
            audit = field.live_audit.take_notes() if isinstance(field, DenseField) else None
            if any(work.values()) or (audit and any(audit)):
                yield _Note(name, field.name, field.definition.public(), work, audit)


def add_notes(writer: CollectionManager, notes: Notes) -> None:
    searches.seen = True  # So that builds leave cores to the readers too.
    for note in notes:
        with suppress(Error), writer.hold(note.collection) as collection:  # It may have been dropped since.
            field = collection.field(note.field)
            field.counters.merge(note.work)
            if note.audit and isinstance(field, DenseField) and field.definition.public() == note.definition:
                field.live_audit.add_notes(note.audit)
