"""The catalog's ids and payloads.

Each statement handles many rows in one step. SQLite lets go of the GIL at every step, and beside a busy
thread, getting it back once a row would cost far more than the row.
"""

import zlib
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, compress
from operator import add, eq
from typing import Any, TypeVar

import numpy as np
import orjson

from annservice.core.arrays import Array
from annservice.core.concurrency.hurry import afford, thread
from annservice.core.errors import Corrupt, InvalidInput
from annservice.core.options import MAX_ID
from annservice.model.ids import key_of, keys_of
from annservice.model.payloads import EMPTY
from annservice.model.records import Id
from annservice.store.disk.catalog import Ledger
from annservice.store.disk.sql import Connection
from annservice.store.id_table import IdTable, id_array

Values = TypeVar("Values", Sequence[Any], Array)

BEFORE_ALL_IDS = -1
# With payloads of up to 1 MiB, this keeps a joined value below SQLite's limit on length.
ROWS_AT_ONCE = 256
_IDS_AT_ONCE = 1 << 16
_WORK_OF_A_ROW, _WORK_OF_A_BYTE = 1 << 15, 16
_SERIALS_AND_IDS = (
    "SELECT json_group_array(serial), json_group_array(CASE WHEN quoted THEN CAST(key AS TEXT) ELSE key END)"
)


def find(connection: Connection, ids: list[Id]) -> tuple[list[int], list[Id]]:
    """The serials of those of the points that exist, each once, and their ids as they were written."""
    afford(_WORK_OF_A_ROW * len(ids))
    serials, written = [], []
    for keys in chunks(list(dict.fromkeys(keys_of(ids)))):
        found = _serials_and_ids(connection, f"FROM ids WHERE key IN ({_marks('?', len(keys))})", keys)
        serials += found[0]
        written += found[1]
    return serials, written


def page(connection: Connection, after: Id, limit: int) -> tuple[list[int], list[Id]]:
    """Serials and ids in the order of the ids: integers, then strings."""
    return _serials_and_ids(
        connection, "FROM (SELECT * FROM ids WHERE key > ? ORDER BY key LIMIT ?)", [key_of(after), limit]
    )


def next_numbers(connection: Connection, skipped: int, count: int) -> list[Id]:
    """The integers that follow the highest integer id, after `skipped` unused ones."""
    highest = connection.value("SELECT coalesce(max(key), -1) FROM ids WHERE key < ''")
    if highest + skipped + count > MAX_ID:
        raise InvalidInput(
            f"The highest id is {highest}, which leaves no numbers for more rows. Give them ids."
        )
    return list(range(highest + skipped + 1, highest + skipped + count + 1))


def load_ids(connection: Connection, ledger: Ledger) -> IdTable:
    """All live points, verified against the ledger."""
    serials, ids = [np.empty(0, np.int64)], [id_array([])]
    after: Id = BEFORE_ALL_IDS
    total = 0
    try:
        for _ in range(ledger.count // _IDS_AT_ONCE + 1):
            page_serials, page_ids = page(connection, after, _IDS_AT_ONCE)
            serials.append(np.array(page_serials, np.int64))
            ids.append(id_array(page_ids))
            total += digest(serials[-1], ids[-1])
            after = page_ids[-1] if page_ids else after
    except (TypeError, ValueError, OverflowError, AttributeError) as error:
        raise Corrupt("The catalog holds an id of the wrong type.") from error
    if total % 2**64 != ledger.ids_digest:
        raise Corrupt("The catalog's ids fail their checksum.")
    return IdTable.of(np.concatenate(serials), np.concatenate(ids))


def insert(
    connection: Connection, ledger: Ledger, first: int, ids: list[Id], payloads: list[bytes] | None
) -> None:
    """Store new points, whose serials count up from `first`."""
    serials = range(first, first + len(ids))
    keys = keys_of(ids)
    quoted = [0] * len(ids) if keys is ids else [int(key != id) for key, id in zip(keys, ids, strict=True)]
    _store_rows(connection, "INSERT INTO ids", keys, quoted, serials)
    if payloads is None:
        connection.run(
            "INSERT INTO payloads SELECT value, ?, value + ? FROM json_each(?)",
            [EMPTY, zlib.crc32(EMPTY), orjson.dumps(list(serials)).decode()],
        )
    else:
        write_payloads(connection, serials, payloads)
    ledger.count += len(ids)
    ledger.next_serial = max(ledger.next_serial, serials.stop)
    ledger.ids_digest = (ledger.ids_digest + digest(np.arange(first, serials.stop), id_array(ids))) % 2**64


def remove(connection: Connection, ledger: Ledger, serials: list[int], ids: list[Id]) -> None:
    """Delete points that `find` gave."""
    for keys in chunks(keys_of(ids)):
        connection.run(f"DELETE FROM ids WHERE key IN ({_marks('?', len(keys))})", keys)
    for some in chunks(serials):
        connection.run(f"DELETE FROM payloads WHERE serial IN ({_marks('?', len(some))})", some)
    ledger.count -= len(ids)
    ledger.ids_digest = (ledger.ids_digest - digest(np.array(serials, np.int64), id_array(ids))) % 2**64


def write_payloads(connection: Connection, serials: Sequence[int], payloads: list[bytes]) -> None:
    checksums = [zlib.crc32(payload) + serial for serial, payload in zip(serials, payloads, strict=True)]
    _store_rows(connection, "REPLACE INTO payloads", serials, payloads, checksums)


def read_payloads(connection: Connection, serials: Sequence[int]) -> dict[int, bytes]:
    """Those that are stored and sound, by serial."""
    afford(_WORK_OF_A_ROW * len(serials))
    payloads: dict[int, bytes] = {}
    for some in chunks(serials):
        longest = thread.allowance // (_WORK_OF_A_BYTE * len(some))
        [(found, checksums, joined)] = connection.run(_payloads_statement(len(some)), [*some, longest])
        found, texts = _parsed(found), (joined or b"").split(b"\n")
        are_sound = map(eq, map(add, map(zlib.crc32, texts), found), _parsed(checksums))
        payloads.update(compress(zip(found, texts, strict=False), are_sound))
        if len(found) < len(some):
            afford()  # It may be one that is too long to read in a hurry.
    return payloads


@cache
def _payloads_statement(count: int) -> str:
    """`IN` would first build an index of the serials. `length` reads only a row's header."""
    return (
        "SELECT json_group_array(serial), json_group_array(checksum), group_concat(json, char(10)) "
        f"FROM (VALUES {_marks('(?)', count)}) CROSS JOIN payloads ON serial = column1 WHERE length(json) <= ?"
    )


def sound_payloads(connection: Connection, serials: Sequence[int]) -> list[bytes]:
    """Those of living points, in their order."""
    return in_order(read_payloads(connection, serials), serials)


def in_order(payloads: dict[int, bytes], serials: Sequence[int]) -> list[bytes]:
    """Every live point has a payload, so one that `read_payloads` left out is damaged."""
    try:
        return [payloads[serial] for serial in serials]
    except KeyError:
        raise Corrupt("A payload in the catalog is missing or fails its checksum.") from None


def digest(serials: Array, ids: Array) -> int:
    """The sum of a hash of each pair, which a write can update without reading the other points."""
    if ids.dtype == object:
        ids = np.array(
            [id if type(id) is int else -1 - zlib.crc32(id.encode()) for id in ids.tolist()], np.int64
        )
    return int(_mixed(_mixed(serials.view(np.uint64)) ^ ids.view(np.uint64)).sum())


def _mixed(words: Array) -> Array:
    words = (words + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> np.uint64(29))


def _serials_and_ids(
    connection: Connection, source: str, parameters: Sequence[Id]
) -> tuple[list[int], list[Id]]:
    [(serials, ids)] = connection.run(f"{_SERIALS_AND_IDS} {source}", parameters)
    return _parsed(serials), _parsed(ids)


def _parsed(array: bytes) -> list[Any]:
    try:
        return orjson.loads(array)
    except orjson.JSONDecodeError as error:
        raise Corrupt("The catalog holds text that is not UTF-8.") from error


def _store_rows(connection: Connection, verb: str, *columns: Sequence[Any]) -> None:
    for some in zip(*map(chunks, columns), strict=True):
        values = list(chain.from_iterable(zip(*some, strict=True)))
        connection.run(f"{verb} VALUES {_marks('(?,?,?)', len(some[0]))}", values)


def chunks(values: Values) -> Iterator[Values]:
    """As many at a time as one statement takes."""
    return (values[start : start + ROWS_AT_ONCE] for start in range(0, len(values), ROWS_AT_ONCE))


def _marks(mark: str, count: int) -> str:
    return ",".join([mark] * count)
