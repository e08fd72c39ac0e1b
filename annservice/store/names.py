"""The one set of names that collections and aliases share."""

import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from annservice.core.concurrency.forking import after_fork
from annservice.core.concurrency.threads import uninterrupted
from annservice.core.errors import Conflict, Corrupt, NotFound
from annservice.model.names import check_name
from annservice.model.records import Info
from annservice.store.disk.aliases import read_aliases, write_aliases
from annservice.store.disk.folder import COLLECTIONS, DataFolder

EditAliases = Callable[[dict[str, str]], object]

_log = logging.getLogger(__name__)


class Names:
    """`aliases` is replaced and never changed, so reading it takes no lock."""

    def __init__(self, folder: DataFolder | None) -> None:
        self._folder = folder
        self._start_idle()
        after_fork(self._start_idle)
        self.collections = set(folder.names() if folder else [])
        self.load_aliases()

    def _start_idle(self) -> None:
        self._lock = threading.RLock()
        self._reserved: set[str] = set()

    def load_aliases(self) -> None:
        try:
            stored, self.damage = self._stored(), None
        except Corrupt as error:
            stored = {}
            self.damage = (
                f"The aliases cannot be read. {error} "
                "Restore it, or run `annservice check --repair` and set them again."
            )
            _log.error("%s", self.damage)
        # A release that knows no aliases may have given one's name to a collection.
        self.aliases: Mapping[str, str] = {
            alias: name for alias, name in stored.items() if alias not in self.collections
        }

    def listed_aliases(self) -> dict[str, str]:
        if self.damage:
            raise Corrupt(self.damage)
        return dict(sorted(self.aliases.items()))

    def check_exists(self, name: str) -> None:
        if name not in self.collections:
            raise self.missing(name)

    def missing(self, name: str) -> NotFound:
        return NotFound(f"{no_such(name)} {self.damage}") if self.damage else no_such(name)

    def change_aliases(self, edit: EditAliases) -> None:
        """All that `edit` does to a copy of them takes effect at once, or none of it."""

        def change() -> None:
            with self._lock:
                edit(aliases := self.listed_aliases())
                for alias, name in aliases.items():
                    if alias not in self.aliases or self.aliases[alias] != name:
                        self._check_alias(alias, name, aliases)
                self._store(aliases)

        uninterrupted(change)

    def check_aliases(self, repair: bool) -> tuple[list[str], list[str]]:
        """The problems that remain, and what was repaired."""
        with self._lock:
            try:
                self._stored()
            except Corrupt as error:
                if not repair:
                    return [str(error)], []
                known = "were dropped" if self.damage else "in use were stored again"
                self._store(self.aliases)
                return [], [f"The aliases {known}."]
            if self.damage:
                self.load_aliases()
            return [], []

    @contextmanager
    def adding(self, name: str) -> Iterator[None]:
        """No alias can take the name while its collection is made."""
        with self._lock:
            if name in self.aliases:
                raise Conflict(f"{name!r} is an alias. Choose another name, or drop the alias first.")
            self._reserved.add(name)
        try:
            yield
            self.collections.add(name)
        finally:
            self._reserved.discard(name)

    @contextmanager
    def removing(self, name: str) -> Iterator[None]:
        """The collection is unknown meanwhile. One in a folder is known again if its removal fails."""
        with self._lock:
            if name in self.aliases:
                raise Conflict(f"{name!r} is an alias of {self.aliases[name]!r}. Remove it with drop_alias.")
            self.check_exists(name)
            if alias := next((alias for alias, target in self.aliases.items() if target == name), None):
                raise Conflict(
                    f"Collection {name!r} has the alias {alias!r}. Drop that, or set it to another."
                )
            self._reserved.add(name)
            self.collections.remove(name)
        try:
            yield
        except BaseException:
            if self._folder:
                self.collections.add(name)
            raise
        finally:
            self._reserved.discard(name)

    def _check_alias(self, alias: str, name: str, aliases: Mapping[str, str]) -> None:
        # In this order, since a name joins the collections before its reservation ends.
        if check_name(alias, "alias") in self._reserved or alias in self.collections:
            raise Conflict(f"{alias!r} is a collection. Choose another name for the alias.")
        if check_name(name) in self.aliases and name in aliases:
            raise Conflict(f"{name!r} is an alias itself. Pass its collection, {self.aliases[name]!r}.")
        self.check_exists(name)

    def _stored(self) -> dict[str, str]:
        return read_aliases(self._folder.path / COLLECTIONS) if self._folder else {}

    def _store(self, aliases: Mapping[str, str]) -> None:
        if self._folder:
            self._folder.lock.check()
            try:
                write_aliases(self._folder.path / COLLECTIONS, aliases)
            except BaseException:
                # The file may have been replaced all the same, and its targets must not be dropped then.
                if not self.damage:
                    self.load_aliases()
                raise
        self.aliases, self.damage = aliases, None


def as_named(info: Info, name: str) -> Info:
    """A collection's info for a caller that used this name, which may be an alias."""
    return info if info["name"] == name else {**info, "name": name, "collection": info["name"]}


def no_such(name: str) -> NotFound:
    return NotFound(f"There is no collection {name!r}. Create it first, or check the spelling.")
