"""The import of a file that was sent to a server. Options come as the text of a query string."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from annservice.bulk.building import Build
from annservice.bulk.descriptions import FIELDS, PAYLOADS, READING, SETTINGS, SKIP_BAD_ROWS
from annservice.bulk.watching import Watcher
from annservice.core.errors import InvalidInput
from annservice.core.scalars import shown
from annservice.formats import ReadOptions
from annservice.formats.inputs import Input
from annservice.formats.reading import Named
from annservice.formats.tabular.names import listed
from annservice.model.interface import Database

# The format is the route's own parameter, and the limit on expansion is the server's to set.
_OPTIONS = {
    **{name: option for name, option in READING.items() if name not in ("format", "max_expanded_bytes")},
    **FIELDS,
    **SETTINGS,
    "skip_bad_rows": SKIP_BAD_ROWS,
    "payloads": PAYLOADS._replace(text=f"{PAYLOADS.text} Send a zip archive of both, and name it here."),
}
UPLOAD_OPTIONS = {name: option.text for name, option in _OPTIONS.items()}

_WANTED = {bool: "true or false", int: "an integer", float: "a number"}


def import_upload(
    database: Database,
    name: str,
    path: Path,
    format: str,
    options: Mapping[str, str],
    progress: Callable[[float], None],
    max_bytes: int | None = None,
) -> dict[str, Any]:
    """Returns the report of `build`. `max_bytes` limits what the file may expand to."""
    given = {option: _parsed(option, text) for option, text in options.items()}
    skip_bad_rows, payloads = given.pop("skip_bad_rows", False), given.pop("payloads", None)
    given |= {"format": format, "max_expanded_bytes": max_bytes}
    build = Build(name, given, skip_bad_rows, is_upload=True)
    if payloads is None:
        return build.run(database, [Named(path, "The upload")], Watcher(progress))
    with ExitStack() as resources:
        upload = Input(path, "The upload", ReadOptions(max_expanded_bytes=max_bytes), path.parent, resources)
        vectors, labels = _both_files(upload, payloads)
        return build.run(database, [vectors], Watcher(progress), labels)


def _both_files(upload: Input, payloads: str) -> tuple[Named, Named]:
    """The vectors and the payloads. A request has one body, and may name no file of the server's."""
    upload.format = "zip"
    fix = f"With payloads={shown(payloads)}, send a zip archive of two files: that one, and the vectors."
    if not upload.head().startswith(b"PK"):
        raise upload.invalid(f"is no zip archive. {fix}")
    archive = upload.open_zip()
    # macOS adds a folder of its own.
    names = {name for name in archive.namelist() if not (name.endswith("/") or name.startswith("__MACOSX/"))}
    if len(names) != 2 or payloads not in names:
        raise upload.invalid(f"holds {listed(sorted(names)) or 'nothing'}. {fix}")
    (vectors,) = names - {payloads}
    return Named(upload.unpack(archive, vectors), vectors), Named(upload.unpack(archive, payloads), payloads)


def _parsed(name: str, text: str) -> Any:
    if name not in _OPTIONS:
        raise InvalidInput(f"There is no option {shown(name)} here. Pass any of: {', '.join(_OPTIONS)}.")
    kind = _OPTIONS[name].kind.type
    try:
        return (
            {"true": True, "1": True, "false": False, "0": False}[text.lower()]
            if kind is bool
            else kind(text)
        )
    except (KeyError, ValueError):
        raise InvalidInput(f"{name} is {shown(text)}. Pass {_WANTED[kind]}.") from None
