"""`annservice search` and `annservice audit`."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Annotated, Any

import orjson
import typer

from annservice.bulk.queries import Recall, definitions_of, field_of, open_queries, query_blocks
from annservice.cli.flags import Audit, Json, Name, Place, Reading, Search, grouped
from annservice.cli.opening import checking_flags, open_database
from annservice.cli.output import Table, counted, print_json, print_table, say, shortened
from annservice.core.errors import InvalidInput
from annservice.core.options import CALLS, SearchOptions, Settings
from annservice.core.projections.rows import stacked
from annservice.formats import ReadOptions, Source
from annservice.formats.fields import Definitions
from annservice.model.filters import parse_filter
from annservice.model.interface import Collection
from annservice.model.queries import MAX_SEARCHES, QUERY
from annservice.model.records import Answer
from annservice.model.requests import VECTOR
from annservice.model.wire import answer_to_json

_QUERY_FILE = "A file of queries, or - for standard input."
Limit = Annotated[int | None, typer.Option(help="Use only the first so many queries.", min=1)]
Field = Annotated[str | None, typer.Option(help="The field to search. By default `vector`, or the only one.")]

_PAYLOAD_CHARS = 80
_HITS_AT_ONCE = 20_000


@grouped
def search(
    name: Name,
    query_file: Annotated[str | None, typer.Argument(help=_QUERY_FILE)] = None,
    text: Annotated[str | None, typer.Option(help="Words to search for, in place of a file.")] = None,
    field: Field = None,
    limit: Limit = None,
    as_json: Json = False,
    *,
    place: Place,
    given: Search,
    reading: Reading,
) -> None:
    """Find the nearest points to each query of a file, or to the words of --text.

    Words are searched for in all the fields that take them, unless --field names one.
    An ann-benchmarks HDF5 file gives its `test` queries, and the recall is printed too.
    """
    with checking_flags():
        if (query_file is None) == (text is None):
            raise InvalidInput("Pass either a file of queries, or words with --text.")
        options, read = _checked("search", given), ReadOptions(**reading)
        if (options.with_vector or options.explain) and not as_json:
            raise InvalidInput("--with-vector and --explain do not fit in a table. Add --json.")
    with open_database(place) as database:
        collection = database.collection(name)
        if query_file is None:
            answer = _by_words(collection, definitions_of(collection.info()), text, field, given)
            _print_answer(answer, options, as_json)
            return
        info = collection.info()
        field, definition = field_of(info, field)
        given |= _naming(field)
        is_narrowed = given["filter"] is not None or "radius" in given
        is_plain = field == VECTOR and not (
            is_narrowed or options.offset or options.group_by or options.diversity
        )
        table, done, cut_short = Table(_header(options, definition["type"] != "dense")), 0, 0
        with open_queries(query_file, read, info, field) as source:
            recall = Recall.of(source, info, options.k) if is_plain else None
            at_once = max(1, _HITS_AT_ONCE // options.candidates)
            for block in query_blocks(source, info, at_once, limit, field):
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
            _say_notes(source)
    if cut_short:
        queries = counted(cut_short, "query", "queries")
        say(f"More points lie within the radius for {queries}. Raise -k to see them.")
    if recall:
        report = say if as_json else print
        report(f"Recall@{options.k} is {recall.mean:.4f} over {counted(done, 'query', 'queries')}.")


@grouped
def audit(
    name: Name,
    query_file: Annotated[str, typer.Argument(help=_QUERY_FILE)],
    field: Field = None,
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
        field, definition = field_of(info, field)
        if definition["type"] != "dense":
            raise InvalidInput(f"The field {field!r} is searched exactly, so there is nothing to audit.")
        with open_queries(query_file, read, info, field) as source:
            blocks = [block.vectors for block in query_blocks(source, info, _HITS_AT_ONCE, limit, field)]
            _say_notes(source)
        report = collection.audit(stacked(blocks), recalibrate, **given, **_naming(field))
    if as_json:
        print_json(asdict(report))
    else:
        recalibrated = "yes" if report.recalibrated else "no"
        row = report.queries, f"{report.recall:.4f}", f"{report.broken:.4f}", recalibrated
        print_table(["queries", "recall", "broken", "recalibrated"], [row])


def _by_words(
    collection: Collection, known: Definitions, text: str | None, field: str | None, given: dict[str, Any]
) -> Answer:
    takers = [name for name, each in known.items() if each["type"] == "text" or each.get("embed")]
    if not takers:
        raise InvalidInput(
            f"Collection {collection.name!r} has no field that takes words. Build it with --text-field COLUMN."
        )
    if field not in (None, *takers) or (field is None and len(takers) > MAX_SEARCHES):
        problem = (
            f"Over {MAX_SEARCHES} fields take words" if field is None else f"No field {field!r} takes words"
        )
        raise InvalidInput(f"{problem}. Pass --field with one of: {', '.join(takers)}.")
    if field is not None or len(takers) == 1:
        return collection.search({"text": text}, field=field or takers[0], **given)
    inner = {option: value for option, value in given.items() if option not in QUERY}
    searches = [{"field": name, "vector": {"text": text}, **inner} for name in takers]
    return collection.query(searches, **{option: given[option] for option in given.keys() - inner.keys()})


def _naming(field: str) -> dict[str, Any]:
    """A server from before there were fields would refuse the option."""
    return {} if field == VECTOR else {"field": field}


def _say_notes(source: Source) -> None:
    for note in source.file.notes:
        say(f"{source.file.name}: {note}")


def _print_answer(answer: Answer, options: SearchOptions, as_json: bool) -> None:
    """That of a single query, which needs no column of its own."""
    if as_json:
        print_json(answer_to_json(answer))
        return
    header = _header(options, all(hit.score is not None for hit in answer.hits))
    print_table(header[1:], [line[1:] for line in _lines([0], [answer], options.offset) if answer.hits])
    if answer.more:
        say("More points lie within the radius. Raise -k to see them.")


def _header(options: SearchOptions, has_scores: bool) -> list[str]:
    place, measure = "group" if options.group_by else "rank", "score" if has_scores else "distance"
    return ["query", place, "id", measure, "payload"]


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


def _lines(queries: Iterable[object], answers: list[Answer], offset: int) -> list[tuple[object, ...]]:
    lines: list[tuple[object, ...]] = []
    for query, answer in zip(queries, answers, strict=True):
        for rank, hit in enumerate(answer.hits, offset + 1):
            payload = shortened(hit.payload, _PAYLOAD_CHARS) if hit.payload else ""
            number = hit.distance if hit.score is None else hit.score
            lines.append((query, rank if hit.group is None else hit.group, hit.id, f"{number:.6g}", payload))
        if not answer.hits:
            lines.append((query, "-", "", "", ""))
    return lines
