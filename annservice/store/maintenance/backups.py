"""Consistent copies of collections, as a data folder or as a tar of one."""

import logging
import os
import shutil
import tarfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

from annservice.core.errors import Conflict
from annservice.core.files import file_errors, sync_file, sync_folder
from annservice.store.disk import aliases
from annservice.store.disk.catalog import FILE_NAME
from annservice.store.disk.folder import COLLECTIONS, folder_name, make_folder
from annservice.store.disk.log import own_readers_closed
from annservice.store.indexing import columns_of
from annservice.store.names import Names
from annservice.store.open_collection import OpenCollection
from annservice.store.payload.files import write_column

OpenFiles = Callable[[str, Path, ExitStack], list[BinaryIO]]
"""Opens a named collection's files. Those that have to be made are made in the given folder."""

_CHUNK_BYTES = 1 << 20
_log = logging.getLogger(__name__)


class Contents:
    """The collections to copy and, once that is done, aliases whose targets are all among the copied."""

    def __init__(self, names: Names) -> None:
        self._names = names
        self.copied: set[str] = set()
        self.aliases = names.aliases

    def __iter__(self) -> Iterator[str]:
        waiting = sorted(self._names.collections)
        while True:
            self.aliases = self._names.aliases
            targets = set(self.aliases.values())
            yield from sorted(targets - self.copied)
            yield from (name for name in waiting if name not in targets)
            # An alias may have moved on, and its target been dropped, before the copy came to that.
            if targets <= self.copied or self._names.aliases is self.aliases:
                return
            waiting = []


def open_files(collection: OpenCollection, staging: Path, stack: ExitStack) -> list[BinaryIO]:
    """Writes wait while the catalog is copied. Segments never change, and outlive a merge once open."""
    with collection, collection.lock:
        snapshot, generation = collection.snapshot, collection.catalog.ledger.generation
        files = [
            stack.enter_context(field.storage.open_file(part.data, staging))
            for name, field in collection.row_stores.items()
            for part in snapshot.fields[name].segments
        ]
        collection.catalog.writer.copy_to(staging / FILE_NAME)
    made = [staging / FILE_NAME, *(write_column(staging, *each, generation) for each in columns_of(snapshot))]
    return files + [stack.enter_context(path.open("rb")) for path in made]


def open_damaged(name: str, folder: Path, stack: ExitStack) -> list[BinaryIO]:
    _log.warning("Collection %r is damaged, and goes into the backup as it is.", name)
    opened = ExitStack()

    @stack.callback
    def close() -> None:
        """Closing any descriptor of a file ends all of this process's locks on it, SQLite's included."""
        with own_readers_closed(folder / FILE_NAME, "backed up the damaged collection"):
            opened.close()

    return [opened.enter_context(path.open("rb")) for path in list(folder.iterdir()) if path.is_file()]


def write_folder(contents: Contents, files_of: OpenFiles, destination: Path) -> None:
    """The copy gets its name last, so an interrupted one never passes for a whole one."""
    with file_errors(f"write the backup to {destination}"):
        if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
            raise Conflict(f"{destination} is not an empty folder. Pass a new or empty one for the backup.")
        partial = destination / f"{COLLECTIONS}.partial"
        make_folder(partial)
        try:
            for name in contents:
                if _copy_collection(name, files_of, partial / folder_name(name)):
                    contents.copied.add(name)
            if contents.aliases:
                aliases.write_aliases(partial, contents.aliases)
            sync_folder(partial)
            partial.rename(destination / COLLECTIONS)
            sync_folder(destination)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def _copy_collection(name: str, files_of: OpenFiles, folder: Path) -> bool:
    folder.mkdir()
    with ExitStack() as stack:
        if not (files := files_of(name, folder, stack)):
            folder.rmdir()
            return False
        for file in files:
            if Path(file.name).parent != folder:
                with (folder / Path(file.name).name).open("xb") as copy:
                    shutil.copyfileobj(file, copy, _CHUNK_BYTES)
                    sync_file(copy)
    sync_folder(folder)
    return True


def stream_tar(contents: Contents, files_of: OpenFiles, scratch: Path) -> Iterator[bytes]:
    yield _header(COLLECTIONS, None)
    for name in contents:
        with file_errors("prepare the backup"), ExitStack() as stack:
            staging = Path(stack.enter_context(TemporaryDirectory(dir=scratch)))
            for file in files_of(name, staging, stack):
                contents.copied.add(name)
                size = os.fstat(file.fileno()).st_size
                yield _header(f"{COLLECTIONS}/{folder_name(name)}/{Path(file.name).name}", size)
                while chunk := file.read(_CHUNK_BYTES):
                    yield chunk
                if padding := -size % tarfile.BLOCKSIZE:
                    yield bytes(padding)
    if contents.aliases:
        stored = aliases.encode_aliases(contents.aliases)
        yield _header(f"{COLLECTIONS}/{aliases.FILE_NAME}", len(stored))
        yield stored + bytes(-len(stored) % tarfile.BLOCKSIZE)
    yield bytes(2 * tarfile.BLOCKSIZE)


def _header(name: str, size: int | None) -> bytes:
    """That of a file, or without a size that of a folder."""
    entry = tarfile.TarInfo(name)
    entry.mtime = int(time.time())
    if size is None:
        entry.type, entry.mode = tarfile.DIRTYPE, 0o755
    else:
        entry.size = size
    return entry.tobuf()
