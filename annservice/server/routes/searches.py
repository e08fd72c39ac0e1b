"""Search, batch search, query, near and audit."""

from typing import Any

from orjson import Fragment
from starlette.requests import Request

from annservice.model.wire import answer_to_json
from annservice.server import answers
from annservice.server.http.auth import Access, require_full
from annservice.server.routes import COLLECTION
from annservice.server.routing import Api, Joint
from annservice.server.schemas import Audit, Document, Near, Query, Search, SearchBatch
from annservice.store.open_collection import OpenCollection
from annservice.store.query import fusing, searching
from annservice.store.query.requests import check_batch


def _as_a_batch(collection: OpenCollection, options: Document, vectors: list[Any]) -> list[Any]:
    batch = check_batch(collection, "search", vectors, options, is_json=True)
    return list(map(answer_to_json, searching.search_many(collection, batch, Fragment)))


def add_routes(api: Api) -> None:
    service = api.service

    @api.route(
        f"POST {COLLECTION}/search",
        Access.READ,
        service.read_pool,
        answers.Answer,
        brief=True,
        joint=Joint("vector", _as_a_batch),
    )
    def search(collection: OpenCollection, body: Search) -> Any:
        """The k nearest matching points, nearest first, and the promise that they keep."""
        return answer_to_json(searching.search_one(collection, body, Fragment))

    @api.route(f"POST {COLLECTION}/search/batch", Access.READ, service.long_pool, answers.Answers)
    def search_batch(collection: OpenCollection, body: SearchBatch) -> Any:
        """One answer for each vector, with up to a million hits in all."""
        return {
            "results": [
                answer_to_json(answer) for answer in searching.search_many(collection, body, Fragment)
            ]
        }

    @api.route(f"POST {COLLECTION}/query", Access.READ, service.read_pool, answers.Answer, brief=True)
    def query(collection: OpenCollection, body: Query) -> Any:
        """Several searches on one snapshot, fused into one order or reranked by a field."""
        return answer_to_json(fusing.query(collection, body, Fragment))

    @api.route(f"POST {COLLECTION}/near", Access.READ, service.read_pool, answers.Answer, brief=True)
    def near(collection: OpenCollection, body: Near) -> Any:
        """If a point lies within `radius`, one hit within radius + ε|radius|. Otherwise one or none."""
        return answer_to_json(searching.search_one(collection, body, Fragment))

    @api.route(f"POST {COLLECTION}/audit", Access.READ, service.long_pool, answers.AuditReport, errors=[507])
    def audit(request: Request, collection: OpenCollection, body: Audit) -> Any:
        """Score the answers to these queries against exact ones and, if asked, then calibrate on them."""
        search, recalibrate = body
        if recalibrate:
            require_full(request.scope["access"], "recalibrate")
        return searching.audit(collection, search, recalibrate)
