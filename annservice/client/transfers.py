"""Files to and from a server, streamed."""

import io
import os
import shutil
import tarfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, Any

from annservice.client.channels import Chunks
from annservice.client.session import Session
from annservice.core.errors import Conflict, Error, InvalidInput
from annservice.core.files import file_errors, sync_file, sync_folder
from annservice.core.scalars import shown
from annservice.model.payloads import encode_payload
from annservice.model.records import Job
from annservice.model.wire import record_from_json

_CHUNK_BYTES = 1 << 20


async def upload(
    session: Session, path: str, file: IO[bytes] | Chunks, format: str, options: Mapping[str, Any]
) -> Job:
    if isinstance(file, str | os.PathLike | io.TextIOBase):
        raise InvalidInput(f'file is {shown(file)}. Pass a binary file, as from open(path, "rb").')
    chunks = iter(partial(file.read, _CHUNK_BYTES), b"") if hasattr(file, "read") else file
    query = {
        name: _as_text(name, value)
        for name, value in {**options, "format": format}.items()
        if value is not None
    }
    return record_from_json(
        Job, await session.call("POST", f"{path}/imports", chunks, repeatable=False, query=query)
    )


def _as_text(name: str, value: object) -> str:
    if isinstance(value, dict):
        return encode_payload(value, name).decode()
    if isinstance(value, list | tuple):
        # The columns of one field have commas between them.
        return ("\n" if name == "field" else ",").join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


async def download_backup(session: Session, folder: Path) -> None:
    with file_errors(f"write the backup to {folder}"):
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise Conflict(f"{folder} is not an empty folder. Pass a new or empty one for the backup.")
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryFile(dir=folder) as download:
            await session.call("GET", "/v1/backup", repeatable=False, long=True, sink=download)
            try:
                await session.channel.offload(partial(_unpack, download, folder))
            except tarfile.TarError as error:
                raise Error(
                    f"What {session.url} sent is not a whole backup: {error}. Check the URL and any proxy."
                ) from error


def _unpack(download: IO[bytes], folder: Path) -> None:
    """The copy gets its name last, so an interrupted one never passes for a whole one."""
    download.seek(0)
    with (
        TemporaryDirectory(".partial", dir=folder) as staging,
        tarfile.open(fileobj=download, mode="r:") as archive,
    ):
        for entry in archive:
            _extract(archive, entry, Path(staging).resolve())
        for path in Path(staging).rglob("*"):
            if path.is_dir():
                sync_folder(path)
        for path in list(Path(staging).iterdir()):
            path.rename(folder / path.name)
    sync_folder(folder)


def _extract(archive: tarfile.TarFile, entry: tarfile.TarInfo, root: Path) -> None:
    """Takes no links, owners or modes. The filters of `tarfile` would serve, but came only with Python 3.11.4."""
    path = (root / entry.name).resolve()
    if not path.is_relative_to(root) or not (entry.isfile() or entry.isdir()):
        raise tarfile.TarError(f"{shown(entry.name)} is not a file or folder inside it")
    (path if entry.isdir() else path.parent).mkdir(parents=True, exist_ok=True)
    if content := archive.extractfile(entry):
        with path.open("wb") as file:
            shutil.copyfileobj(content, file, _CHUNK_BYTES)
            sync_file(file)
