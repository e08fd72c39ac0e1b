"""The collections of a data folder that this process only reads."""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

from annservice.core.concurrency.background import BackgroundTask
from annservice.core.concurrency.hurry import afford
from annservice.core.errors import Corrupt, Error, InvalidInput, NotFound
from annservice.store.disk.catalog import Catalog, Ledger
from annservice.store.disk.folder import Layout
from annservice.store.disk.read_only import Catalogs, Gone, refuse_write
from annservice.store.holds import Hold
from annservice.store.maintenance import backups, checking
from annservice.store.manager import CollectionManager, StorageFactory
from annservice.store.read_only.follower import Follower
from annservice.store.read_only.names import FollowedNames

_TIDY_SECONDS = 2.0


class ReadOnlyManager(CollectionManager):
    """It holds no `folder`. The collection of each of its holds is a `View`, of one moment."""

    names: FollowedNames
    layout: Layout
    drop = refuse_write

    def __init__(self, path: Path, file_storage: StorageFactory) -> None:
        layout = Layout(path)
        if sys.platform == "win32":
            raise InvalidInput("read_only does not work on Windows. Connect without it, or to a server.")
        if not layout.path.exists():
            raise NotFound(f"There is no data folder {layout.path}. Create it without read_only first.")
        self.folder = None
        self._tidier = BackgroundTask("releasing of removed files", self._let_go_of_lost_files)
        self._start(layout, FollowedNames(layout), file_storage)

    def serves(self, path: Path, file_storage: StorageFactory) -> bool:
        return file_storage == self._file_storage and Layout(path).path == self.layout.path

    def hold(self, name: str, is_use: bool = True) -> Hold:
        """A collection that exists is no alias, so most calls need not look for new aliases."""
        while True:
            known = self.names.known_aliases
            try:
                hold = self._view(known.get(name, name), is_use)
            except NotFound:
                if self.names.aliases is known:
                    raise
            else:
                if name not in known or self.names.aliases is known:
                    return hold
                hold.close()

    def create(self, name: str, settings: Mapping[str, Any], exist_ok: bool, fill: object = None) -> bool:
        if not exist_ok:
            refuse_write()
        return super().create(name, settings, exist_ok)

    def check(self, repair: bool) -> dict[str, Any]:
        return refuse_write() if repair else super().check(repair)

    def files_of(self, name: str, staging: Path, stack: ExitStack) -> list[BinaryIO]:
        lost = None
        while True:
            try:
                with self._view(name, is_use=False) as view, ExitStack() as opened:
                    files = backups.open_files(view, staging, opened)
                    stack.push(opened.pop_all())
                    return files
            except NotFound:
                return []
            except Corrupt:
                return backups.open_damaged(name, self.layout.of(name), stack)
            except FileNotFoundError as error:
                # If the writer has merged that segment, the next view does not name it.
                if lost == error.filename:
                    raise
                lost = error.filename

    def close(self) -> None:
        self._tidier.stop()
        super().close()
        self.names.close()

    def _view(self, name: str, is_use: bool) -> Hold:
        hold = self.cache.hold_if_open(name, is_use) or self._open(name, is_use)
        follower = cast(Follower, hold.collection)
        if (view := follower.view_if_current()) is None:
            try:
                afford()
                view = self.cache.with_room(follower.view)
            except BaseException as error:
                hold.close()
                if not isinstance(error, Gone):
                    raise
                with self.cache.lock(name):
                    self.cache.discard(name, self.names.missing(name))
                raise self.names.missing(name) from None
            if not self._tidier.busy:
                self._tidier.wake()
        hold.collection = view
        return hold

    def _let_go_of_lost_files(self) -> float | None:
        """Without this, a collection that gets no calls would keep their space on the disk for ever."""
        for name, entry in self.cache.entries.copy().items():
            with suppress(Error, OSError):
                if cast(Follower, entry.collection).has_lost_files:
                    self._view(name, is_use=False).close()
        return _TIDY_SECONDS if self.cache.entries else None

    def _check(self, name: str, repair: bool) -> tuple[list[str], list[str]]:
        """With connections of its own, so that it reads the disk and no cache."""
        folder, problems = self.layout.of(name), list[str]()
        with closing(Catalogs(folder)) as catalogs:
            checked: list[str] | None = None
            while True:
                try:
                    with closing(catalogs.lend()) as catalog:
                        named = catalog.read_ledger().segments
                        merged = set(checked or ()) - set(named)
                        if checked is not None and not any(s in each for s in merged for each in problems):
                            return problems, []
                        checked = named
                        problems = checking.problems_beside(catalog, folder, self._storage_of(name))
                except Gone:
                    return [], []
                except Corrupt as error:
                    return [str(error)], []

    def _load(self, name: str, create: Callable[[Catalog, Ledger], None] | None = None) -> Follower:
        return Follower(name, self.layout.of(name), self._storage_of(name))
