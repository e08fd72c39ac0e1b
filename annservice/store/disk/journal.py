"""What the newest transactions changed, so that a reader in another process need not read the rest again.

It reaches back over an eighth of the points. For a reader that is further behind, reading all costs little more.
"""

import secrets
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import orjson

from annservice.core.arrays import Array, concatenated
from annservice.store.disk.sql import Connection
from annservice.store.id_table import id_array

_TABLE = "journal (last INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, ids BLOB, entry BLOB NOT NULL)"
_LEAST_KEPT, _SHARE_KEPT, _TRIMMED_AT_ONCE = 4096, 1 / 8, 1024


class Position(NamedTuple):
    """`length` counts transactions and the points they changed. `mark` is random, and so tells histories apart."""

    length: int = 0
    mark: int = 0


START = Position()


@dataclass
class Entry:
    """The serials of the points that were `added`, with their `ids`, `removed`, and `edited` in their payloads.

    `replaced` has, by field, those of the points that lost their value there. `records` names those that were put.
    """

    added: list[Array] = field(default_factory=list)
    ids: list[Array] = field(default_factory=list)
    removed: list[Array] = field(default_factory=list)
    edited: list[Array] = field(default_factory=list)
    replaced: dict[str, list[Array]] = field(default_factory=dict)
    records: set[str] = field(default_factory=set)

    def all_edited(self) -> Array:
        return np.unique(concatenated(self.edited))


def append(connection: Connection, entry: Entry, after: Position, points: int) -> Position:
    serials = entry.added, entry.removed, entry.edited, *entry.replaced.values()
    size, kept = 1 + sum(len(each) for group in serials for each in group), _kept(points)
    end = Position(after.length + size, 1 + secrets.randbits(52))
    if not after.length:
        connection.run(f"CREATE TABLE IF NOT EXISTS {_TABLE}")
    if size <= kept:
        ids = orjson.dumps(_listed(entry.ids)) if entry.ids else None
        names = sorted(entry.records), list(entry.replaced)
        text = orjson.dumps([after.mark, end.mark, *names, *map(_listed, serials)])
        row = [end.length, _checksum(ids, text), ids, text]
        connection.run("REPLACE INTO journal VALUES (?, ?, ?, ?)", row)
    if end.length // _TRIMMED_AT_ONCE > after.length // _TRIMMED_AT_ONCE:
        connection.run("DELETE FROM journal WHERE last <= ?", [end.length - kept])
    return end


def forget_ids(connection: Connection, end: Position) -> None:
    """Some may be those of deleted points."""
    if end.length:
        connection.run("DELETE FROM journal WHERE last <= (SELECT max(last) FROM journal WHERE ids NOT NULL)")


def between(connection: Connection, start: Position, end: Position) -> Entry | None:
    """All those transactions as one. None if any is missing or damaged, or if they belong to another history."""
    if not (start.mark and end.mark):
        return None
    whole, mark = Entry(), start.mark
    for checksum, ids, text in connection.run(
        "SELECT checksum, CAST(ids AS BLOB), CAST(entry AS BLOB) FROM journal WHERE last > ?", [start.length]
    ):
        if text is None or _checksum(ids, text) != checksum:
            return None
        previous, following, records, fields, *serials = orjson.loads(text)
        if previous != mark:
            return None
        mark = following
        whole.records.update(records)
        replaced = [whole.replaced.setdefault(name, []) for name in fields]
        for group, some in zip((whole.added, whole.removed, whole.edited, *replaced), serials, strict=True):
            group += [np.array(some, np.int64)] if some else []
        whole.ids += [id_array(orjson.loads(ids))] if ids else []
    return whole if mark == end.mark else None


def _kept(points: int) -> int:
    return max(_LEAST_KEPT, int(_SHARE_KEPT * points))


def _listed(arrays: Sequence[Array]) -> Iterable[object]:
    return concatenated(arrays).tolist()


def _checksum(ids: bytes | None, text: bytes) -> int:
    return zlib.crc32(text, zlib.crc32(ids or b""))
