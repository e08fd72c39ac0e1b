"""The operations that write points. Each is carried out apart from its check, so that a batch checks them all first."""

from collections.abc import Callable
from functools import partial
from typing import Any

from annservice.core.errors import InvalidInput
from annservice.core.scalars import check_choice
from annservice.model.filters import ParsedFilter, parse_filter
from annservice.model.payloads import encode_payload
from annservice.model.records import Id, Payload
from annservice.model.requests import MAX_FIELDS, VECTOR, Delete, EditPayload
from annservice.model.wire import check_growth
from annservice.server.qdrant.documents import (
    Document,
    check_list,
    check_object,
    completed,
    members,
    only_member,
    placed,
)
from annservice.server.qdrant.filters import Clause, all_of, as_filter, translate
from annservice.server.qdrant.ids import require_points, stored_ids
from annservice.server.qdrant.paths import excluding, merged, parse_path, parse_tree
from annservice.server.qdrant.vectors import AnyField, by_name, named_field, read_value
from annservice.store import editing
from annservice.store.fields.dense import DenseField
from annservice.store.open_collection import OpenCollection
from annservice.store.write.batches import check_values

Write = Callable[[], object]
Operation = Callable[[OpenCollection, Any], Write]

_CHOOSERS = ("points", "filter")
_BODY = "the operation"


def carry_out(operation: Operation, collection: OpenCollection, body: Document) -> Document:
    operation(collection, body)()
    return completed(collection)


def batch(collection: OpenCollection, body: Document) -> list[Document]:
    listed = members(body, "the body", (), "operations")["operations"]
    operations = [only_member(*each, _OPERATIONS) for each in placed(listed, "operations")]
    bringing = (operand for name, operand in operations if name in ("upsert", "update_vectors"))
    _check_growth(collection, sum(map(_points_in, bringing)))
    writes = [_OPERATIONS[name](collection, operand) for name, operand in operations]
    results = []
    for write in writes:
        write()
        results.append(completed(collection))
    return results


def upsert(collection: OpenCollection, body: object) -> Write:
    given = members(body, _BODY, ("points", "batch", "update_filter", "update_mode"))
    mode = check_choice(
        "update_mode", given.get("update_mode", "upsert"), ("upsert", "insert_only", "update_only")
    )
    if ("points" in given) == ("batch" in given):
        raise InvalidInput("An upsert takes either points or a batch. Pass exactly one of them.")
    _check_growth(collection, _points_in(given))
    payloads: object
    if "points" in given:
        points = [members(*each, ("payload",), "id", "vector") for each in placed(given["points"], "points")]
        ids, payloads = [point["id"] for point in points], [point.get("payload") for point in points]
        vectors = _transposed([by_name(point["vector"]) for point in points])
    else:
        whole = members(given["batch"], "batch", ("payloads",), "ids", "vectors")
        ids, payloads, vectors = whole["ids"], whole.get("payloads"), by_name(whole["vectors"])
    fields = {field.name: values for field, values in _columns(collection, vectors).items()}
    ids = _some(stored_ids(collection, ids, "the points", new=True), "points")
    new = editing.check_points(collection, ids, fields.pop(VECTOR, None), payloads, fields)
    where = _condition(all_of(_update_filter(collection, given), mode != "insert_only"))
    return partial(editing.upsert, collection, new, where, insert=mode != "update_only")


def delete(collection: OpenCollection, body: object) -> Write:
    return partial(editing.delete, collection, Delete(*_chosen(collection, members(body, _BODY, _CHOOSERS))))


def set_payload(collection: OpenCollection, body: object) -> Write:
    given = members(body, _BODY, (*_CHOOSERS, "key"), "payload")
    path = parse_path(given["key"], "key") if "key" in given else ()
    return _edit(collection, given, partial(merged, _payload(given), path))


def overwrite_payload(collection: OpenCollection, body: object) -> Write:
    given = members(body, _BODY, _CHOOSERS, "payload")
    payload = _payload(given)
    return _edit(collection, given, lambda old: payload)


def delete_payload(collection: OpenCollection, body: object) -> Write:
    given = members(body, _BODY, _CHOOSERS, "keys")
    return _edit(collection, given, partial(excluding, parse_tree(given["keys"], "keys")))


def clear_payload(collection: OpenCollection, body: object) -> Write:
    return _edit(collection, members(body, _BODY, _CHOOSERS), lambda old: {})


def update_vectors(collection: OpenCollection, body: object) -> Write:
    given = members(body, _BODY, ("update_filter",), "points")
    points = _some(
        [members(*each, (), "id", "vector") for each in placed(given["points"], "points")], "points"
    )
    ids = stored_ids(collection, [point["id"] for point in points], "points")
    columns = _columns(collection, _transposed([by_name(point["vector"]) for point in points]))
    # A vector that a point does not name must stay, so each field has ids of its own.
    changes = []
    for field, values in columns.items():
        rows = [row for row, value in enumerate(values) if value is not None]
        some = {field.name: [values[row] for row in rows]}
        changes.append(check_values(collection.snapshot.schema, [ids[row] for row in rows], some))
    where = _condition(_update_filter(collection, given))
    return _of_existing(collection, ids, partial(editing.set_fields, collection, *changes, where=where))


def delete_vectors(collection: OpenCollection, body: object) -> Write:
    given = members(body, _BODY, _CHOOSERS, "vector")
    names = [
        named_field(collection, name).name for name in _some(check_list(given["vector"], "vector"), "vector")
    ]
    chosen = Delete(*_chosen(collection, given))
    return _of_existing(collection, chosen.ids, partial(editing.delete_values, collection, chosen, names))


_OPERATIONS: dict[str, Operation] = {
    each.__name__: each
    for each in (
        *(upsert, delete, update_vectors, delete_vectors),
        *(set_payload, overwrite_payload, delete_payload, clear_payload),
    )
}


def _some(items: list[Any], name: str) -> list[Any]:
    if not items:
        raise InvalidInput(f"{name} is empty. Pass at least one.")
    return items


def _points_in(operation: object) -> int:
    """One of the wrong shape has none, and is refused later."""
    match operation:
        case {"points": list(points)} | {"batch": {"ids": list(points)}}:
            return len(points)
    return 0


def _check_growth(collection: OpenCollection, points: int) -> None:
    dense = (field for field in collection.fields.values() if isinstance(field, DenseField))
    check_growth(
        points, sum(each.definition.settings.dim for each in dense if each.embed or each.input.is_projected)
    )


def _transposed(points: list[Document]) -> Document:
    names = {name: None for vectors in points for name in vectors}
    if len(names) > MAX_FIELDS + 1:
        raise InvalidInput(f"The points name {len(names):,} vectors. Pass only those of the collection.")
    return {name: [vectors.get(name) for vectors in points] for name in names}


def _columns(collection: OpenCollection, vectors: Document) -> dict[AnyField, list[Any]]:
    columns = {}
    for name, values in vectors.items():
        field, place = named_field(collection, name), f"vectors[{name!r}]" if name else "vectors"
        _check_growth(collection, len(check_list(values, place)))
        columns[field] = [
            None if value is None else read_value(field, value, f"{place}[{row}]")
            for row, value in enumerate(values)
        ]
    return columns


def _payload(given: Document) -> Payload:
    encode_payload(payload := check_object(given["payload"], "payload"))
    return payload


def _update_filter(collection: OpenCollection, given: Document) -> Clause:
    return translate(collection, given.get("update_filter"), "update_filter")


def _condition(clause: Clause) -> ParsedFilter | None:
    return None if clause is True else parse_filter(as_filter(clause), writes=True)


def _chosen(collection: OpenCollection, given: Document) -> tuple[ParsedFilter | None, list[Id] | None]:
    """In Qdrant an empty filter chooses every point."""
    if ("points" in given) == ("filter" in given):
        raise InvalidInput("The operation takes either points or a filter. Pass exactly one of them.")
    if "points" in given:
        return None, stored_ids(collection, given["points"], "points")
    return parse_filter(as_filter(translate(collection, given["filter"])), writes=True), None


def _edit(collection: OpenCollection, given: Document, edit: Callable[[Payload], Payload]) -> Write:
    request = EditPayload(*_chosen(collection, given), edit)
    return _of_existing(collection, request.ids, partial(editing.edit_payloads, collection, request))


def _of_existing(collection: OpenCollection, ids: list[Id] | None, write: Write) -> Write:
    """Like Qdrant, it changes the points that exist, and then reports one that does not."""

    def write_and_check() -> None:
        write()
        require_points(collection, ids or [])

    return write_and_check
