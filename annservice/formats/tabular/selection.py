"""How a flag picks among columns."""

import re
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from functools import reduce
from itertools import pairwise
from typing import TypeVar

from annservice.core.scalars import shown
from annservice.formats.inputs import Input
from annservice.formats.options import Columns, picks_none
from annservice.formats.tabular.names import listed
from annservice.formats.tabular.profiles import Column

T = TypeVar("T")


def select(
    file: Input,
    option: str,
    columns: Sequence[T],
    names: Sequence[str],
    at_path: Callable[[str], T | None] | None = None,
) -> list[T] | None:
    """The columns that an option picks by names, numbers from 1, ranges, patterns and paths, if it is set."""
    if (wanted := getattr(file.options, option)) is None:
        return None
    return pick(file, "--" + option.replace("_", "-"), wanted, columns, names, at_path)


def pick(
    file: Input,
    flag: str,
    wanted: Columns,
    columns: Sequence[T],
    names: Sequence[str],
    at_path: Callable[[str], T | None] | None,
) -> list[T]:
    known = {str(at + 1): at for at in range(len(names))}
    known |= {name.casefold(): at for at, name in enumerate(names)}
    known |= {name: at for at, name in enumerate(names)}

    def find(name: str) -> int | None:
        return known.get(name.strip(), known.get(name.strip().casefold()))

    if isinstance(wanted, str):
        if find(wanted) is None and picks_none(wanted):
            return []
        wanted = wanted.split(",") if find(wanted) is None else [wanted]
    picked: list[T] = []
    for item in map(str, wanted):
        left, colon, right = item.partition(":")
        first, last = find(left) if left else 0, find(right) if right else len(names) - 1
        if (at := find(item)) is not None:
            found = [columns[at]]
        elif colon and first is not None and last is not None:
            found = list(columns[first : last + 1])
        elif at_path and (inner := at_path(item.strip())):
            found = [inner]
        else:
            pattern = item.strip().lower()
            found = [columns[at] for at, name in enumerate(names) if fnmatchcase(name.lower(), pattern)]
        if not found:
            raise file.invalid(f"has no column {shown(item)} for {flag}. It has: {listed(names) or 'none'}.")
        picked += found
    picked = list(dict.fromkeys(picked))
    if flag == "--id-column" and len(picked) > 1:
        raise file.invalid(
            f"has {len(picked)} columns that match {shown(file.options.id_column)}. Pass one to {flag}."
        )
    return picked


def column_at(columns: Sequence[Column], wanted: str) -> Column | None:
    """What a flag means by a.b, a.0.b or a[0].b."""
    wanted = re.sub(r"\[(\d+)\]", r".\1", wanted)
    for column in columns:
        if wanted.casefold().startswith(column.name.casefold() + "."):
            found = reduce(Column.inner, wanted[len(column.name) + 1 :].split("."), column)
            # A key may be in another letter case, or have dots of its own.
            alike = (inner for inner in column.nested() if inner.name.casefold() == wanted.casefold())
            if inner := next(alike, None) if found.is_empty else found:
                return inner
    return None


def flag_value(columns: Sequence[Column]) -> str:
    """What to pass to a flag to pick these columns, in this order."""
    if len(columns) > 2 and all(b.at - a.at == 1 for a, b in pairwise(columns)):
        return f"{columns[0].name}:{columns[-1].name}"
    return ",".join(column.name for column in columns)


def span(columns: Sequence[Column]) -> str:
    """The first and the last, for a message."""
    return " to ".join(shown(column.name) for column in dict.fromkeys([columns[0], columns[-1]]))
