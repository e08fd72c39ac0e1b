"""Which columns of a table are the id, the vector and the payload, where no flag says so."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise, takewhile
from statistics import median_high

from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.tabular.names import ID_NAMES, INDEX_NAME, VECTOR_NAMES, is_label, plain, words
from annservice.formats.tabular.profiles import Column
from annservice.formats.tabular.selection import flag_value, span
from annservice.formats.tabular.values import MISSING
from annservice.formats.tabular.vectors import ELIDED

_DIGITS = re.compile(r"\d{1,9}", re.ASCII)
# Deep in an object, "values" and "features" may be anything.
_EMBEDDING = re.compile(r"(?<![a-z])(?:emb|vec)(?:edding|tor)?s?(?![a-z])|Embedding|Vector|EMBEDDING|VECTOR")
_BARE_NUMBERS = re.compile(r"[-+\d.]+[\s,;]")
# From so many rows on, whole or rising numbers are no accident.
_TELLING_ROWS = 8
# Beside so many times as many coordinates, a few columns are no rival.
_OUTNUMBERS = 8


def without(columns: list[Column], unwanted: Sequence[Column]) -> list[Column]:
    gone = set(unwanted)
    return [column for column in columns if column not in gone]


def only(file: Input, role: str, readings: list[list[Column]]) -> list[Column]:
    choices = {flag_value(columns): f"in {span(columns)}" for columns in readings}
    file.the_one(f"its {role}s", f"--{role}-column", choices)
    return readings[0] if readings else []


def is_index(column: Column) -> bool:
    """What pandas or R put before the data, or an empty column without a name."""
    if not INDEX_NAME.fullmatch(column.name) or column.is_empty:
        return column.is_empty and column.name.startswith("Unnamed: ")
    in_front = column.at == 0 or not column.name.startswith("Unnamed") or column.name.startswith("Unnamed: 0")
    is_name = column.is_distinct and not column.is_numeric and not column.holds_vectors
    return in_front and (column.is_whole or is_name)


def named_id(file: Input, free: list[Column], indexes: list[Column]) -> list[Column]:
    found = [c for c in free if plain(c.name) == "id" and any(x not in (None, MISSING, "") for x in c.cells)]
    if found and found[0].name.lower() != "id":
        return only(file, "id", [[c] for c in found if c is found[0] or c.cells != found[0].cells])
    usable = [column for column in free if column.present]
    called = [
        c for c in usable if plain(c.name) in ID_NAMES or (c is usable[0] and words(c.name)[-1:] == ["id"])
    ]
    # An index that merely counts from 0 says nothing, and would clash with the next file's.
    telling = [column for column in indexes if column.numbers != list(range(len(column.present)))]
    ids = found[:1] or [column for column in called + telling if column.is_distinct]
    if ids[1:] and ids[1] in called:
        file.note(f"The ids are in {span(ids[:1])}. --id-column can take those in {span(ids[1:2])}.")
    return ids[:1]


def nested_id(file: Input, free: list[Column], vector: list[Column]) -> list[Column]:
    """Beside a vector at the top, an id further down may be that of something else, such as an author."""
    nested = (inner for column in free for inner in column.nested())
    found = [[column] for column in nested if plain(column.path[-1]) in ID_NAMES and column.is_distinct]
    if found and vector and not vector[0].path[1:]:
        file.note(f"The ids are row numbers. --id-column can take those in {shown(found[0][0].name)}.")
        return []
    beside = [ids for ids in found if vector and ids[0].path[:-1] == vector[0].path[:-1]]
    return only(file, "id", beside or found)


def unnamed_id(file: Input, free: list[Column], vector_is_known: bool) -> list[Column]:
    """The first column, if it tells the rows apart and cannot be a coordinate."""
    first, *others = [column for column in free if not column.is_empty] or free
    if not first.is_distinct or first.holds_vectors or first.is_flags:
        return []
    if not first.is_numeric or first.is_zero_padded:
        return [first]
    if not first.is_written_whole or sum(column.is_numeric for column in free) == file.query_dim:
        return []
    stands_out = first.at == 0 if vector_is_known else any(c.is_numeric and not c.is_whole for c in others)
    beside_vectors = not vector_is_known and any(column.holds_vectors for column in others)
    return [first] if beside_vectors or (stands_out and len(first.numbers) > 2) else []


def vector_columns(
    file: Input, free: list[Column], named: bool, has_id: bool, is_optional: bool = False
) -> list[Column]:
    """Cells that hold vectors, else columns named alike, else the numbers that are not named like labels."""
    nested = [inner for column in free for inner in column.nested()]
    deep = [column for column in nested if column.holds_vectors]
    # Elasticsearch puts the keys of its order beside each hit.
    whole = [column for column in free if column.holds_vectors and not (deep and column.name == "sort")]
    if called := [[column] for column in whole if column.expects_vectors]:
        return only(file, "vector", called)
    alike = families(free)
    cells = [[column] for column in whole if len(column.lengths) == 1 or len(whole) + len(alike) == 1]
    if called := [[column] for column in deep if _EMBEDDING.search(column.name)]:
        return only(
            file, "vector", called + [each for each in cells + alike if _is_rival(each, called[0][0])]
        )
    for column in free:
        if plain(column.name) in VECTOR_NAMES and column.present and not column.is_numeric:
            return [column]
    deep = [column for column in deep if len(column.lengths) == 1]
    numeric = [c for c in free if c.is_numeric and not c.is_zero_padded and not is_label(c.name)]
    if cells:
        # Numbers without brackets may be mere text.
        is_weak = _BARE_NUMBERS.match(str(cells[0][0].present[0]).strip()) and _is_rival(numeric, cells[0][0])
        found = cells + (alike or [numeric] * bool(is_weak))
    elif alike:
        rest = without(numeric, alike[0])
        # Whole numbers are labels, unless they are as many as the words beside "10" and "20" in a vocabulary.
        rest = [column for column in rest if not column.is_whole or len(rest) >= _OUTNUMBERS * len(alike[0])]
        found = alike + [rest] * (len(alike) == 1 and len(rest) >= len(alike[0]))
    elif broken := [column for column in free + nested if column.present and _was_vector(column)]:
        return broken[:1]
    elif len(numeric) > bool(deep):
        found = [numeric if is_optional and named else _loose_numbers(file, numeric, named, has_id)]
    else:
        found = [flags] if not (deep or is_optional) and (flags := [c for c in free if c.is_flags]) else []
    # A list deep in an object is a mere detail, unless it dwarfs the vector at the top.
    vector = only(file, "vector", found + [[c] for c in deep if not (found and _is_rival(found[0], c))])
    if deep and deep[0] not in vector:
        file.note(f"The vectors are in {span(vector)}. --vector-column can take those in {span(deep[:1])}.")
    return vector


def _is_rival(columns: list[Column], vectors: Column) -> bool:
    size = sum(column.dim or 1 for column in columns)
    return size > 1 and _OUTNUMBERS * size >= vectors.dim


def _was_vector(column: Column) -> bool:
    """Printed in part, or one of several to a row. Other numbers must not quietly take its place."""
    cell = column.present[0]
    is_several = isinstance(cell, list) and bool(cell) and isinstance(cell[0], list)
    return (is_several and column.expects_vectors) or (isinstance(cell, str) and bool(ELIDED.match(cell)))


def _loose_numbers(file: Input, numeric: list[Column], named: bool, has_id: bool) -> list[Column]:
    if len(numeric) == file.query_dim:
        return numeric
    if file.options.payload_columns is None and (suspect := _suspect(file, numeric, named)):
        raise file.invalid(
            f"has whole numbers in column {shown(suspect.name)}, which may be an id, a label or part of the "
            f"vector. Pass --id-column {suspect.at + 1} or --payload-columns {suspect.at + 1} to keep it out, "
            f"or --vector-column {numeric[0].at + 1}:{numeric[-1].at + 1} to take it in."
        )
    if len(numeric) == 1:
        file.note(
            f"Each vector is the one number in {span(numeric)}. If that is wrong, pass --vector-column."
        )
    if any(column.is_written_whole for column in (numeric if named else (numeric[0], numeric[-1]))):
        flags = "--payload-columns" if has_id else "--id-column or --payload-columns"
        file.note(f"Columns of whole numbers are part of the vector. For an id or a label, pass {flags}.")
    return numeric


def _suspect(file: Input, numeric: list[Column], named: bool) -> Column | None:
    """A column of whole numbers that is unlike the others. Without names, only those at the ends are doubted."""
    if fractional := [column for column in numeric if not column.is_whole]:
        ends = [c for side in (numeric, numeric[::-1]) for c in takewhile(lambda c: c.is_whole, side)]
        # People and spreadsheets spell 1.0 as 1.
        is_spelling = any(column.spelled_whole for column in fractional)
        for column in without(numeric, fractional) if named else ends:
            is_long = len(column.numbers) >= _TELLING_ROWS
            if any(column.numbers) if is_long else column.is_written_whole and not is_spelling:
                return column
        return None
    usual_top = median_high(max(column.numbers) for column in numeric)
    steps = {column: {b - a for a, b in pairwise(column.numbers)} for column in numeric}
    may_be_id = file.options.id_column is None and any(min(each, default=1) <= 0 for each in steps.values())
    for column in numeric if named else (numeric[0], numeric[-1]):
        counts, rows, top = Counter(column.numbers), len(column.numbers), max(column.numbers)
        rises = (rows > 2 and steps[column] == {1}) or (rows >= _TELLING_ROWS and min(steps[column]) > 0)
        # Classes are a few small values: far below the other columns' range, or in it but evenly spread.
        are_few = rows >= 2 * len(counts) > 2 and 0 < top <= 2 * len(counts)
        is_even = min(counts.values()) >= max(_TELLING_ROWS, rows / len(counts) / 2)
        if (rises and may_be_id) or (are_few and (usual_top > 4 * top or (is_even and usual_top != top))):
            return column
    return None


def families(free: list[Column]) -> list[list[Column]]:
    """Columns named alike, such as v0, v1, v2 or x, y, z, in their own order and the largest family first."""
    groups: dict[str, dict[Column, list[int]]] = defaultdict(dict)
    for column in free:
        if (name := plain(column.name)) in ("x", "y", "z", "w"):
            groups["xyzw"][column] = ["xyzw".index(name)]
        elif (runs := _DIGITS.findall(column.name)) and not column.name.startswith(("column_", "Unnamed: ")):
            groups[plain(_DIGITS.sub("0", column.name))][column] = list(map(int, runs))
    if [0] not in groups["xyzw"].values() or [1] not in groups["xyzw"].values():
        del groups["xyzw"]
    found = [sorted(group, key=group.__getitem__) for group in sorted(groups.values(), key=len, reverse=True)]
    found = [each for each in found if 2 * sum(c.is_numeric or c.is_flags for c in each) >= len(each) > 1]
    found = [each for each in found if not is_label(each[0].name.rstrip("0123456789"))]
    return [family for family in found if _OUTNUMBERS * len(family) > len(found[0])]
