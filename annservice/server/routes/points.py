"""Writing, reading and deleting points."""

from collections.abc import Callable
from itertools import chain, islice
from typing import Annotated, Any

from fastapi import Path

from annservice.core.declarations import read
from annservice.core.errors import NotFound
from annservice.core.scalars import shown
from annservice.model import requests
from annservice.model.ids import check_ids
from annservice.model.wire import point_to_json
from annservice.server import answers
from annservice.server.http.auth import Access
from annservice.server.routes import COLLECTION
from annservice.server.routing import Api, Joint
from annservice.server.schemas import (
    Count,
    Delete,
    DeletePayload,
    Document,
    Facets,
    Ids,
    Scroll,
    SetFields,
    SetPayload,
    Upsert,
    read_upsert,
)
from annservice.store import editing
from annservice.store.open_collection import OpenCollection
from annservice.store.query import fetching

_POINTS = f"{COLLECTION}/points"
PointId = Annotated[str, Path(description="The id, percent-encoded.", examples=["1"])]


def _end_to_end(member: str, key: str, answer: Callable[[OpenCollection, Document], list[Any]]) -> Joint:
    """For a route whose answer has one item at `key` for each item of the body's `member`."""

    def answer_all(collection: OpenCollection, rest: Document, lists: list[Any]) -> list[Document]:
        # With `where`, a write judges what the one before it has written, and its answer may be shorter.
        if "where" in rest or not all(type(each) is list and each for each in lists):
            return []
        items = iter(answer(collection, rest | {member: list(chain.from_iterable(lists))}))
        return [{key: list(islice(items, len(each)))} for each in lists]

    return Joint(member, answer_all)


def _points(collection: OpenCollection, request: requests.Ids) -> list[Document | None]:
    return [point_to_json(point) if point else None for point in fetching.get(collection, request)]


_UPSERTS = _end_to_end("points", "ids", lambda c, body: editing.upsert(c, *read_upsert(c, body)))
_GETS = _end_to_end("ids", "points", lambda c, body: _points(c, read(requests.Ids, body)))


def add_routes(api: Api) -> None:
    service = api.service

    @api.route(f"POST {_POINTS}", Access.FULL, service.write_pool, answers.Written, joint=_UPSERTS)
    def upsert(collection: OpenCollection, body: Upsert) -> Any:
        """Write whole points. The batch is atomic, on disk before the answer, and seen by the next search."""
        return {"ids": editing.upsert(collection, *body)}

    @api.route(f"POST {_POINTS}/get", Access.READ, service.read_pool, answers.Points, brief=True, joint=_GETS)
    def get_points(collection: OpenCollection, body: Ids) -> Any:
        """The points, with null where one is missing."""
        return {"points": _points(collection, body)}

    @api.route(f"POST {_POINTS}/delete", Access.FULL, service.write_pool, answers.Deleted)
    def delete_points(collection: OpenCollection, body: Delete) -> Any:
        """Delete by ids, or by a filter that is not empty."""
        return {"deleted": editing.delete(collection, body)}

    @api.route(f"POST {_POINTS}/fields", Access.FULL, service.write_pool, answers.Updated)
    def set_fields(collection: OpenCollection, body: SetFields) -> Any:
        """Replace or remove values in some fields of the points with these ids, and keep the rest of each."""
        return {"updated": editing.set_fields(collection, body)}

    @api.route(f"POST {_POINTS}/payload", Access.FULL, service.write_pool, answers.Updated)
    def set_payload(collection: OpenCollection, body: SetPayload) -> Any:
        """Merge a payload into those of the points with these ids or that match a filter, or replace theirs."""
        return {"updated": editing.edit_payloads(collection, body)}

    @api.route(f"POST {_POINTS}/payload/delete", Access.FULL, service.write_pool, answers.Updated)
    def delete_payload(collection: OpenCollection, body: DeletePayload) -> Any:
        """Remove keys from the payloads of the points with these ids, or of those that match a filter."""
        return {"updated": editing.edit_payloads(collection, body)}

    @api.route(f"POST {_POINTS}/count", Access.READ, service.read_pool, answers.Counted, brief=True)
    def count_points(collection: OpenCollection, body: Count) -> Any:
        """How many points match."""
        return {"count": fetching.count(collection, body)}

    @api.route(f"POST {_POINTS}/facets", Access.READ, service.read_pool, answers.Frequencies)
    def facets(collection: OpenCollection, body: Facets) -> Any:
        """The most frequent values at a key among the matching points, with exact counts."""
        return {"facets": fetching.facets(collection, body)}

    @api.route(f"POST {_POINTS}/scroll", Access.READ, service.read_pool, answers.Page)
    def scroll(collection: OpenCollection, body: Scroll) -> Any:
        """One page of the matching points, by id or by `order_by`. `cursor` is null on the last."""
        page = fetching.scroll(collection, body)
        return {"points": list(map(point_to_json, page.points)), "cursor": page.cursor}

    @api.route(f"GET {_POINTS}/{{id}}", Access.READ, service.read_pool, answers.Point, brief=True)
    def get_point(collection: OpenCollection, id: PointId) -> Any:
        """One point."""
        (point,) = fetching.get(collection, requests.Ids(check_ids([id])))
        if point is None:
            raise NotFound(f"Collection {collection.name!r} has no point with id {shown(id)}.")
        return point_to_json(point)
