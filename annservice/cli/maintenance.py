"""`annservice list`, `info`, `drop`, `check` and `backup`."""

from collections.abc import Iterator
from typing import Annotated, Any

import orjson
import typer
from rich.filesize import decimal

from annservice.cli.flags import Json, Name, Place, grouped
from annservice.cli.opening import open_database
from annservice.cli.output import print_json, print_table, say
from annservice.core.errors import Corrupt
from annservice.model.listing import infos


@grouped
def list_collections(as_json: Json = False, *, place: Place) -> None:
    """List the collections."""
    with open_database(place) as database:
        listed = list(infos(database, Corrupt))
    if as_json:
        print_json({"collections": listed})
        return

    def line(info: dict[str, Any]) -> list[object]:
        if "error" in info:
            return [info["name"], *"-----", "damaged: run `annservice check`"]
        settings = (info["settings"][setting] for setting in ("dim", "metric", "guarantee"))
        state = "the audit has raised an alarm" if info["audit"]["alarm"] else info["index"]["state"]
        return [info["name"], f"{info['count']:,}", *settings, decimal(info["bytes"]), state]

    print_table(["name", "count", "dim", "metric", "guarantee", "size", "state"], map(line, listed))


@grouped
def info(name: Name, as_json: Json = False, *, place: Place) -> None:
    """Show a collection's settings, size, index and audit."""
    with open_database(place) as database:
        document = database.collection(name).info()
    if as_json:
        print_json(document)
    else:
        print_table(["field", "value"], _flattened(document, ""))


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


def _flattened(value: Any, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(item, f"{path}.{key}" if path else key)
    else:
        yield path, value if isinstance(value, str) else orjson.dumps(value).decode()
