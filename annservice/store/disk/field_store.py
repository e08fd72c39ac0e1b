"""One field's share of the catalog: its records, the values that are in no segment yet, and its dead rows."""

import zlib
from collections.abc import Callable, Mapping

import numpy as np
import orjson

from annservice.core.arrays import Array, row_slices
from annservice.core.errors import Corrupt
from annservice.core.segments.segment import Rows
from annservice.model.requests import VECTOR
from annservice.store.disk.catalog import Catalog, FieldLedger, Ledger
from annservice.store.disk.points import digest
from annservice.store.disk.sql import Connection

Buffer = bytes | memoryview
VECTORLESS = ""
"""The name under which the points that have no `vector` are kept, where there may be any."""
_LISTED = "serial IN (SELECT value FROM json_each(?))"


class FieldStore:
    """Write only inside the catalog's `transaction`."""

    def __init__(self, catalog: Catalog, name: str, planned: Mapping[str, bytes] | None = None) -> None:
        """A field that is yet to be created reads the records that are `planned` for it."""
        self.catalog, self.name, self._planned = catalog, name, planned
        # In hexadecimal, since SQLite ignores the case of a table's name.
        self._suffix = "" if name == VECTOR else f"_{name.encode().hex()}"
        self._tail, self._labels, self._dead = (name + self._suffix for name in ("tail", "labels", "dead"))
        self.table = (
            f"{self._tail} (last INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, vectors BLOB NOT NULL)"
        )
        # Each row of that table is a stretch of the tail, whose serials and ids both count up to `last`. Any other
        # stretch has `labels`: its ids, and then its serials. These two tables are made when they are first needed.
        self._change_tables = (
            f"{self._labels} (last INTEGER PRIMARY KEY, labels BLOB NOT NULL)",
            f"{self._dead} (serial INTEGER PRIMARY KEY)",
        )

    @property
    def is_required(self) -> bool:
        """Whether the catalog has no place for a point without a value here."""
        return self.name == VECTOR and VECTORLESS not in self.catalog.ledger.fields

    @property
    def ledger(self) -> FieldLedger:
        return self.catalog.ledger.fields[self.name]

    def create(self, ledger: Ledger, type: str, records: Mapping[str, bytes]) -> None:
        ledger.fields[self.name] = FieldLedger(type, created=ledger.generation)
        self.catalog.writer.run(f"CREATE TABLE {self.table}")
        self._planned = None
        for name, value in records.items():
            self.put(name, value)

    def drop(self, ledger: Ledger) -> None:
        del ledger.fields[self.name]
        self._drop_tables()
        self.catalog.writer.run("DELETE FROM records WHERE name GLOB ?", [f"*{self._suffix}"])
        ledger.holds_deleted = True

    def replace_rows(self, ledger: Ledger, segments: list[str]) -> None:
        """Keep nothing but its records and these segments. Readers take it for a new field."""
        self._drop_tables()
        self.create(ledger, self.ledger.type, {})
        self.swap_segments(ledger, segments, [])

    def put(self, record: str, value: bytes | None) -> None:
        self.catalog.put(record + self._suffix, value)

    def get(self, record: str) -> bytes | None:
        return self._planned.get(record) if self._planned else self.catalog.get(record + self._suffix)

    def require(self, record: str) -> bytes:
        return self._planned[record] if self._planned else self.catalog.require(record + self._suffix)

    def has_record(self, name: str) -> bool:
        """Whether a record of the catalog is this field's. The metadata passes for one of `vector`."""
        return "".join(name.partition("_")[1:]) == self._suffix

    def swap_segments(self, ledger: Ledger, new: list[str], gone: list[str]) -> None:
        entry = ledger.fields[self.name]
        ledger.fields[self.name] = entry._replace(segments=[s for s in entry.segments if s not in gone] + new)

    def append_tail(self, ledger: Ledger, rows: Rows, encode: Callable[[Array], Buffer]) -> None:
        """Their serials ascend, and follow all that the tail has held."""
        for some in row_slices(len(rows), _widest(rows.values)):
            ids, serials, data = rows.ids[some], rows.serials[some], encode(rows.values[some])
            last, labels = serials.item(-1), b""
            if last - serials.item(0) >= len(serials) or ids.tobytes() != serials.tobytes():
                self._make_change_tables(ledger)
                labels = ids.tobytes() + serials.tobytes()
                self.catalog.writer.run(f"INSERT INTO {self._labels} VALUES (?, ?)", [last, labels])
            self.catalog.writer.run(
                f"INSERT INTO {self._tail} VALUES (?, ?, ?)", [last, _checksum(last, labels, data), data]
            )

    def trim_tail(self, ledger: Ledger, sealed: int) -> None:
        entry = ledger.fields[self.name] = ledger.fields[self.name]._replace(sealed=sealed)
        for table in [self._tail] if entry.dead_digest is None else [self._tail, self._labels]:
            self.catalog.writer.run(f"DELETE FROM {table} WHERE last <= ?", [sealed])

    def tail(self, decode: Callable[[bytes], Array], after: int = -1) -> Rows:
        """The rows with serials above `after`, dead ones included."""
        has_labels, after = self.ledger.dead_digest is not None, max(after, self.ledger.sealed)
        self.catalog.check_tables(self.table, *(self._change_tables if has_labels else ()))
        labelled = f"(SELECT labels FROM {self._labels} WHERE last = t.last)" if has_labels else "NULL"
        found, columns = [np.empty((2, 0), np.int64)], [decode(b"")]
        for last, checksum, data, labels in self.catalog.reader.run(
            f"SELECT last, checksum, CAST(vectors AS BLOB), CAST({labelled} AS BLOB) FROM {self._tail} AS t "
            "WHERE last > ?",
            [after],
        ):
            if data is None or _checksum(last, labels or b"", data) != checksum:
                raise Corrupt("The catalog's newest vectors fail their checksum.")
            column = decode(data)
            both = (
                np.frombuffer(labels, np.int64)
                if labels
                else np.tile(np.arange(-len(column), 0) + last + 1, 2)
            )
            start = both[len(column) :].searchsorted(after, side="right")
            found.append(both.reshape(2, -1)[:, start:])
            columns.append(column[start:])
        return Rows(np.concatenate(columns), *np.concatenate(found, axis=1))

    def note_dead(self, ledger: Ledger, points: Array, serials: Array) -> None:
        """The rows of points that live on with another value, or with none."""
        if len(serials):
            self.catalog.entry.replaced.setdefault(self.name, []).append(points)
            self._make_change_tables(ledger)
            self.catalog.writer.run(
                f"INSERT INTO {self._dead} SELECT value FROM json_each(?)", [_as_json(serials)]
            )
            self._add_to_digest(ledger, digest(serials, serials))
            ledger.holds_deleted = True

    def forget_dead(self, ledger: Ledger, serials: Array) -> None:
        """Rows that a merge has dropped, for whatever reason."""
        if len(serials) and ledger.fields[self.name].dead_digest is not None:
            noted = self._listed_dead(self.catalog.writer, serials)
            self.catalog.writer.run(f"DELETE FROM {self._dead} WHERE {_LISTED}", [_as_json(noted)])
            self._add_to_digest(ledger, -digest(noted, noted))

    def dead(self) -> Array:
        """The serials of the rows that are dead although their points may live."""
        if self.ledger.dead_digest is None:
            return np.empty(0, np.int64)
        self.catalog.check_tables(*self._change_tables)
        serials = _serials(self.catalog.reader.run(f"SELECT json_group_array(serial) FROM {self._dead}"))
        if digest(serials, serials) != self.ledger.dead_digest:
            raise Corrupt("The catalog's list of replaced values fails its checksum.")
        return serials

    def dead_among(self, serials: Array) -> Array:
        return self._listed_dead(self.catalog.reader, serials) if self.ledger.dead_digest else serials[:0]

    def _listed_dead(self, connection: Connection, serials: Array) -> Array:
        query = f"SELECT json_group_array(serial) FROM {self._dead} WHERE {_LISTED}"
        return _serials(connection.run(query, [_as_json(serials)]))

    def _drop_tables(self) -> None:
        for table in (self._tail, self._labels, self._dead):
            self.catalog.writer.run(f"DROP TABLE IF EXISTS {table}")

    def _make_change_tables(self, ledger: Ledger) -> None:
        if ledger.fields[self.name].dead_digest is None:
            for table in self._change_tables:
                self.catalog.writer.run(f"CREATE TABLE {table}")
            self._add_to_digest(ledger, 0)

    def _add_to_digest(self, ledger: Ledger, change: int) -> None:
        entry = ledger.fields[self.name]
        ledger.fields[self.name] = entry._replace(dead_digest=((entry.dead_digest or 0) + change) % 2**64)


def _checksum(last: int, labels: bytes, data: Buffer) -> int:
    return zlib.crc32(data, zlib.crc32(labels)) ^ last


def _widest(values: Array) -> int:
    """The bytes of the largest row."""
    if values.dtype != object:
        return values[:1].nbytes
    return max(map(len, values), default=0)


def _as_json(serials: Array) -> str:
    return orjson.dumps(serials.tolist()).decode()


def _serials(found: list[tuple[bytes]]) -> Array:
    return np.array(orjson.loads(found[0][0]), np.int64)
