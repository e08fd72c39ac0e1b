"""Where segments are built and kept: in memory, or each in a file."""

import logging
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, Generic, Protocol, TypeVar

from annservice.core.arrays import Allocate, Array, in_memory
from annservice.core.errors import Corrupt
from annservice.core.files import file_errors, sync_folder
from annservice.core.segments.array_file import ArrayFile, ArrayFileWriter
from annservice.core.segments.segment import Part, Rows, S, Segment

T = TypeVar("T")
SEGMENT_SUFFIX = ".segment"

_log = logging.getLogger("annservice")


class Codec(Protocol[S]):
    """All that this package knows of one kind of segment. A cluster pickles it."""

    @property
    def most_rows(self) -> int:
        """In one segment, which bounds the time and memory of a build."""

    def build(self, sources: Sequence[Part[S]], deferred: bool, allocate: Allocate) -> S:
        """One newly named segment with the living rows of `sources`, of which there are some."""

    def read(self, name: str, arrays: Mapping[str, Array], meta: Mapping[str, Any]) -> S:
        """The inverse of `Segment.stored`. The arrays are not verified yet, so it reads only their shapes."""

    def rows(self, arrays: Mapping[str, Array]) -> Rows:
        """A segment's rows as they were written, from which all else can be built again."""


class Storage(Generic[S]):
    """In memory. A folder or a cluster overrides what it does differently."""

    def __init__(self, codec: Codec[S]) -> None:
        self.codec = codec

    def most_rows(self, count: int) -> int:
        """In one segment of an index of `count` points."""
        return self.codec.most_rows

    def spool_rows(self) -> int:
        """How many rows an import gathers before it builds."""
        return self.most_rows(0)

    def watch_size(self, changed: Callable[[], None]) -> None:
        """Call `changed` whenever `most_rows` changes by itself. On one machine it never does."""

    def build(self, sources: Sequence[Part[S]], deferred: bool) -> S:
        return self.codec.build(sources, deferred, in_memory)

    def run_builds(self, build: Callable[[T], object], jobs: Sequence[T]) -> None:
        """Call `build` on jobs that are independent. None is still running when this returns or raises."""
        for job in jobs:
            build(job)

    def load(self, name: str) -> S:
        """A stored segment, to be searched."""
        return self.verified(name)

    def verified(self, name: str) -> S:
        raise Corrupt(f"The segment {name} is missing.")

    def open_file(self, segment: S, staging: Path) -> BinaryIO:
        """The segment as a file for a backup, which is written in `staging` if there is none."""
        path = segment_path(staging, segment.name)
        with path.open("x+b") as file:
            _write(ArrayFileWriter(file), segment)
        return path.open("rb")

    def release(self, name: str) -> None:
        """Let go of a segment that nothing names any more."""

    def describe_cluster(self, names: Sequence[str]) -> dict[str, Any] | None:
        """The workers, and which of them hold these segments. One machine has none."""
        return None

    def close(self) -> None:
        """The index is no longer used."""


class FileStorage(Storage[S]):
    """Each segment is a mapped file, which is synced before `build` returns."""

    def __init__(self, codec: Codec[S], folder: Path) -> None:
        super().__init__(codec)
        self.folder = folder

    def build(self, sources: Sequence[Part[S]], deferred: bool) -> S:
        path = segment_path(self.folder, uuid.uuid4().hex)
        build_file(path, self.codec, sources, deferred)
        return read_file(path, self.codec.read, verified=())

    def load(self, name: str) -> S:
        return read_file(segment_path(self.folder, name), self.codec.read, lazily=True)

    def verified(self, name: str) -> S:
        return read_file(segment_path(self.folder, name), self.codec.read)

    def open_file(self, segment: S, staging: Path) -> BinaryIO:
        return segment_path(self.folder, segment.name).open("rb")

    def release(self, name: str) -> None:
        remove_file(segment_path(self.folder, name))


def segment_path(folder: Path, name: str) -> Path:
    return folder / f"{name}{SEGMENT_SUFFIX}"


def build_file(path: Path, codec: Codec[S], sources: Sequence[Part[S]], deferred: bool) -> None:
    """Build a segment straight into a new file, named after it, and sync. A failure leaves no file."""
    try:
        with file_errors("write a segment"), path.open("x+b") as file:
            writer = ArrayFileWriter(file)
            _write(writer, replace(codec.build(sources, deferred, writer.allocate), name=path.stem))
            sync_folder(path.parent)
    except BaseException:
        remove_file(path)
        raise


def read_file(
    path: Path, read: Callable[..., S], verified: Iterable[str] | None = None, lazily: bool = False
) -> S:
    """Map a segment and verify the named arrays, or all, or `lazily` all but its lazy ones.

    A damaged one must never reach a kernel.
    """
    with file_errors(f"read {path.name}"):
        try:
            file = ArrayFile(path)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise Corrupt(f"{path.name} is missing.") from None
    if file.meta["name"] != path.stem:
        raise Corrupt(f"{path.name} holds another segment.")
    segment = read(path.stem, file.arrays, file.meta["segment"]).in_file(file)
    file.verify([name for name in file.arrays if name not in segment.lazy_arrays] if lazily else verified)
    return segment


def remove_file(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        _log.warning("%s is no longer needed, and will be removed at the next start: %s", path, error)


def _write(writer: ArrayFileWriter, segment: Segment) -> None:
    arrays, meta = segment.stored()
    writer.finish({"name": segment.name, "segment": meta}, arrays)
