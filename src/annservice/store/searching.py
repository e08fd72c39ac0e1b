"""From a collection's search options to the engine, and from its result to answers."""

from dataclasses import replace
from typing import Any

from annservice.core.arrays import Array
from annservice.core.errors import TooLarge
from annservice.core.results import AuditReport
from annservice.core.scalars import check_flag
from annservice.model.filters import parse_filter
from annservice.model.records import Answer, Filter, Hit
from annservice.store.contents import Contents

MAX_HITS = 1_000_000


def search(
    contents: Contents,
    queries: Array,
    filter: Filter | None = None,
    with_payload: bool = True,
    with_vector: bool = False,
    explain: bool = False,
    **asked: Any,
) -> list[Answer]:
    request = contents.engine.settings.request(**asked)
    with_payload, with_vector = (
        check_flag("with_payload", with_payload),
        check_flag("with_vector", with_vector),
    )
    explain = check_flag("explain", explain)
    _check_size(len(queries), request.k)
    parsed = parse_filter(filter)
    if not len(queries):
        return []
    view = contents.view(parsed)
    masks = parsed and view.masks(parsed)
    result = contents.engine.search(queries, request, snapshot=view.snapshot, masks=masks)
    contents.audit.observe(view.snapshot, queries, request, result, masks)
    contents.tally.add(result)

    found = result.ids >= 0
    serials = result.ids[found]
    fields: list[Any] = [view.ids.ids_of(serials), result.distances[found].tolist()]
    if with_payload or with_vector:
        fields.append(
            view.payloads(contents.catalog.reader, serials.tolist())
            if with_payload
            else [None] * len(serials)
        )
    if with_vector:
        fields.append(contents.space.written(view.snapshot.vectors_of(serials)).tolist())
    hits = list(map(Hit, *fields))
    promise = replace(result.promise, space="projected") if contents.space.is_projected else result.promise
    ends = [len(hits)] if len(queries) == 1 else found.sum(axis=1).cumsum().tolist()
    answers, start = [], 0
    for at, end in enumerate(ends):
        answers.append(Answer(hits[start:end], promise, result.explain(at) if explain else None))
        start = end
    return answers


def audit(
    contents: Contents, queries: Array, recalibrate: bool, filter: Filter | None = None, **asked: Any
) -> AuditReport:
    request = contents.engine.settings.request(**asked)
    recalibrate = check_flag("recalibrate", recalibrate)
    _check_size(len(queries), request.k)
    parsed = parse_filter(filter)
    view = contents.view(parsed)
    return contents.engine.audit(queries, request, parsed and view.masks(parsed), view.snapshot, recalibrate)


def _check_size(queries: int, k: int) -> None:
    if queries * k > MAX_HITS:
        raise TooLarge(
            f"{queries:,} vectors with k={k:,} ask for more than the limit of {MAX_HITS:,} hits. "
            f"Send at most {MAX_HITS // k:,} vectors at a time."
        )
