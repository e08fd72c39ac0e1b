"""The part that each column of a table plays: as the flags say, and otherwise as `roles` infers."""

from contextlib import suppress
from dataclasses import dataclass

from annservice.core.scalars import shown
from annservice.formats.fields import FIELDS, valued
from annservice.formats.inputs import Input
from annservice.formats.metadata import Metadata
from annservice.formats.tabular import roles
from annservice.formats.tabular.field_columns import (
    FieldColumn,
    apart_from,
    field_columns,
    find,
    implied_record,
    text_columns,
)
from annservice.formats.tabular.names import VECTOR_NAMES, listed, plain
from annservice.formats.tabular.profiles import Column
from annservice.formats.tabular.selection import column_at, flag_value, select, span
from annservice.formats.tabular.values import BadCell
from annservice.formats.tabular.vectors import to_vector
from annservice.model.requests import VECTOR

_FEW = 64


@dataclass(frozen=True)
class Layout:
    """With `in_one_cell`, `vector` is the one column whose cells hold `dim` numbers each.

    `texts` and `objects` are the columns of --text-columns and --json-columns. `fields` and `sources`
    are those of --field, and of --text-field and --embed. Beside such fields a row `may_lack_vector`.
    """

    id: Column | None
    vector: list[Column]
    in_one_cell: bool
    dim: int
    payload: list[Column]
    texts: list[Column]
    objects: list[Column]
    fields: dict[str, FieldColumn]
    sources: dict[str, Column]
    may_lack_vector: bool


def find_layout(file: Input, columns: list[Column], named: bool, recorded: Metadata | None) -> Layout:
    """`named` says that the columns have names of their own, and an export has `recorded` what they hold."""
    names = [column.name for column in columns]
    vector, payload, ids, texts, objects = (
        select(file, option, columns, names, lambda path: column_at(columns, path))
        for option in ("vector_column", "payload_columns", "id_column", "text_columns", "json_columns")
    )
    texts, objects = texts or [], objects or []
    if both := {column.name for column in texts} & {column.name for column in objects}:
        raise file.invalid(f"has {listed(sorted(both))} in --text-columns and in --json-columns. Keep one.")
    if recorded and (recorded.fields is None or not file.has_vectors):
        recorded = None
    recorded = recorded or implied_record(file, columns)
    fields, sources = (
        field_columns(file, columns, recorded),
        text_columns(file, columns),
    )
    may_lack_vector = not file.needs_vectors or bool(recorded and file.fields)
    if vector is None and file.has_vectors and (name := file.query_field):
        called = find(file, columns, f"{FIELDS}.{name}") or find(file, columns, name)
        vector = [called] if called else None
    if is_recorded := vector is None and recorded is not None:
        vector = [column for column in columns if column.name == VECTOR]
    taken = [*sources.values(), *(column for each in fields.values() for column in each.columns)]
    taken += [column for column in columns if recorded and column.name == FIELDS]
    free = apart_from(roles.without(columns, [*(ids or []), *(vector or []), *(payload or [])]), taken)
    indexes = list(filter(roles.is_index, free))
    free = roles.without(free, indexes)
    if ids is None and (named or free):
        is_known = vector is not None or not file.needs_vectors
        ids = roles.named_id(file, free, indexes) if named else roles.unnamed_id(file, free, is_known)
        free = roles.without(free, ids)
    if vector is None and file.has_vectors:
        infer = roles.vector_columns if file.needs_vectors else _optional_vector
        vector = infer(file, roles.without(free, texts + objects), named, bool(ids))
    if not (vector := vector or []) and not may_lack_vector:
        fix = ", or to search words, --embed or --text-field" * (file.fields is not None)
        raise file.invalid(
            f"has no column of vectors or numbers among {listed(names)}. Pass --vector-column{fix}."
        )
    if not ids and file.options.id_column is None:
        ids = roles.nested_id(file, free, vector)
    in_one_cell, dim = len(vector) == 1 and not vector[0].is_numeric, len(vector)
    if in_one_cell and recorded and is_recorded:
        dim = recorded.width
    elif in_one_cell and may_lack_vector and not vector[0].present and file.fields and file.fields.dim:
        dim = file.fields.dim
    elif in_one_cell:
        vector = [_with_vectors(file, vector[0])]
        dim = vector[0].dim
    if payload is None:
        used = {column.path for column in vector}
        payload = [column for column in free if column.path not in used and (named or not column.is_empty)]
    # A text field follows the payload, so its column is always part of that.
    for column in sources.values():
        if not any(each.path == column.path[: len(each.path)] for each in payload):
            payload.insert(sum(each.at < column.at for each in payload), column)
    id = ids[0] if ids else None
    return Layout(id, vector, in_one_cell, dim, payload, texts, objects, fields, sources, may_lack_vector)


def _optional_vector(file: Input, free: list[Column], named: bool, has_id: bool) -> list[Column]:
    """Where a point needs no vector, numbers are taken for one only if they look like nothing else."""
    # A column that is named like another field of the collection is not meant for this one.
    others = valued(file.fields.known if file.fields else None)
    free = [column for column in free if column.name not in others and not _is_plain_object(column)]
    if file.fields and file.fields.embeds_vector:
        return [each for each in free if each.holds_vectors and plain(each.name) in VECTOR_NAMES][:1]
    found = roles.vector_columns(file, free, named, has_id, is_optional=True)
    # The vectors may start only after the sample.
    found = (
        found or [column for column in free if not column.present and plain(column.name) in VECTOR_NAMES][:1]
    )
    if len(found) == 1 and found[0].is_numeric:
        return []
    if len(found) == 1:
        is_sure = found[0].expects_vectors or not (found[0].path[1:] or _are_whole(found[0]))
    else:
        is_sure = not found or found in roles.families(free) or not named
    if not is_sure:
        if others and file.fields and not file.fields.dim:
            raise file.invalid(
                f"has numbers in {span(found)}. Pass --field NAME=COLUMN, or --vector-column none."
            )
        readings = {flag_value(found): f"in {span(found)}", "none": "nowhere"}
        file.the_one("its vectors", "--vector-column", readings)
    return found


def _is_plain_object(column: Column) -> bool:
    is_object = any(isinstance(cell, dict) for cell in column.present[:1])
    return is_object and not any(each.holds_vectors for each in (column, *column.nested()))


def _are_whole(column: Column) -> bool:
    """Lists of whole numbers may as well be tags or tokens."""
    with suppress(BadCell):
        return all(value.is_integer() for cell in column.present[:_FEW] for value in to_vector(cell))
    return False


def _with_vectors(file: Input, column: Column) -> Column:
    """The column that is to hold the vectors, or the path within it that does."""
    if not column.lengths:
        column = Column(column.at, column.path, column.cells, column.decimal_mark)
        column.expects_vectors = True
    if column.lengths:
        return column
    if inner := roles.only(file, "vector", [[inner] for inner in column.nested() if inner.holds_vectors]):
        return inner[0]
    reason = "It is empty."
    for cell in column.present[:1]:
        try:
            to_vector(cell)
            reason = f"{shown(cell)} is neither a list of numbers nor base64 of ordinary float32 values."
        except BadCell as error:
            reason = error.args[0]
    fix = "Check --vector-column." if file.needs_vectors else "Check --vector-column, which may be none."
    if file.format == "jsonl" and column.path[1:]:
        fix += " If a line holds many records, pass --format json."
    raise file.invalid(f"has no vectors in column {shown(column.name)}: {reason} {fix}")
