"""A file being read: its bytes, the limit on their expansion, and what was noticed along the way."""

import gzip
import shlex
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from annservice.core.errors import Error, InvalidInput, TooLarge
from annservice.formats.fields import FieldOptions
from annservice.formats.options import ReadOptions

BLOCK_BYTES = 1 << 20
_LEAST_LIMIT = 256 << 20
_MOST_EXPANSION = 200
_NAMED_READINGS = 4


class Input:
    """`name` is how messages call the file. Whatever a reader opens goes on `resources`."""

    def __init__(
        self, path: Path, name: str, options: ReadOptions, scratch: Path | None, resources: ExitStack
    ) -> None:
        self.path, self.name, self.options, self.resources = path, name, options, resources
        self._scratch = scratch
        self.size = path.stat().st_size
        self.limit = options.max_expanded_bytes or max(_LEAST_LIMIT, _MOST_EXPANSION * self.size)
        with path.open("rb") as file:
            self.is_gzip = file.read(3) == b"\x1f\x8b\x08"
        self.format = ""
        self.notes: list[str] = []
        self.progress = 0.0
        # Queries take the `test` part of a file that has several, and their dimension is known.
        self.query_dim: int | None = None
        # The file of --payloads has none. Its rows are read as vectors of no values.
        self.has_vectors = True
        # Only a build reads further fields. Queries for one are looked for under its name.
        self.fields: FieldOptions | None = None
        self.query_field: str | None = None

    @property
    def needs_vectors(self) -> bool:
        return self.has_vectors and not (self.fields and self.fields.has_further)

    def is_header(self, cells: Sequence[Any]) -> bool:
        """Whether one of the cells names a column that a field is to be filled from."""
        names = self.fields.names if self.fields else ()
        return any(isinstance(cell, str) and cell.strip().casefold() in names for cell in cells)

    def invalid(self, problem: str) -> InvalidInput:
        return InvalidInput(f"{self.name} {problem}")

    def truncated(self, detail: str) -> InvalidInput:
        return self.invalid(f"is cut short: {detail}. Copy or save it again.")

    def no_vectors(self) -> InvalidInput:
        what = "vectors" if self.needs_vectors else "rows"
        return self.invalid(f"holds no {what}. Pass a file with at least one.")

    def the_one(self, what: str, flag: str, readings: Mapping[str, str]) -> str | None:
        """The rule of all inference: one reading is taken, and several are refused with the flag for each.

        `readings` has their descriptions, by the value of `flag` that picks each. Returns that value.
        """
        values = list(readings)[:_NAMED_READINGS]
        if len(values) > 1:
            choices = " or ".join(f"{flag} {shlex.quote(value)}" for value in values)
            described = " or ".join(readings[value] for value in values)
            raise self.invalid(f"may have {what} {described}. Pass {choices}.")
        return values[0] if values else None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def check_expanded(self, size: int) -> None:
        if size > self.limit:
            raise TooLarge(
                f"{self.name} expands to more than {self.limit:,} bytes, which is the limit. "
                "Raise it with --max-expanded-bytes, or for an upload the server's --max-import-bytes."
            )

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """Around calls to a library's parser, which may answer a damaged file with any exception."""
        try:
            yield
        except (Error, MemoryError):
            raise
        except Exception as error:
            reason = str(error).replace(str(self.path), self.name).strip()[:200] or type(error).__name__
            raise self.invalid(
                f"is damaged, cut short or not in the {self.format} format ({reason}). "
                "Copy or save it again, or name its format with --format."
            ) from None

    def blocks(self) -> Iterator[bytes]:
        """The expanded bytes, from the start."""
        expanded = 0
        with self.path.open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if self.is_gzip else raw
            try:
                while block := stream.read(BLOCK_BYTES):
                    expanded += len(block)
                    if self.is_gzip:
                        self.check_expanded(expanded)
                    self.progress = raw.tell() / self.size
                    yield block
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                raise self.invalid(f"is a damaged or cut short gzip file ({error}). Copy it again.") from None

    def head(self) -> bytes:
        return next(self.blocks(), b"")

    def expand(self) -> None:
        """Undo gzip on disk, for the formats that are not read from start to end."""
        if self.is_gzip:
            copy = self.temporary()
            with copy.open("wb") as file:
                file.writelines(self.blocks())
            self.path, self.size, self.is_gzip, self.progress = copy, copy.stat().st_size, False, 0.0

    def temporary(self) -> Path:
        return temporary_path(self._scratch, self.resources)

    def open_zip(self) -> zipfile.ZipFile:
        """`zipfile` yields no more than a member's stated size, so the stated sizes can be trusted."""
        self.expand()
        with self.parsing():
            archive = self.resources.enter_context(zipfile.ZipFile(self.path))
        members = archive.infolist()
        # It expands the other methods without a bound before it cuts them to size.
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            raise self.invalid("is compressed with a method other than deflate. Save it again.")
        self.check_expanded(sum(member.file_size for member in members) - self.size)
        return archive

    def unpack(self, archive: zipfile.ZipFile, member: str) -> Path:
        """A copy on disk, which has passed the checksum and can be mapped."""
        path = self.temporary()
        with self.parsing():
            stream = archive.open(member)
        with stream, path.open("wb") as copy:
            while True:
                with self.parsing():
                    block = stream.read(BLOCK_BYTES)
                if not block:
                    return path
                copy.write(block)


def temporary_path(scratch: Path | None, resources: ExitStack) -> Path:
    folder = tempfile.TemporaryDirectory(prefix="annservice-", dir=scratch, ignore_cleanup_errors=True)
    return Path(resources.enter_context(folder), "input")


def spool(stream: IO[bytes], scratch: Path | None, resources: ExitStack) -> Path:
    """A copy on disk of a stream that can be read only once."""
    path = temporary_path(scratch, resources)
    with path.open("wb") as file:
        shutil.copyfileobj(stream, file, BLOCK_BYTES)
    return path
