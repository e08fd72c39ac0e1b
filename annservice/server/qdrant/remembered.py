"""The settings that have no effect and must be shown back. They are kept in the collection's metadata."""

from collections.abc import Callable

from annservice.core.concurrency.hurry import afford
from annservice.server.qdrant.documents import Document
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


def section(document: Document, name: str) -> Document:
    """Our own API may have put anything there."""
    return found if isinstance(found := document.get(name), dict) else {}


def without(document: Document, *names: str) -> Document:
    return {name: value for name, value in document.items() if name not in names}
