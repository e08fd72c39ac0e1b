"""The file of a data folder's aliases. It is only ever replaced whole, so another process sees a change in one stat."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path

from annservice.core.errors import Corrupt
from annservice.core.files import file_errors, sync_file, sync_folder

FILE_NAME = "_aliases.json"
"""It lies among the collections, none of whose names begins like this."""


def encode_aliases(aliases: Mapping[str, str]) -> bytes:
    listed = dict(sorted(aliases.items()))
    return json.dumps({"aliases": listed, "crc32": zlib.crc32(json.dumps(listed).encode())}).encode()


def read_aliases(collections: Path) -> dict[str, str]:
    with file_errors("read the aliases"):
        try:
            stored = (collections / FILE_NAME).read_bytes()
        except FileNotFoundError:
            return {}
    try:
        if encode_aliases(aliases := json.loads(stored)["aliases"]) == stored:
            return aliases
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    raise Corrupt(f"{FILE_NAME} fails its checksum.")


def write_aliases(collections: Path, aliases: Mapping[str, str]) -> None:
    staged = collections / f"{FILE_NAME}.new"
    with file_errors("store the aliases"):
        try:
            with staged.open("wb") as file:
                file.write(encode_aliases(aliases))
                sync_file(file)
            staged.replace(collections / FILE_NAME)
        finally:
            staged.unlink(missing_ok=True)
        sync_folder(collections)
