"""The data folder: who holds it, and how collections come and go in it atomically."""

import shutil
import tempfile
import uuid
import zlib
from contextlib import suppress
from pathlib import Path

from annservice.core.errors import Conflict, Error, InvalidInput
from annservice.core.files import file_errors, sync_folder
from annservice.model.names import NAME
from annservice.store.disk.lock import FolderLock

COLLECTIONS = "collections"
_SCRATCH = "annservice.scratch"
_UNFINISHED = "unfinished"


def folder_name(name: str) -> str:
    """Distinct for distinct names, also where the file system ignores case or a final dot."""
    plain = name == name.lower() and not name.endswith(".")
    return name if plain else f"{name}~{zlib.crc32(name.encode()):08x}"


def is_published(folder: Path) -> bool:
    """Whether a collection's folder exists, and is whole. In this order, since an unfinished one may be removed."""
    return not (folder / _UNFINISHED).exists() and folder.is_dir()


def make_folder(path: Path) -> None:
    """Create a folder and its parents, durably."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync_folder(path.parent)


class Layout:
    """Where things lie in a data folder. This changes nothing."""

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().resolve()
        self.scratch = self.path / _SCRATCH
        self._collections = self.path / COLLECTIONS
        if self.path.exists() and not self.path.is_dir():
            raise InvalidInput(f"{self.path} is a file. Pass a folder for the data.")

    def names(self) -> list[str]:
        folders = {
            entry.name: entry.name.partition("~")[0]
            for entry in self._collections.iterdir()
            if entry.is_dir()
        }
        return [
            name for folder, name in folders.items() if NAME.fullmatch(name) and folder_name(name) == folder
        ]

    def of(self, name: str) -> Path:
        return self._collections / folder_name(name)

    def manages(self, path: Path) -> bool:
        """Whether a start could remove what is put there, or take it for a collection."""
        return path.is_relative_to(self._collections) or path.is_relative_to(self.scratch)


class DataFolder(Layout):
    """Opening takes the lock, and removes what a crash left behind."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with file_errors(f"open the data folder {self.path}"):
            make_folder(self._collections)
            self.lock = FolderLock(self._collections)
            try:
                self._clear_leftovers()
            except BaseException:
                self.lock.release()
                raise

    def is_at(self, path: Path) -> bool:
        return self.lock.covers(path.expanduser().resolve() / COLLECTIONS)

    def begin(self, name: str) -> None:
        """Make a collection's folder, which a start removes again unless `publish` has been called."""
        with file_errors(f"create collection {name!r}"):
            if any(self.of(name).glob("*")) and not (self.of(name) / _UNFINISHED).exists():
                raise Conflict(
                    f"{self.of(name)} appeared while the data folder was in use. "
                    "Remove it, or close every connection to the data folder and connect again."
                )
            staged = Path(tempfile.mkdtemp(dir=self.scratch)) / name
            try:
                staged.mkdir()
                (staged / _UNFINISHED).touch()
                sync_folder(staged)
                shutil.rmtree(self.of(name), ignore_errors=True)
                staged.rename(self.of(name))
            finally:
                shutil.rmtree(staged.parent, ignore_errors=True)

    def publish(self, name: str) -> None:
        self.lock.check()
        with file_errors(f"create collection {name!r}"):
            sync_folder(self._collections)
            sync_folder(self.of(name))
            (self.of(name) / _UNFINISHED).unlink(missing_ok=True)
            sync_folder(self.of(name))

    def abandon(self, name: str) -> None:
        """Undo `begin`. What this cannot remove, the next start does."""
        with suppress(Error):
            self.erase(self.withdraw(name))

    def withdraw(self, name: str) -> Path:
        """Move a collection out in one step. Pass the result to `erase`."""
        self.lock.check()
        withdrawn = self.scratch / uuid.uuid4().hex
        with file_errors(f"drop collection {name!r}"):
            if self.of(name).exists():
                self.of(name).rename(withdrawn)
        return withdrawn

    def erase(self, withdrawn: Path) -> None:
        # Files go only once the move is durable, or a crash could bring back half a collection.
        with file_errors("finish dropping the collection"):
            sync_folder(self._collections)
        shutil.rmtree(withdrawn, ignore_errors=True)

    def _clear_leftovers(self) -> None:
        self.scratch.mkdir(exist_ok=True)
        for name in self.names():
            if (self.of(name) / _UNFINISHED).exists():
                self.withdraw(name)
        for entry in list(self.scratch.iterdir()):
            sync_folder(self._collections)
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry, ignore_errors=True)
            else:
                with suppress(OSError):
                    entry.unlink()
