"""Syncing files and folders, and the operating system's errors as ours."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from annservice.core.errors import DiskFull, Error, Unavailable

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
NO_FILES = (errno.EMFILE, errno.ENFILE)


@contextmanager
def file_errors(doing: str) -> Iterator[None]:
    """Turn the operating system's errors into ours."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise no_room(doing) from error
        if error.errno in NO_FILES:
            raise no_files(doing) from error
        raise Error(f"Could not {doing}: {error.strerror or error}.") from error


def no_room(doing: str) -> DiskFull:
    return DiskFull(f"There is no room on the disk to {doing}. Free some space and try again.")


def no_files(doing: str) -> Unavailable:
    return Unavailable(
        f"Could not {doing}: Too many open files. Try again, or raise the limit, as `ulimit -n` does."
    )


def lacks_files(error: BaseException | None) -> bool:
    """Whether the error came of the limit on open files."""
    while error is not None and getattr(error, "errno", None) not in NO_FILES:
        error = error.__cause__
    return error is not None


def sync_file(file: BinaryIO) -> None:
    file.flush()
    _sync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Make the names in a folder durable. Windows has no such call, and journals names itself."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        # There `fsync` stops at the drive's cache, and is only for file systems that lack the full call.
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno in (errno.EIO, *NO_ROOM):
                raise
    os.fsync(descriptor)
