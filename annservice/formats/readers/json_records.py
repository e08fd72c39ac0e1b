"""JSON Lines and JSON documents, whose records are objects or bare vectors."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import orjson

from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.metadata import KEY, Metadata
from annservice.formats.readers.json_shapes import records_in
from annservice.formats.source import BadRow, Source
from annservice.formats.tabular.names import UNNAMED
from annservice.formats.tabular.records import Table
from annservice.formats.tabular.rows import Row, sampled
from annservice.formats.tabular.values import MISSING
from annservice.formats.text import MAX_RECORD_CHARS, numbered_lines, record_too_long, text_blocks

_SPACE = re.compile(r"\s*")
_OPENS_RECORDS = re.compile(r"\s*\[\s*(?:\{|$|\[[^][]*\]\s*,)")
_DECODER = json.JSONDecoder()


class _Record(NamedTuple):
    number: int
    value: Any
    size: int


def read_lines(file: Input) -> Source:
    lines = numbered_lines(file)
    head = list(islice(lines, 1))
    if head and _OPENS_RECORDS.match(head[0][1]):
        return read_document(file)
    return _source(file, (_parse_line(file, number, line) for number, line in chain(head, lines)))


def read_document(file: Input) -> Source:
    """Records are numbered from 0, since a document may well be one line."""
    values = enumerate(_Scanner(file).records())
    return _source(file, (_Record(number, value, size) for number, (value, size) in values))


def _parse_line(file: Input, number: int, line: str) -> _Record | BadRow:
    try:
        return _Record(number, orjson.loads(line), len(line))
    except orjson.JSONDecodeError as error:
        try:
            # Python writes NaN, which only its own parser reads.
            return _Record(number, json.loads(line), len(line))
        except (ValueError, RecursionError):
            return BadRow(file.name, number, error.pos + 1, f"The line is not JSON: {error.msg}.")


class _Scanner:
    """Takes a document apart a record at a time, so that a long array is never in memory."""

    def __init__(self, file: Input) -> None:
        self._file, self._blocks = file, text_blocks(file)
        self._text, self._at, self._lines = "", 0, 0

    def records(self) -> Iterator[tuple[Any, int]]:
        """Several documents may follow one another, as they do in JSON Lines under another name."""
        while opening := self._peek():
            if opening != "[":
                value, size = self._value()
                records = records_in(self._file, value) if isinstance(value, dict) else [value]
                yield from ((record, size // len(records)) for record in records)
                continue
            self._at += 1
            elements = self._elements()
            if (first := next(elements, None)) is None:
                continue
            if isinstance(first[0], dict | list) or not self._file.has_vectors:
                yield from chain([first], elements)
            else:
                vector, size = [first[0]], 0
                for value, length in elements:
                    vector.append(value)
                    if (size := size + length + 1) > MAX_RECORD_CHARS:
                        raise record_too_long(self._file)
                yield vector, size

    def _elements(self) -> Iterator[tuple[Any, int]]:
        while self._peek() != "]":
            yield self._value()
            if self._peek() == ",":
                self._at += 1
            elif self._peek() != "]":
                raise self._broken("Expecting ',' or ']'", self._at)
        self._at += 1

    def _peek(self) -> str:
        """The next character that is not a space, or "" at the end."""
        while True:
            self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def _value(self) -> tuple[Any, int]:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                offset = error.pos - self._at
                cut = error.msg.startswith("Unterminated") or len(self._text) - error.pos < 16
                if not (cut and self._extend()):
                    raise self._broken(error.msg, self._at + offset) from None
            except (ValueError, RecursionError):
                raise self._broken("A value is too long or nested too deep", self._at) from None
            else:
                size = end - self._at
                # A number near the end of the text may go on in the next block.
                if len(self._text) - end > 2 or not self._extend():
                    self._at += size
                    return value, size

    def _extend(self) -> bool:
        """Drop what has been read and take in more. False at the end of the file."""
        self._lines += self._text.count("\n", 0, self._at)
        self._text, self._at = self._text[self._at :], 0
        if (pending := len(self._text)) > MAX_RECORD_CHARS:
            raise record_too_long(self._file)
        # Doubling keeps the repeated attempts at one long record linear.
        for block in self._blocks:
            self._text += block
            if len(self._text) > 2 * pending:
                break
        return len(self._text) > pending

    def _broken(self, reason: str, at: int) -> Exception:
        line = self._lines + self._text.count("\n", 0, at) + 1
        if not self._text[at:].strip() or reason.startswith("Unterminated"):
            return self._file.truncated(f"its JSON breaks off in line {line}")
        near = shown(self._text[at : at + 20])
        return self._file.invalid(
            f"is not JSON in line {line}, at {near}: {reason}. Mend it, or check --format."
        )


def _source(file: Input, records: Iterator[_Record | BadRow]) -> Source:
    metadata = None
    if (first := next(records, None)) is None:
        raise file.no_vectors()
    if isinstance(first, _Record) and isinstance(first.value, dict) and KEY in first.value:
        metadata = Metadata.from_json(first.value.pop(KEY), file.name)
        if not first.value and (first := next(records, None)) is None:
            return Source(file, metadata.width, lambda: iter(()), 0, metadata=metadata)
    records = chain([first], _without_metadata(file, records, metadata))
    if _action_of(first) is not None:
        records = _with_actions(records)
    sample, items = sampled(_as_row(file, record) for record in records)
    if not sample:
        raise file.invalid(f"has no record that can be read. {next(items)}")
    names = list(dict.fromkeys(key for row in sample for key in row.rest or ()))

    def in_columns(item: Row | BadRow) -> Any:
        if isinstance(item, BadRow):
            return item
        rest = dict(item.rest or ())
        return Row(item.number, [rest.pop(name, MISSING) for name in names], item.size, rest)

    if len(names) > 100 * len(sample[0].rest or ()) + 1000:
        # So many keys are not columns. Those of the first record are, and the others stay as they come.
        names = list(sample[0].rest or ())
    table = Table(
        file, names, [in_columns(row) for row in sample], named=names != [UNNAMED], recorded=metadata
    )
    return table.source(map(in_columns, items))


def _without_metadata(
    file: Input, records: Iterator[_Record | BadRow], first: Metadata | None
) -> Iterator[_Record | BadRow]:
    """Exports that were joined end to end each bring theirs, which must agree with the `first`."""
    for record in records:
        if isinstance(record, _Record) and isinstance(record.value, dict) and KEY in record.value:
            if Metadata.from_json(record.value.pop(KEY), file.name) != first:
                raise file.invalid(
                    f"begins an export in row {record.number} that is unlike the rows above. Give each export "
                    f"a file of its own, and keep the line with {KEY!r} at its top."
                )
            if not record.value:
                continue
        yield record


def _action_of(record: _Record | BadRow) -> dict[str, Any] | None:
    """In Elasticsearch's bulk format, a line such as {"index": {"_id": "a"}} comes before each document."""
    if isinstance(record, _Record) and isinstance(record.value, dict) and len(record.value) == 1:
        action = record.value.get("index", record.value.get("create"))
        if isinstance(action, dict) and action.keys() <= {"_index", "_id", "_type", "routing"}:
            return action
    return None


def _with_actions(records: Iterator[_Record | BadRow]) -> Iterator[_Record | BadRow]:
    action: dict[str, Any] = {}
    for record in records:
        if (found := _action_of(record)) is None:
            if "_id" in action and isinstance(record, _Record) and isinstance(record.value, dict):
                record = record._replace(value={"_id": action["_id"], **record.value})
            yield record
        action = found or {}


def _as_row(file: Input, record: _Record | BadRow) -> Row | BadRow:
    """A row that has all its values in `rest`, until the columns are known."""
    if isinstance(record, BadRow):
        return record
    number, value, size = record
    if not file.has_vectors and not isinstance(value, dict):
        value = {UNNAMED: value}
    if not isinstance(value, dict | list):
        return BadRow(file.name, number, None, f"{shown(value)} is neither an object nor a vector.")
    return Row(number, [], size, value if isinstance(value, dict) else {"vector": value})
