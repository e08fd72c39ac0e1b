"""The names of a folder that another process may be changing."""

import os
import weakref
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress

from annservice.core.concurrency import hurry
from annservice.core.concurrency.forking import state_lock
from annservice.core.files import file_errors
from annservice.model.names import NAME
from annservice.store.disk.aliases import FILE_NAME, read_aliases
from annservice.store.disk.folder import COLLECTIONS, Layout, is_published
from annservice.store.disk.read_only import refuse_write, status_of
from annservice.store.names import Names


class _Published(Set[str]):
    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def __contains__(self, name: object) -> bool:
        with file_errors(f"open collection {name!r}"):
            return (
                isinstance(name, str) and bool(NAME.fullmatch(name)) and is_published(self._layout.of(name))
            )

    def __iter__(self) -> Iterator[str]:
        with file_errors(f"list {self._layout.path}"), suppress(FileNotFoundError):
            yield from filter(self.__contains__, self._layout.names())

    def __len__(self) -> int:
        return sum(1 for _ in self)


class FollowedNames(Names):
    """Its collections and aliases are looked up whenever they are read. `known_aliases` may be out of date."""

    change_aliases = adding = removing = refuse_write

    def __init__(self, layout: Layout) -> None:
        self._layout, self._path = layout, str(layout.path / COLLECTIONS / FILE_NAME)
        self._lock, self.damage = state_lock(), None
        self.collections = _Published(layout)  # type: ignore[assignment]
        self.known_aliases: Mapping[str, str] = {}
        self._status: object = None
        self._close_file: Callable[[], object] = lambda: None

    @property
    def aliases(self) -> Mapping[str, str]:
        with file_errors("read the aliases"):
            if status_of(self._path) != self._status:
                hurry.afford()
                self.load_aliases()
        return self.known_aliases

    @aliases.setter
    def aliases(self, aliases: Mapping[str, str]) -> None:
        self.known_aliases = aliases

    def load_aliases(self) -> None:
        """The file stays open, so that no later one can have its identity."""
        with self._lock:
            self.close()
            status = None
            with suppress(FileNotFoundError):
                descriptor = os.open(self._path, os.O_RDONLY)
                self._close_file = weakref.finalize(self, os.close, descriptor)
                status = status_of(descriptor)
            super().load_aliases()
            self._status = status

    def listed_aliases(self) -> dict[str, str]:
        self.aliases  # noqa: B018  # Reading them finds any damage.
        return super().listed_aliases()

    def close(self) -> None:
        self._status = object()
        self._close_file()

    def _stored(self) -> dict[str, str]:
        return read_aliases(self._layout.path / COLLECTIONS)
