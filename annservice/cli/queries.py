"""`annservice search` and `annservice audit`."""

from dataclasses import asdict
from typing import Annotated, Any

import orjson
import typer

from annservice.bulk.queries import Recall, open_queries, query_blocks
from annservice.cli.flags import Audit, Json, Name, Place, Reading, Search, grouped
from annservice.cli.opening import checking_flags, open_database
from annservice.cli.output import Table, counted, print_json, print_table, say
from annservice.core.errors import InvalidInput
from annservice.core.options import CALLS, SearchOptions, Settings
from annservice.core.projections.rows import stacked
from annservice.formats import ReadOptions
from annservice.model.filters import parse_filter
from annservice.model.wire import answer_to_json

QueryFile = Annotated[str, typer.Argument(help="A file of queries, or - for standard input.")]
Limit = Annotated[int | None, typer.Option(help="Use only the first so many queries.", min=1)]

_PAYLOAD_CHARS = 80
_HITS_AT_ONCE = 20_000


@grouped
def search(
    name: Name,
    query_file: QueryFile,
    limit: Limit = None,
    as_json: Json = False,
    *,
    place: Place,
    given: Search,
    reading: Reading,
) -> None:
    """Find the nearest points to each vector of a file.

    An ann-benchmarks HDF5 file gives its `test` queries, and the recall is printed too.
    """
    with checking_flags():
        options, read = _checked("search", given), ReadOptions(**reading)
        if (options.with_vector or options.explain) and not as_json:
            raise InvalidInput("--with-vector and --explain do not fit in a table. Add --json.")
    k, is_narrowed = options.k, given["filter"] is not None or "radius" in given
    is_plain = not (is_narrowed or options.offset or options.group_by or options.diversity)
    table, done = Table(["query", "group" if options.group_by else "rank", "id", "distance", "payload"]), 0
    cut_short = 0
    with open_database(place) as database:
        collection = database.collection(name)
        info = collection.info()
        with open_queries(query_file, read, info) as source:
            recall = Recall.of(source, info, k) if is_plain else None
            for block in query_blocks(source, info, max(1, _HITS_AT_ONCE // options.candidates), limit):
                answers = collection.search_batch(block.vectors, **given)
                if as_json:
                    for answer in answers:
                        print_json(answer_to_json(answer))
                else:
                    table.print(
                        _lines(block.ids or range(done, done + len(answers)), answers, options.offset)
                    )
                    cut_short += sum(bool(answer.more) for answer in answers)
                if recall:
                    recall.add(answers)
                done += len(answers)
            for note in source.file.notes:
                say(f"{source.file.name}: {note}")
    if cut_short:
        say(
            f"More points lie within the radius for {counted(cut_short, 'query', 'queries')}. Raise -k to see them."
        )
    if recall:
        (say if as_json else print)(
            f"Recall@{k} is {recall.mean:.4f} over {counted(done, 'query', 'queries')}."
        )


@grouped
def audit(
    name: Name,
    query_file: QueryFile,
    limit: Limit = None,
    recalibrate: Annotated[
        bool, typer.Option("--recalibrate", help="Then calibrate on these queries.")
    ] = False,
    as_json: Json = False,
    *,
    place: Place,
    given: Audit,
    reading: Reading,
) -> None:
    """Score the answers to a file of queries against exact ones.

    It prints their mean recall, and the share that broke the promise.
    """
    with checking_flags():
        _, read = _checked("audit", given), ReadOptions(**reading)
    with open_database(place, writes=recalibrate) as database:
        collection = database.collection(name)
        info = collection.info()
        with open_queries(query_file, read, info) as source:
            queries = stacked([block.vectors for block in query_blocks(source, info, _HITS_AT_ONCE, limit)])
        report = collection.audit(queries, recalibrate, **given)
    if as_json:
        print_json(asdict(report))
    else:
        row = (
            report.queries,
            f"{report.recall:.4f}",
            f"{report.broken:.4f}",
            "yes" if report.recalibrated else "no",
        )
        print_table(["queries", "recall", "broken", "recalibrated"], [row])


def _checked(call: str, given: dict[str, Any]) -> SearchOptions:
    """As far as they can be without the collection. The filter in `given` becomes a JSON value."""
    try:
        filter = orjson.loads(given.pop("filter", "null"))
    except orjson.JSONDecodeError as error:
        raise InvalidInput(
            f"""--filter is not JSON: {error}. Pass one such as '{{"year": 1999}}'."""
        ) from None
    parse_filter(filter)
    options = Settings.of(1).search(CALLS[call], **given | ({"radius": None} if "radius" in given else {}))
    given["filter"] = filter
    return options


def _lines(queries: Any, answers: list[Any], offset: int) -> list[tuple[object, ...]]:
    lines: list[tuple[object, ...]] = []
    for query, answer in zip(queries, answers, strict=True):
        for rank, hit in enumerate(answer.hits, offset + 1):
            payload = orjson.dumps(hit.payload).decode() if hit.payload else ""
            cut = payload if len(payload) <= _PAYLOAD_CHARS else f"{payload[: _PAYLOAD_CHARS - 1]}…"
            lines.append(
                (query, rank if hit.group is None else hit.group, hit.id, f"{hit.distance:.6g}", cut)
            )
        if not answer.hits:
            lines.append((query, "-", "", "", ""))
    return lines
