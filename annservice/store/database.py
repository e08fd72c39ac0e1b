"""The embedded `Database`."""

import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, BinaryIO, Unpack

from annservice.core.errors import InvalidInput, NotFound
from annservice.core.options import CreateKeywords
from annservice.core.scalars import check_flag
from annservice.core.segments.storage import FileStorage
from annservice.model.interface import Database
from annservice.model.names import check_name
from annservice.model.records import Batch, Job
from annservice.store import notes
from annservice.store.cache import Summary
from annservice.store.collection import LocalCollection
from annservice.store.holds import Hold
from annservice.store.importing import import_into
from annservice.store.jobs import Work
from annservice.store.maintenance import backups
from annservice.store.manager import CollectionManager, StorageFactory, database_closed
from annservice.store.names import EditAliases
from annservice.store.open_collection import OpenCollection
from annservice.store.sharing import Share


class LocalDatabase(Database):
    """A connection to a data folder, or with None, to new collections in memory.

    `file_storage` makes the object that builds and loads the segments of a field in the folder.
    Connections of one process to one folder, with the same one, share its collections and jobs.
    With `read_only` it holds nothing and writes nothing, and each call sees all that was written before.
    """

    def __init__(
        self, path: Path | None, file_storage: StorageFactory = FileStorage, *, read_only: bool = False
    ) -> None:
        if check_flag("read_only", read_only) and path is None:
            raise InvalidInput(
                "read_only is for a data folder. A new database in memory has nothing to read."
            )
        self._share = Share(None if path is None else Path(path), file_storage, read_only)
        self._manager = self._share.manager
        self._closed, self._place = False, ":memory:" if path is None else str(path)
        self._finalizer = weakref.finalize(self, self._share.give_up_forgotten)
        self._finalizer.atexit = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._place!r})"

    def create_collection(
        self,
        name: str,
        dim: int | None = None,
        metric: str = "l2",
        *,
        fields: Mapping[str, Mapping[str, Any]] | None = None,
        embed: Mapping[str, str] | None = None,
        exist_ok: bool = False,
        **settings: Unpack[CreateKeywords],
    ) -> LocalCollection:
        given = {"dim": dim, "metric": metric, "fields": fields, "embed": embed, **settings}
        self.create(name, given, check_flag("exist_ok", exist_ok))
        return LocalCollection(name, self.hold, self._manager.jobs)

    def create_or_get(
        self, name: str, dim: int, metric: str = "l2", **settings: Unpack[CreateKeywords]
    ) -> tuple[LocalCollection, bool]:
        """`create_collection` with `exist_ok`, and whether the collection is new. The first release had it."""
        created = self.create(name, {"dim": dim, "metric": metric, **settings}, exist_ok=True)
        return self.collection(name), created

    def create(self, name: str, settings: dict[str, Any], exist_ok: bool) -> bool:
        """False if the collection was there already."""
        return self._usable_manager().create(name, settings, exist_ok)

    def collection(self, name: str) -> LocalCollection:
        self.hold(check_name(name)).close()
        return LocalCollection(name, self.hold, self._manager.jobs)

    def collections(self) -> list[str]:
        return sorted(self._usable_manager().names.collections)

    def drop_collection(self, name: str) -> None:
        self._usable_manager().drop(name)

    def aliases(self) -> dict[str, str]:
        return self._usable_manager().names.listed_aliases()

    def set_alias(self, alias: str, name: str) -> None:
        new = {check_name(alias, "alias"): check_name(name)}
        self.change_aliases(lambda aliases: aliases.update(new))

    def drop_alias(self, alias: str) -> None:
        def drop(aliases: dict[str, str]) -> None:
            if aliases.pop(check_name(alias, "alias"), None) is None:
                raise NotFound(f"There is no alias {alias!r}. Check the spelling.")

        self.change_aliases(drop)

    def change_aliases(self, edit: EditAliases) -> None:
        """`edit` changes `{alias: name}` in place. All of its changes take effect at once, or none."""
        self._usable_manager().names.change_aliases(edit)

    def summary(self, name: str) -> Summary:
        """A collection's info and work, without keeping it open."""
        return self._usable_manager().summary(name)

    def take_notes(self) -> notes.Notes:
        """What a read-only connection's searches have shown since the last call, for the writer's `add_notes`."""
        return list(notes.take_notes(self._usable_manager()))

    def add_notes(self, taken: notes.Notes) -> None:
        notes.add_notes(self._usable_manager(), taken)

    def verify_in_background(self) -> None:
        self._usable_manager().verify_in_background()

    def import_batches(
        self, name: str, batches: Iterable[Batch], create: dict[str, Any] | None = None
    ) -> int:
        """Store all rows or none, and return how many were read.

        `create` holds `create_collection`'s arguments. A new collection appears only once it is optimized.
        """
        manager, rows = self._usable_manager(), 0

        def fill(collection: OpenCollection) -> None:
            nonlocal rows
            collection.check_writable()
            rows = import_into(collection, batches, manager.folder.scratch if manager.folder else None)

        if create is None or not manager.create(name, create, exist_ok=True, fill=fill):
            with closing(self.hold(check_name(name)).lasting()) as hold:
                fill(hold.collection)
        return rows

    def start_job(self, work: Work) -> Job:
        """Run `work` in the background. It is given a function to report its progress to."""
        return self._usable_manager().jobs.start(work)[0]

    def job(self, id: str) -> Job:
        return self._usable_manager().jobs.get(id)

    def scratch_folder(self) -> Path:
        """A place for temporary files, which the next start does not keep."""
        return self._usable_manager().scratch_folder()

    def check(self, repair: bool = False) -> dict[str, Any]:
        return self._usable_manager().check(check_flag("repair", repair))

    def backup(self, destination: str) -> None:
        manager, folder = self._usable_manager(), Path(destination).expanduser().resolve()
        if manager.layout and manager.layout.manages(folder):
            raise InvalidInput(f"{folder} lies among the database's own files. Pass a folder elsewhere.")
        backups.write_folder(backups.Contents(manager.names), self._files_of, folder)

    def backup_tar(self) -> Iterator[bytes]:
        """What `backup` writes, as a tar."""
        return backups.stream_tar(
            backups.Contents(self._usable_manager().names), self._files_of, self.scratch_folder()
        )

    def close(self) -> None:
        if self._manager.forked:
            return
        if not self._closed:
            self._manager.jobs.finish()  # They may still call this connection.
        self._closed = True
        self._share.give_up()
        self._finalizer.detach()

    def _usable_manager(self) -> CollectionManager:
        if self._closed:
            raise database_closed()
        self._manager.check_open()
        return self._manager

    def hold(self, name: str) -> Hold:
        """The collection that has this name or alias, for one call."""
        if self._closed:
            raise database_closed()
        return self._manager.hold(name)

    def opened(self, name: str) -> OpenCollection:
        """To look inside a collection. With no hold, it may be closed at any time."""
        return self.hold(name).collection

    def _files_of(self, name: str, staging: Path, stack: ExitStack) -> list[BinaryIO]:
        """Through the connection, so that a tar keeps it from being collected."""
        return self._usable_manager().files_of(name, staging, stack)
