"""Points by id, by the page, and all of them for an export."""

import base64
import heapq
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from annservice.core.arrays import Array, row_slices
from annservice.core.concurrency.hurry import afford
from annservice.core.errors import InvalidInput, NotFound, TooLarge
from annservice.core.scalars import shown
from annservice.model.embedding import as_marks, embedded_column
from annservice.model.filters import with_key
from annservice.model.ids import check_id, keys_of
from annservice.model.records import Batch, Id, Page, Point
from annservice.model.requests import VECTOR, Count, Facets, Ids, Order, Scroll
from annservice.model.terms import value_of
from annservice.store.disk import points
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Field
from annservice.store.limits import check_payload_bytes
from annservice.store.open_collection import OpenCollection
from annservice.store.payload.selection import Selection
from annservice.store.payload.values import first_in_order, most_frequent
from annservice.store.query.field_values import answered_values, embedded_in, values_in
from annservice.store.snapshot import Decode, Snapshot

_SORTED_MATCHES = 4096
_WORK_OF_A_POINT = 1 << 13
_LONGEST_STRIDE = 1 << 16
_PAYLOAD_BYTES_ALLOWED_FOR = 1024


def get(collection: OpenCollection, request: Ids, with_vector: bool = True) -> list[Point | None]:
    snapshot, keys = collection.snapshot, keys_of(request.ids)
    serials = snapshot.find(collection.catalog.reader, request.ids)
    serial_of = dict(zip(keys_of(snapshot.ids.ids_of(serials)), serials.tolist(), strict=True))
    # An id that is repeated counts towards the answer's limits each time.
    wanted = [serial_of[key] for key in keys if key in serial_of]
    found = iter(_points(collection, snapshot, wanted, request.with_payload, with_vector))
    return [next(found) if key in serial_of else None for key in keys]


def stored_row(collection: OpenCollection, id: Id, field: Field[Any, Any]) -> Array:
    """A point's value in the form of a query, as a batch of one."""
    snapshot = collection.snapshot
    if not len(serials := snapshot.find(collection.catalog.reader, [id])):
        raise NotFound(
            f"Collection {collection.name!r} has no point {shown(id)} to search from. Check the id."
        )
    if not (state := snapshot.of(field)).holds(serials).all():
        raise InvalidInput(
            f"The point {shown(id)} has no value in the field {field.name!r} to search from. Choose one that has."
        )
    return field.stored(state, serials)


def count(collection: OpenCollection, request: Count) -> int:
    snapshot = collection.snapshot_for(request.filter)
    return snapshot.points if request.filter is None else sum(snapshot.select(request.filter).counts)


def facets(collection: OpenCollection, request: Facets) -> list[dict[str, Any]]:
    filter = with_key(request.filter, request.key)
    snapshot = collection.snapshot_for(filter)
    found = most_frequent(snapshot.payload, request.key, snapshot.select(filter).rows(), request.limit)
    check_payload_bytes(sum(len(term) for term, _ in found))
    return [{"value": value_of(term), "count": count} for term, count in found]


def scroll(collection: OpenCollection, request: Scroll) -> Page:
    """A cursor names a place in the order, so writing to a point repeats or hides no other."""
    filter, limit, cursor, with_payload, with_vector, order = request
    after, start = (points.BEFORE_ALL_IDS, None) if cursor is None else _read_cursor(cursor, order)
    filter, places = with_key(filter, order.key) if order else filter, {}
    snapshot = collection.snapshot_for(filter)
    selection = None if filter is None else snapshot.select(filter)
    if selection and order:
        places = _ordered_after(collection, snapshot, selection, order, start, after, limit + 1)
        serials = list(places)
    else:
        serials = _matching_after(collection, snapshot, selection, after, limit + 1)
    page = _points(collection, snapshot, serials[:limit], with_payload, with_vector)
    if len(serials) <= limit:
        return Page(page, None)
    place = [*order, places[serials[limit - 1]].hex()] if order else []
    return Page(page, cursor_after(page[-1].id, *place))


def cursor_after(id: Id, *place: object) -> str:
    return base64.urlsafe_b64encode(orjson.dumps([id, *place])).decode()


def _ordered_after(
    collection: OpenCollection,
    snapshot: Snapshot,
    selection: Selection,
    order: Order,
    start: bytes | None,
    after: Id,
    wanted: int,
) -> dict[int, bytes]:
    """Serials in order, each with its place."""
    serials, ranks, places = first_in_order(
        snapshot.payload, order.key, selection.rows(), order.falling, start, wanted
    )

    def first_of(rank: int, after: Id) -> list[tuple[int, int]]:
        """Any number of points may tie at the two ends of a page."""
        chosen = Selection.of_serials(snapshot.payload, serials[ranks == rank])
        return [(rank, serial) for serial in _matching_after(collection, snapshot, chosen, after, wanted)]

    found, begin = [], 0
    if len(ranks) and places[ranks[0]] == start:
        found, begin = first_of(ranks.item(0), after), int(np.count_nonzero(ranks == ranks[0]))
    if begin < len(ranks) and len(found) < wanted:
        last = ranks[begin : begin + wanted - len(found)].item(-1)
        inner = slice(begin, ranks.searchsorted(last))
        by_id = _id_order(snapshot.ids.ids_of(serials[inner]))
        whole = sorted(zip(ranks[inner].tolist(), by_id, serials[inner].tolist(), strict=True))
        found += [(rank, serial) for rank, _, serial in whole] + first_of(last, points.BEFORE_ALL_IDS)
    return {serial: places[rank] for rank, serial in found[:wanted]}


def _id_order(ids: list[Id]) -> list[tuple[bool, Id]]:
    """Integers come before strings, as in the catalog."""
    return [(type(key) is str, key) for key in keys_of(ids)]


def _matching_after(
    collection: OpenCollection, snapshot: Snapshot, selection: Selection | None, after: Id, wanted: int
) -> list[int]:
    """Few matches are sorted. Many are met soon enough by going through the catalog's ids in order."""
    matches, holds = (
        (sum(selection.counts), selection.holds) if selection else (snapshot.points, snapshot.holds)
    )
    if selection and matches <= max(_SORTED_MATCHES, math.isqrt(4 * wanted * snapshot.points)):
        return _first_by_id(snapshot, selection.serials(), after, wanted)
    serials: list[int] = []
    last, stride = after, wanted * snapshot.points // matches * 2 if selection else wanted
    while len(serials) < wanted:
        passed, ids = points.page(collection.catalog.reader, last, stride := min(stride, _LONGEST_STRIDE))
        candidates = np.array(passed, np.int64)
        serials += candidates[holds(candidates)].tolist()
        if len(passed) < stride:
            break
        last, stride = ids[-1], 2 * stride
    # The catalog may have lost some of the snapshot's points meanwhile.
    if len(changed := snapshot.overwritten()):
        return _first_by_id(
            snapshot, np.union1d(changed[holds(changed)], np.array(serials, np.int64)), after, wanted
        )
    return serials


def _first_by_id(snapshot: Snapshot, serials: Array, after: Id, wanted: int) -> list[int]:
    ranks = _id_order([after, *snapshot.ids.ids_of(serials)])
    later = [pair for pair in zip(ranks[1:], serials.tolist(), strict=True) if pair[0] > ranks[0]]
    return [serial for _, serial in heapq.nsmallest(wanted, later)]


def export(collection: OpenCollection, snapshot: Snapshot) -> Iterator[Batch]:
    """In the order of their last writes."""
    serials = snapshot.serials()
    fields = [field for field in snapshot.schema.fields.values() if field.source is None]
    dense = [field for field in fields if isinstance(field, DenseField)]
    with collection:
        row_bytes = 4 * sum(field.definition.settings.dim for field in dense) + _PAYLOAD_BYTES_ALLOWED_FOR
        is_projected = any(field.input.is_projected for field in dense)
        for rows in row_slices(len(serials), row_bytes):
            for some, columns in _in_pieces(snapshot, fields, serials[rows]):
                payloads = snapshot.payloads(collection.catalog.reader, some.tolist())
                vectors, ids = columns.pop(VECTOR, None), snapshot.ids.ids_of(some)
                for name, are_embedded in embedded_in(snapshot, some).items():
                    columns[embedded_column(name)] = as_marks(are_embedded)
                yield Batch(vectors, ids, payloads, is_projected, fields=columns or None)


def _in_pieces(
    snapshot: Snapshot, fields: list[Field[Any, Any]], serials: Array
) -> Iterator[tuple[Array, dict[str, Any]]]:
    """Serials with their columns. Values of some types differ widely in size, but any one of them fits."""
    try:
        yield serials, {field.name: values_in(snapshot, field, serials) for field in fields}
    except TooLarge:
        for half in np.array_split(serials, 2):
            yield from _in_pieces(snapshot, fields, half)


def values_of(
    collection: OpenCollection,
    snapshot: Snapshot,
    serials: Array,
    with_payload: bool | tuple[str, ...],
    with_vector: bool,
    decode: Decode = orjson.loads,
) -> tuple[list[Any], list[Any], list[Any]]:
    """The payloads, the vectors and the further fields of an answer, with None for those that were not asked for."""
    afford(_WORK_OF_A_POINT * len(serials))
    payloads: list[Any] = [None] * len(serials)
    vectors, fields = answered_values(snapshot, serials) if with_vector else (payloads, payloads)
    if with_payload is not False:
        payloads = snapshot.answered_payloads(
            collection.catalog.reader, serials.tolist(), with_payload, decode
        )
    return payloads, vectors, fields


def _points(
    collection: OpenCollection,
    snapshot: Snapshot,
    serials: list[int],
    with_payload: bool | tuple[str, ...],
    with_vector: bool,
) -> list[Point]:
    wanted = np.array(serials, np.int64)
    payloads, vectors, fields = values_of(collection, snapshot, wanted, with_payload, with_vector)
    found = list(map(Point, snapshot.ids.ids_of(wanted), vectors, payloads, fields))
    if embedded := with_vector and embedded_in(snapshot, wanted):
        for at, point in enumerate(found):
            point.embedded = [name for name, each in embedded.items() if each[at]]
    return found


def _read_cursor(cursor: str, order: Order | None) -> tuple[Id, bytes | None]:
    """The last point's id, and its place in the order."""
    try:
        match orjson.loads(base64.urlsafe_b64decode(cursor)):
            case [id] if order is None:
                return check_id(id), None
            case [id, key, falling, place] if order == (key, falling):
                return check_id(id), bytes.fromhex(place)
        fix = "Pass the same order_by as for the page before."
    except (ValueError, TypeError):
        fix = "Pass the cursor of the page before, or none."
    raise InvalidInput(f"cursor is {shown(cursor)}. {fix}")
