"""Points by id and by the page, counts and facets."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Self

from annservice.core.errors import InvalidInput, TooLarge
from annservice.core.options import check_key
from annservice.core.scalars import check_choice, check_flag
from annservice.model.records import Point
from annservice.model.requests import MAX_HITS, Count, Facets, Order, Scroll
from annservice.server.qdrant.documents import Document, count_in, members
from annservice.server.qdrant.filters import (
    Clause,
    all_of,
    any_of,
    fits_path,
    in_range,
    is_time,
    parsed,
    translate,
    utc_time,
)
from annservice.server.qdrant.ids import found, no_such_point, public_id, stored_ids
from annservice.server.qdrant.paths import Path, key_of_path, parse_path, values_at
from annservice.server.qdrant.records import SELECTORS, Selectors
from annservice.store.open_collection import OpenCollection
from annservice.store.query import fetching

DEFAULT_LIMIT = 10
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)


class OrderBy(NamedTuple):
    """`ordered` leaves out the points with no number or time at the path, and those before the start."""

    path: Path
    order: Order
    ordered: Clause

    @classmethod
    def of(cls, value: object) -> Self:
        given = {"key": value} if isinstance(value, str) else value
        given = members(given, "order_by", ("direction", "start_from"), "key")
        path = parse_path(given["key"], "order_by.key")
        falling = check_choice("order_by.direction", given.get("direction", "asc"), ("asc", "desc")) == "desc"
        order = Order(check_key("order_by.key", key_of_path(path)), falling)
        if (start := given.get("start_from")) is None:
            return cls(path, order, any_of(in_range(path, {}, "order_by"), is_time(path)))
        starts = [start]
        if type(start) is int:
            with suppress(OverflowError):  # It may be the `order_value` of a time.
                starts.append((_EPOCH + start * _MICROSECOND).isoformat())
        ranges = (in_range(path, {"lte" if falling else "gte": each}, "start_from") for each in starts)
        return cls(path, order, any_of(*ranges))

    def value_of(self, point: Point) -> float | None:
        """A time counts in microseconds."""
        values = list(values_at(point.payload, self.path))
        numbers = [value for value in values if type(value) in (int, float)]
        numbers += [(time - _EPOCH) // _MICROSECOND for time in map(utc_time, values) if time]
        return (max if self.order.falling else min)(numbers, default=None)


def retrieve(collection: OpenCollection, body: Document) -> list[Document]:
    given = members(body, "the body", SELECTORS, "ids")
    selectors = Selectors(collection, given, with_payload=True)
    ids = stored_ids(collection, given["ids"], "ids")
    return list(map(selectors.record, found(collection, ids, **selectors.fetched)))


def get_point(collection: OpenCollection, id: str) -> Document:
    value = int(id) if id.isascii() and id.isdigit() and len(id) <= 20 else id
    if not (records := retrieve(collection, {"ids": [value], "with_vector": True})):
        raise no_such_point(value)
    return records[0]


def scroll(collection: OpenCollection, body: Document) -> Document:
    given = members(body, "the body", ("filter", "limit", "offset", "order_by", *SELECTORS))
    selectors = Selectors(collection, given, with_payload=True)
    limit = count_in(given, "limit", DEFAULT_LIMIT)
    clause = translate(collection, given.get("filter"))
    if "order_by" in given:
        if "offset" in given:
            raise InvalidInput("offset cannot be used with order_by. Pass order_by.start_from instead.")
        records = listed(collection, clause, limit, selectors, OrderBy.of(given["order_by"]))
        return {"points": records, "next_page_offset": None}
    points, cursor = [], None
    if "offset" in given:
        # An offset is the first id of its page, and a cursor the last of the page before.
        start = stored_ids(collection, [given["offset"]], "offset")
        points = page(collection, all_of({"$id": start}, clause), 1, **selectors.fetched)
        cursor = fetching.cursor_after(start[0])
    points += page(collection, clause, limit + 1 - len(points), **selectors.fetched, cursor=cursor)
    following = public_id(points[limit].id) if len(points) > limit else None
    return {"points": list(map(selectors.record, points[:limit])), "next_page_offset": following}


def listed(
    collection: OpenCollection, clause: Clause, limit: int, selectors: Selectors, order_by: OrderBy | None
) -> list[Document]:
    with_payload = selectors.with_payload or order_by is not None
    points = page(collection, clause, limit, with_payload, selectors.with_vector, order_by)
    if order_by is None:
        return list(map(selectors.record, points))
    return [selectors.record(point) | {"order_value": order_by.value_of(point)} for point in points]


def page(
    collection: OpenCollection,
    clause: Clause,
    limit: int,
    with_payload: bool = False,
    with_vector: bool = False,
    order_by: OrderBy | None = None,
    cursor: str | None = None,
) -> list[Point]:
    """A limit may be any number, as long as the points that it lets through fit in one answer."""
    filter = parsed(all_of(clause, order_by.ordered) if order_by else clause)
    limit = bounded(collection, clause, limit, MAX_HITS)
    order = order_by.order if order_by else None
    return fetching.scroll(collection, Scroll(filter, limit, cursor, with_payload, with_vector, order)).points


def bounded(collection: OpenCollection, clause: Clause, wanted: int, most: int) -> int:
    """A number up to `most` that gets the same points as `wanted`. Some clients ask for a billion to get all."""
    if wanted <= most:
        return wanted
    if (matches := fetching.count(collection, Count(parsed(clause)))) > most:
        raise TooLarge(
            f"{matches:,} points match, and the limit asks for more than the {most:,} that one answer holds. "
            "Pass a smaller limit, and scroll page by page."
        )
    return most


def count(collection: OpenCollection, body: Document) -> Document:
    given = members(body, "the body", ("filter", "exact"))
    check_flag("exact", given.get("exact", True))
    return {"count": fetching.count(collection, Count(parsed(translate(collection, given.get("filter")))))}


def facet(collection: OpenCollection, body: Document) -> Document:
    given = members(body, "the body", ("filter", "limit", "exact"), "key")
    check_flag("exact", given.get("exact", True))
    path, limit = parse_path(given["key"], "key"), count_in(given, "limit", DEFAULT_LIMIT)
    key = check_key("key", key_of_path(path))
    filter, asked = parsed(all_of(translate(collection, given.get("filter")), fits_path(path))), limit
    while True:
        # Qdrant counts no null and no fraction, so those make room for further values.
        values = fetching.facets(collection, Facets(key, filter, min(asked, MAX_HITS + 1)))
        hits: list[Any] = [each for each in values if isinstance(each["value"], str | int)]
        if len(values) > MAX_HITS:
            raise TooLarge(
                f"The facet needs more than {MAX_HITS:,} values. Pass a smaller limit, or a filter."
            )
        if len(hits) >= limit or len(values) < asked:
            return {"hits": hits[:limit]}
        asked *= 8
