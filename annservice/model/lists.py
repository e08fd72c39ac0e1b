"""Arguments that are lists."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.scalars import shown


def as_list(values: Any, name: str, of: str) -> list[Any]:
    """Any iterable as a list. A string or a mapping is iterable too, but never what the caller meant."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InvalidInput(f"{name} is {shown(values)}. Pass a list of {of}.")
    return list(values)


def without_gaps(values: Any) -> tuple[Any, Array | None]:
    """A batch's values but for those that are None, and a mask of the points that have one, unless all do."""
    if (
        isinstance(dtype := getattr(values, "dtype", None), np.dtype)
        and dtype.kind == "O"
        and np.ndim(values) == 1
    ):
        values = list(values)
    is_list = isinstance(values, list | tuple)
    # Among numbers, None is a flaw in one vector.
    if not is_list or all(v is not None for v in values) or any(isinstance(v, int | float) for v in values):
        return values, None
    return [value for value in values if value is not None], np.array([value is not None for value in values])


@contextmanager
def counting_gaps(name: str, present: Array | None) -> Iterator[None]:
    """Have a refusal of `name[row]` among the values that are there name its row in the whole batch."""
    try:
        yield
    except (InvalidInput, TooLarge) as error:
        if present is None:
            raise
        places, row = np.flatnonzero(present), re.compile(rf"(?<={re.escape(name)}\[)\d+")
        raise type(error)(row.sub(lambda found: str(places[int(found[0])]), str(error), 1)) from None


def common_size(columns: Mapping[str, int], **lists: list[Any] | None) -> int:
    """The number of points in a batch, given the lengths of its columns and those of its lists that there are."""
    sizes = {**columns, **{name: len(each) for name, each in lists.items() if each is not None}}
    first, size = next(iter(sizes.items()), ("", 0))
    for name, length in sizes.items():
        if length != size:
            others = f"there are {size:,} vectors" if first == "vectors" else f"{first} has {size:,}"
            each = "vector" if first == "vectors" else "point"
            raise InvalidInput(f"{name} has {length:,} entries, but {others}. Pass one per {each}.")
    return size
