"""The settings that clients expect to be shown as they gave them. They are kept in the collection's metadata."""

from collections.abc import Callable

from annservice.core.concurrency.hurry import afford
from annservice.server.qdrant.documents import Document, section, without
from annservice.store import editing
from annservice.store.open_collection import OpenCollection

KEY = "_qdrant"


def recalled(collection: OpenCollection) -> Document:
    afford()
    return section(collection.info()["metadata"], KEY)


def remember(collection: OpenCollection, edit: Callable[[Document], Document]) -> None:
    editing.edit_metadata(collection, lambda old: with_settings(old, edit(section(old, KEY))))


def with_settings(metadata: Document, settings: Document) -> Document:
    kept = {name: value for name, value in settings.items() if value != {} and value is not None}
    return without(metadata, KEY) | ({KEY: kept} if kept else {})
