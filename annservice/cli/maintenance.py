"""`annservice list`, `info`, `get`, `drop`, `check` and `backup`."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import Annotated, Any

import orjson
import typer
from rich.filesize import decimal

from annservice.cli.flags import Json, Name, Place, grouped
from annservice.cli.opening import open_database
from annservice.cli.output import print_json, print_table, say, shortened
from annservice.core.errors import Corrupt, NotFound
from annservice.model.ids import key_of
from annservice.model.interface import Database
from annservice.model.listing import infos
from annservice.model.records import Point

_VALUE_CHARS = 40


@grouped
def list_collections(as_json: Json = False, *, place: Place) -> None:
    """List the collections."""
    with open_database(place) as database:
        listed, aliases = list(infos(database, Corrupt)), _aliases(database)
    if as_json:
        print_json({"collections": listed})
        return

    def line(info: dict[str, Any]) -> list[object]:
        if "error" in info:
            return [info["name"], *"-----", "damaged: run `annservice check`"]
        settings = (info["settings"].get(setting) or "-" for setting in ("dim", "metric", "guarantee"))
        state = "the audit has raised an alarm" if info["audit"]["alarm"] else info["index"]["state"]
        return [info["name"], f"{info['count']:,}", *settings, decimal(info["bytes"]), state]

    header, lines = ["name", "count", "dim", "metric", "guarantee", "size", "state"], list(map(line, listed))
    further = {
        "fields": [", ".join(info.get("fields", ())) for info in listed],
        "aliases": [", ".join(aliases.get(info["name"], ())) for info in listed],
    }
    for title, cells in further.items():
        if any(cells):
            header, lines = [*header, title], [[*row, cell] for row, cell in zip(lines, cells, strict=True)]
    print_table(header, lines)


@grouped
def info(name: Name, as_json: Json = False, *, place: Place) -> None:
    """Show a collection's settings, size, fields, aliases, index and audit."""
    with open_database(place) as database:
        document = database.collection(name).info()
        aliases = _aliases(database).get(document.get("collection") or name)
    if as_json:
        print_json(document)
        return
    if document["settings"]["dim"] is None:
        # These describe the field `vector`.
        document["index"] = {"state": document["index"]["state"]}
        document["settings"] = {"fields": document["settings"]["fields"]}
        for key in "audit", "distortion", "projection_id", "cluster", "vector":
            document.pop(key, None)
    defined = document["settings"].pop("fields", None) or {}
    document["fields"] = {name: each | document["fields"][name] for name, each in defined.items()}
    print_table(
        ["field", "value"], _flattened(document | ({"aliases": ", ".join(aliases)} if aliases else {}), "")
    )


@grouped
def get(
    name: Name,
    ids: Annotated[list[str], typer.Argument(help="The ids of points.", show_default=False)],
    as_json: Json = False,
    *,
    place: Place,
) -> None:
    """Show points by their ids. The exit status is 1 if one is missing."""
    with open_database(place) as database:
        points = database.collection(name).get([key_of(id) for id in ids])
    if as_json:
        for point in points:
            print_json(point and asdict(point))
    elif found := [_cells(point) for point in points if point]:
        header = ["id", *dict.fromkeys(title for cells in found for title, _ in cells[1:-1]), "payload"]
        print_table(header, ([dict(cells).get(title, "-") for title in header] for cells in found))
    if missing := [id for id, point in zip(ids, points, strict=True) if point is None]:
        raise NotFound(f"Collection {name!r} has no point {', '.join(map(repr, missing))}. Check the id.")


@grouped
def drop(name: Name, *, place: Place) -> None:
    """Delete a collection and its data."""
    with open_database(place, writes=True) as database:
        database.drop_collection(name)
    say(f"Dropped {name}.")


@grouped
def check(
    repair: Annotated[
        bool, typer.Option("--repair", help="Rebuild damaged indexes from the vectors.")
    ] = False,
    as_json: Json = False,
    *,
    place: Place,
) -> None:
    """Verify all stored data. The exit status is 1 if damage remains."""
    with open_database(place, writes=repair) as database:
        report = database.check(repair)
    if as_json:
        print_json(report)
    else:
        lines = []
        for found in report["collections"]:
            lines += [(found["name"], "repaired", what) for what in found["repaired"]]
            lines += [(found["name"], "damaged", what) for what in found["problems"]] or [
                (found["name"], "ok", "")
            ]
        print_table(["collection", "state", "detail"], lines)
    if not report["ok"]:
        say("Restore the damaged collections from a backup." if repair else "There is damage. Try --repair.")
        raise typer.Exit(1)


@grouped
def backup(
    destination: Annotated[str, typer.Argument(help="A new or empty folder on this machine.")],
    *,
    place: Place,
) -> None:
    """Write a consistent copy, which opens as a data folder."""
    with open_database(place) as database:
        database.backup(destination)
    say(f"Backed up to {destination}.")


def _cells(point: Point) -> list[tuple[str, object]]:
    """The id, the start of each value, and the whole payload."""
    values = {"vector": point.vector} | {
        f"fields.{name}": each for name, each in (point.fields or {}).items()
    }
    starts = [(title, shortened(value, _VALUE_CHARS)) for title, value in values.items() if value is not None]
    return [("id", point.id), *starts, ("payload", orjson.dumps(point.payload).decode())]


def _aliases(database: Database) -> dict[str, list[str]]:
    """By collection. An older server has none."""
    found: dict[str, list[str]] = {}
    with suppress(NotFound):
        for alias, name in database.aliases().items():
            found.setdefault(name, []).append(alias)
    return found


def _flattened(value: Any, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(item, f"{path}.{key}" if path else key)
    else:
        yield path, value if isinstance(value, str) else orjson.dumps(value).decode()
