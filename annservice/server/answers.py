"""The answers, as the API description shows them. Routes do not build these; tests compare."""

from dataclasses import fields
from typing import Any, Literal

from pydantic import ConfigDict, create_model

from annservice.core import results
from annservice.model import records

_Object = dict[str, Any]


def _model(name: str, example: _Object | None = None, text: str | None = None, /, **members: Any) -> Any:
    """A member is a type, or `(type, None)` if an answer may leave it out."""
    config = ConfigDict(json_schema_extra={"examples": [example]} if example else None, defer_build=True)
    members = {key: kind if isinstance(kind, tuple) else (kind, ...) for key, kind in members.items()}
    return create_model(name, __config__=config, __doc__=text, **members)


def _of(record: Any, example: _Object | None = None, /, **narrowed: Any) -> Any:
    """A record's own attributes, some `narrowed`. An answer may leave out those whose default is None."""
    members = {each.name: (each.type, None if each.default is None else ...) for each in fields(record)}
    return _model(record.__name__, example, record.__doc__, **members | narrowed)


_SETTINGS = {"dim": 3, "metric": "cosine", "eps": 0.05, "delta": 0.01, "guarantee": "proven", "recall": 0.99}
_INFO = {
    "name": "films",
    "settings": _SETTINGS,
    "metadata": {},
    "count": 1,
    "generation": 1,
    "bytes": 4096,
    "index": {"state": "ready", "segments": 0, "tail": 1, "deleted": 0, "graph": False, "calibrations": []},
    "audit": {"alarm": False, "promises": []},
    "projection_id": None,
    "distortion": None,
    "cluster": None,
    "vector": {"count": 1, "bytes": 28},
    "fields": {},
}
_POINT = {"id": 1, "vector": [0.9, 0.1, 0.0], "payload": {"year": 2016}}
_ANSWER = {
    "hits": [{"id": 1, "distance": 0.0061, "payload": {"year": 2016}}],
    "promise": {"eps": 0.05, "delta": 0.01, "guarantee": "proven", "space": "original"},
}
_PROBLEM = {
    "type": "about:blank",
    "title": "Unprocessable Entity",
    "status": 422,
    "code": "invalid_input",
    "detail": "vector has 2 values, but dim is 3. Pass 3 values.",
}

Problem = _model(
    "Problem",
    _PROBLEM,
    "An RFC 9457 problem document.",
    type=str,
    title=str,
    status=int,
    code=str,
    detail=str,
)
Failure = _model("Failure", code=str, detail=str)
Info: Any = _model(
    "Info",
    _INFO,
    name=str,
    settings=_Object,
    metadata=_Object,
    count=int,
    generation=int,
    bytes=int,
    index=_Object,
    audit=_Object,
    projection_id=str | None,
    distortion=_Object | None,
    cluster=_Object | None,
    vector=dict[str, int] | None,
    fields=dict[str, _Object],
    collection=(str | None, None),
)
Damaged: Any = _model("Damaged", name=str, error=Failure)
Named: Any = _model("Named", name=str)
Collections = _model("Collections", {"collections": [_INFO]}, collections=list[Info | Damaged | Named])
Aliases = _model("Aliases", {"aliases": {"live": "films"}}, aliases=dict[str, str])

Point: Any = _of(records.Point, _POINT)
Points = _model("Points", {"points": [_POINT]}, points=list[Point | None])
Page = _of(records.Page, {"points": [_POINT], "cursor": "1"}, points=list[Point])
Written = _model("Written", {"ids": [1]}, ids=list[records.Id])
Deleted = _model("Deleted", {"deleted": 1}, deleted=int)
Updated = _model("Updated", {"updated": 1}, updated=int)
Counted = _model("Counted", {"count": 1}, count=int)

Facet: Any = _model("Facet", value=str | float | bool | None, count=int)
Frequencies = _model("Frequencies", {"facets": [{"value": 2016, "count": 1}]}, facets=list[Facet])
Hit: Any = _of(records.Hit, payload=records.Payload | None)
Promise: Any = _of(results.Promise, space=Literal["original", "projected"])
Answer: Any = _of(
    records.Answer,
    _ANSWER,
    hits=list[Hit],
    promise=Promise | None,
    promises=(list[Promise | None] | None, None),
)
Answers = _model("Answers", {"results": [_ANSWER]}, results=list[Answer])
AuditReport = _of(results.AuditReport, {"queries": 1, "recall": 1.0, "broken": 0.0, "recalibrated": False})

_JOB = {"id": "9f1c2e", "state": "done", "progress": 1.0}
Job = _of(records.Job, _JOB, state=Literal["running", "done", "failed"], error=(Failure | None, None))
_CHECKED = {"ok": True, "collections": [{"name": "films", "ok": True, "problems": []}]}
CheckReport = _model("CheckReport", _CHECKED, ok=bool, collections=list[_Object])
Status = _model("Status", {"status": "ok"}, status=str)
Readiness = _model("Readiness", {"status": "ready"}, status=str, cluster=(_Object | None, None))
