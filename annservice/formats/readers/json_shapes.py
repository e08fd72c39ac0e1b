"""Where the records are in a JSON object: in a list under some keys, by their ids, or in pandas' tables."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.readers.pandas_json import split_frame
from annservice.formats.tabular.names import ID_NAMES, VECTOR_NAMES, listed, names_vectors, plain
from annservice.formats.tabular.paths import value_at
from annservice.formats.tabular.vectors import vector_length
from annservice.model.ids import key_of

_MAX_DEPTH = 8


def records_in(file: Input, value: dict[str, Any]) -> list[Any]:
    """An object that holds no records is one itself."""
    # A multi field's value would pass for several records.
    if file.is_header(list(value)) and any(isinstance(item, str | int) for item in value.values()):
        return [value]
    if (wanted := file.options.dataset) is None and (rows := split_frame(file, value) or _by_id(value)):
        return rows
    lists = {path: (items, parent) for path, items, parent in _lists(value, "")}
    if wanted is None:
        paths = _record_paths(file, value, {path: items for path, (items, _) in lists.items()})
        wanted = file.the_one("its records", "--dataset", {path: f"under {shown(path)}" for path in paths})
    if wanted is None:
        return [value]
    if wanted not in lists:
        raise file.invalid(f"has no list under {shown(wanted)}. Pass --dataset with one of: {listed(lists)}.")
    records, parent = lists[wanted]
    if isinstance(records[0], dict):
        return records
    # Chroma's "included" lists the keys of its answer, and may be as long as the records by chance.
    beside = {key: x for key, x in parent.items() if isinstance(x, list) and len(x) == len(records)}
    columns = {
        key: x for key, x in beside.items() if x is records or not (_is_matrix(x) or key == "included")
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _record_paths(file: Input, value: dict[str, Any], lists: dict[str, list[Any]]) -> list[str]:
    if value and not lists and all(isinstance(part, dict) and part for part in value.values()):
        fix = 'Save a list of records: in pandas, with orient="records".'
        raise file.invalid(f"holds objects within an object, which may be rows or columns. {fix}")
    matrices = [key for key, item in value.items() if _is_matrix(item)]
    if matrices or any(_is_vector(item) and plain(key) not in ID_NAMES for key, item in value.items()):
        return matrices
    # A record with an id may well keep its own vector in a list of one object.
    has_id = "id" in map(plain, value)
    own = [path for path, items in lists.items() if has_id and "." in path and len(items) == 1]
    tables = [path for path, items in lists.items() if isinstance(items[0], dict | list) and path not in own]
    holding = [path for path in tables if _has_vector(lists[path][0])]
    return holding or [path for path in tables if path in value and not (has_id and _has_vector(value))]


def _lists(value: dict[str, Any], prefix: str) -> Iterator[tuple[str, list[Any], dict[str, Any]]]:
    """Each list that is not empty, with its path and its object. Records under their own ids count as one."""
    for key, item in value.items():
        if isinstance(item, dict) and all(value_at(each, ["id"]) == id for id, each in item.items()):
            item = list(item.values())
        if isinstance(item, list) and item:
            yield prefix + key, item, value
        elif isinstance(item, dict) and prefix.count(".") < _MAX_DEPTH:
            yield from _lists(item, f"{prefix}{key}.")


def _by_id(value: dict[str, Any]) -> list[dict[str, Any]] | None:
    """The records of an object from ids to vectors, from ids to rows, or from names to columns."""
    if len(value) > 1 and all(map(_is_vector, value.values())):
        is_record = not set(map(plain, value)).isdisjoint((*ID_NAMES, *VECTOR_NAMES))
        return None if is_record else [{"id": id, "vector": vector} for id, vector in value.items()]
    if not all(isinstance(part, dict) and part for part in value.values()):
        return None
    flipped: dict[str, dict[str, Any]] = defaultdict(dict)
    for outer, part in value.items():
        for inner, cell in part.items():
            flipped[inner][outer] = cell
    by_column, by_index = (
        [key for key, part in parts.items() if 2 * sum(map(_is_vector, part.values())) > len(part)]
        for parts in (value, flipped)
    )
    if by_column and by_index:
        # One row or one column looks the same both ways, so the names decide.
        by_column, by_index = (list(filter(names_vectors, names)) for names in (by_column, by_index))
    rows = {} if bool(by_column) == bool(by_index) else value if by_index else flipped
    return [{"index": key_of(label), **row} for label, row in rows.items()]


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and bool(vector_length(value))


def _is_matrix(value: Any) -> bool:
    return isinstance(value, list) and {*map(type, value)} == {list} and _is_vector(value[0])


def _has_vector(record: Any, depth: int = _MAX_DEPTH) -> bool:
    parts = record.values() if isinstance(record, dict) and depth else ()
    return bool(vector_length(record)) or any(_has_vector(part, depth - 1) for part in parts)
