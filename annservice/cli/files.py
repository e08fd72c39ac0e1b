"""`annservice build` and `annservice export`."""

from typing import Annotated

import typer

from annservice.bulk.descriptions import FIELDS, PAYLOADS, SKIP_BAD_ROWS
from annservice.cli.flags import Cluster, Json, Name, Place, Reading, Settings, grouped
from annservice.cli.opening import checking_flags, open_database
from annservice.cli.output import counted, print_json, progress_bar, say


@grouped
def build(
    name: Name,
    files: Annotated[list[str], typer.Argument(help="Files of vectors or texts, or - for standard input.")],
    payloads: Annotated[str | None, typer.Option(help=PAYLOADS.text, metavar="FILE")] = None,
    skip_bad_rows: Annotated[bool, typer.Option("--skip-bad-rows", help=SKIP_BAD_ROWS.text)] = False,
    field: Annotated[list[str] | None, typer.Option(help=FIELDS["field"].text, metavar="NAME=COLUMN")] = None,
    text_field: Annotated[
        list[str] | None, typer.Option(help=FIELDS["text_field"].text, metavar="COLUMN")
    ] = None,
    embed: Annotated[list[str] | None, typer.Option(help=FIELDS["embed"].text, metavar="COLUMN")] = None,
    language: Annotated[str | None, typer.Option(help=FIELDS["language"].text)] = None,
    as_json: Json = False,
    *,
    place: Place,
    reading: Reading,
    settings: Settings,
    cluster: Cluster,
) -> None:
    """Import files into a collection, which is created if need be.

    All their rows are imported, or none. What was inferred about each file is printed.
    """
    from annservice.bulk.building import Build
    from annservice.cli.narration import Narrator
    from annservice.cluster import ClusterOptions

    with checking_flags():
        fields = {"field": field, "text_field": text_field, "embed": embed, "language": language}
        asked = Build(name, reading | settings | fields, skip_bad_rows)
        workers = ClusterOptions.among(cluster)
    with open_database(place, create=True, cluster=workers) as database, progress_bar() as show:
        show("Opening", None)
        report = asked.run(database, files, Narrator(show), payloads)
    if as_json:
        print_json(report)
        return
    parts = [f"Imported {counted(report['rows'], 'row')}"]
    if report["replaced"]:
        parts.append(f"{report['replaced']:,} replaced a point with the same id")
    if report["skipped"]:
        parts.append(f"skipped {counted(report['skipped'], 'bad row')}")
    print(f"{'; '.join(parts)}. Collection {name} has {counted(report['count'], 'point')}.")
    is_guess = any((file["id_column"] or "id").lower() != "id" for file in report["files"])
    if report["replaced"] and is_guess and "id_column" not in reading:
        # Ids are inferred from the first rows, and may start to repeat only later.
        say("If the column taken for ids does not tell the rows apart, build anew with --id-column none.")


@grouped
def export(
    name: Name,
    file: Annotated[str, typer.Argument(help="The file to write, or - for standard output.")],
    format: Annotated[
        str | None,
        typer.Option(help="parquet, jsonl, csv, tsv, npy, fvecs or fbin. By default the file's suffix."),
    ] = None,
    *,
    place: Place,
) -> None:
    """Write a collection's points to a file.

    Parquet and JSON Lines keep ids, vectors, payloads, the settings and all fields.
    """
    from annservice.bulk import exporting
    from annservice.formats.registry import FORMATS, output_format

    with checking_flags():
        format = output_format(file, format or ("jsonl" if file == "-" else None))
    with open_database(place) as database, progress_bar() as show:
        collection = database.collection(name)
        rows = exporting.export(
            collection, file, format=format, progress=lambda share: show("Exporting", share)
        )
        info = collection.info()
    say(f"Exported {counted(rows, 'point')}.")
    keeps = FORMATS[format].keeps
    if lost := [what for what in FORMATS["jsonl"].keeps if what not in keeps]:
        lost += [f"field {field!r}" for field in info.get("fields", ())]
        if not keeps and info.get("vector") and (lacking := info["count"] - info["vector"]["count"]):
            lost.append(f"{counted(lacking, 'point')} without a vector")
        say(f"The {format} format leaves out the {', '.join(lost)}. Parquet and JSON Lines keep them.")
