"""A collection's configuration: created, changed and shown."""

from typing import Any

from annservice.core.errors import Conflict, InvalidInput
from annservice.core.scalars import check_choice, check_flag, shown
from annservice.model.names import check_name
from annservice.model.requests import VECTOR
from annservice.server.qdrant import payload_indexes
from annservice.server.qdrant.documents import (
    Document,
    check_object,
    completed,
    count_in,
    members,
    only_member,
    section,
    unsupported,
    without,
)
from annservice.server.qdrant.paths import merged
from annservice.server.qdrant.remembered import KEY, remember, with_settings
from annservice.server.qdrant.vectors import (
    MEANINGFUL,
    UNNAMED,
    AnyField,
    dense_definition,
    field_name,
    named_field,
    parameters_of,
    sparse_definition,
    vector_fields,
    vector_name,
    wants_disk,
)
from annservice.store import LocalDatabase, altering, editing
from annservice.store.fields.dense import DenseField
from annservice.store.fields.sparse import SparseField
from annservice.store.open_collection import OpenCollection

_DEFAULTS: dict[str, Document] = {
    "params": {"shard_number": 1, "replication_factor": 1, "write_consistency_factor": 1},
    "hnsw_config": {"m": 16, "ef_construct": 100, "full_scan_threshold": 10_000},
    "optimizers_config": {"default_segment_number": 0, "flush_interval_sec": 5},
    "wal_config": {"wal_capacity_mb": 32, "wal_segments_ahead": 0},
}
"""Clients insist on these, which are shown with Qdrant's own defaults."""
_PARAMS = (*_DEFAULTS["params"], "sharding_method", "on_disk_payload", "payload", "id_tracker")
_FAN_OUT = ("read_fan_out_factor", "read_fan_out_delay_ms")
_TUNING = ("hnsw_config", "optimizers_config", "wal_config", "quantization_config", "strict_mode_config")
_OBJECTS = (*_TUNING, "params", "index", "payload", "id_tracker")
_NUMBERS = {name for defaults in _DEFAULTS.values() for name in defaults}
_COMMON = (*_TUNING, "rescoring_strategy", "vectors", "sparse_vectors", "metadata")
_DENSE_TUNING = ("hnsw_config", "quantization_config", "on_disk", "memory")
_SPARSE = ("index", "modifier")
_BY_NAME = "vectors_by_name"
"""Set if the unnamed vector was described under the name "", and so must be shown under it."""


def create(database: LocalDatabase, name: str, body: Document) -> bool:
    given = members(body, "the body", (*_COMMON, *_PARAMS))
    vectors = check_object(given.get("vectors", {}), "vectors")
    is_bare = any(not isinstance(value, dict | None) for value in vectors.values())
    given["vectors"] = {UNNAMED: vectors} if is_bare else vectors
    dense = _each(given, "vectors", (*_DENSE_TUNING, "datatype", "multivector_config"), "size", "distance")
    sparse = _each(given, "sparse_vectors", _SPARSE)
    for both in dense.keys() & sparse.keys():
        raise InvalidInput(f"{shown(both)} names a dense vector and a sparse one. Choose two names.")
    fields = {field_name(n): dense_definition(each, f"vectors[{shown(n)}]") for n, each in dense.items()}
    fields |= {field_name(n): sparse_definition(each, "sparse_vectors") for n, each in sparse.items()}
    is_own = fields.get(field_name(UNNAMED), {}).get("type") == DenseField.type
    own = without(fields.pop(field_name(UNNAMED)), "type") if is_own else {}
    params = {name: value for name, value in given.items() if name in _PARAMS}
    by_name = {_BY_NAME: True} if UNNAMED in dense and not is_bare else {}
    metadata = _changed({KEY: by_name}, given | {"params": params}, dense, sparse)
    try:
        database.create(check_name(name), own | {"fields": fields, "metadata": metadata}, exist_ok=False)
    except Conflict:
        raise Conflict(f"Collection {name!r} already exists. Choose another name, or delete it.") from None
    return True


def update(collection: OpenCollection, body: Document) -> bool:
    given = members(body, "the body", (*_COMMON, "params"))
    given["params"] = members(given.get("params", {}), "params", (*_PARAMS, *_FAN_OUT))
    dense, sparse = _each(given, "vectors", _DENSE_TUNING), _each(given, "sparse_vectors", _SPARSE)
    fields = {name: named_field(collection, name) for name in dense | sparse}
    for name, params in sparse.items():
        modifier = parameters_of(fields[name]).get("modifier", "none")
        if params.get("modifier", modifier) != modifier:
            raise unsupported(f"a change of the modifier of {shown(name)}", "Create a new vector with it.")
    editing.edit_metadata(collection, lambda old: _changed(old, given, dense, sparse))
    for name, params in dense.items():
        if isinstance(fields[name], DenseField) and params.keys() & {"on_disk", "memory"}:
            editing.configure(collection, {"field": fields[name].name, "on_disk": wants_disk(params)})
    return True


def add_vector(collection: OpenCollection, vector: str, body: Document) -> Document:
    kind, params = only_member(body, "the body", ("dense", "sparse"))
    if kind == "dense":
        given = members(params, kind, ("datatype", "multivector_config"), "size", "distance")
        definition = dense_definition(given, kind)
    else:
        definition = sparse_definition(members(params, kind, ("datatype", "modifier")), kind)
    present = vector_fields(collection).get(vector)
    altering.add_field(collection, present.name if present else field_name(vector), definition)
    return completed(collection)


def drop_vector(collection: OpenCollection, vector: str) -> Document:
    if (field := vector_fields(collection).get(vector)) is None:
        return completed(collection)
    if field.name == VECTOR:
        raise unsupported("deleting the unnamed vector from a collection", "Delete it from the points.")
    altering.drop_field(collection, field.name)
    sections = ("vectors", "sparse_vectors")
    remember(collection, lambda old: old | {each: without(section(old, each), vector) for each in sections})
    return completed(collection)


def describe(collection: OpenCollection) -> Document:
    info, fields = collection.info(), vector_fields(collection)
    settings = section(info["metadata"], KEY)
    vectors: dict[str, Document] = {"vectors": {}, "sparse_vectors": {}}
    for name, field in fields.items():
        kind = "sparse_vectors" if isinstance(field, SparseField) else "vectors"
        vectors[kind][name] = _shown_parameters(field, section(section(settings, kind), name))
    is_bare = vectors["vectors"].keys() == {UNNAMED} and not settings.get(_BY_NAME)
    config: Document = without(settings, *vectors, _BY_NAME, "payload_schema")
    config |= {name: defaults | section(settings, name) for name, defaults in _DEFAULTS.items()}
    config["params"] |= {
        "vectors": vectors["vectors"][UNNAMED] if is_bare else vectors["vectors"],
        "sparse_vectors": vectors["sparse_vectors"] or None,
    }
    config["optimizer_config"] = config.pop("optimizers_config")
    counted = [info | info["vector"]] if info["vector"] else []
    counted += [each for name, each in info["fields"].items() if vector_name(name) in fields]
    return {
        "status": "green" if info["index"]["state"] == "ready" else "yellow",
        "optimizer_status": "ok",
        "points_count": info["count"],
        "indexed_vectors_count": sum(each["count"] - each["index"]["tail"] for each in counted),
        "segments_count": sum(each["index"]["segments"] for each in counted),
        "config": config | {"metadata": without(info["metadata"], KEY) or None},
        "payload_schema": {
            key: index | {"points": info["count"]} for key, index in payload_indexes.listed(settings).items()
        },
    }


def _shown_parameters(field: AnyField, remembered: Document) -> Document:
    """Our own API may have moved the vectors to or from the disk since."""
    if isinstance(field, DenseField) and field.definition.settings.on_disk != wants_disk(remembered):
        remembered = without(remembered, "memory") | {"on_disk": field.definition.settings.on_disk}
    return remembered | parameters_of(field)


def _each(given: Document, name: str, known: tuple[str, ...], *required: str) -> dict[str, Document]:
    """The parameters of each vector."""
    vectors = check_object(given.get(name, {}), name).items()
    return {
        each: _check_tuning(members(params, f"{name}[{shown(each)}]", known, *required))
        for each, params in vectors
    }


def _check_tuning(given: Document) -> Document:
    """A setting of the wrong type would be shown back, and a client would then refuse the whole info."""
    for name, value in given.items():
        if name in ("on_disk", "on_disk_payload"):
            check_flag(name, value)
        elif name == "memory":
            check_choice(name, value, ("cold", "cached", "pinned"))
        elif name in _NUMBERS:
            count_in(given, name, 0, least=0)
        elif name in _OBJECTS and not _is_unset(name, value):
            _check_tuning(members(value, name, check_object(value, name)))
    return given


def _changed(old: Document, given: Document, dense: Document, sparse: Document) -> Document:
    """The metadata after a request."""
    if KEY in (metadata := check_object(given.get("metadata", {}), "metadata")):
        raise InvalidInput(
            f"The key {KEY!r} of the metadata holds the collection's settings. Choose another."
        )
    if given["params"].get("sharding_method", "auto") != "auto":
        raise unsupported("a custom sharding_method", "Put the shard's key in the payload, and filter by it.")
    _check_tuning(given)
    if given.get("strict_mode_config", {}).get("enabled"):
        raise unsupported("an enabled strict_mode_config", "Leave it out, and set the server's own limits.")
    tuning = without(given, "metadata", *_PARAMS)
    for kind, vectors in (("vectors", dense), ("sparse_vectors", sparse)):
        tuning[kind] = {name: rest for name in vectors if (rest := without(vectors[name], *MEANINGFUL))}
    return with_settings(merged(metadata, (), old), _updated(section(old, KEY), tuning))


def _updated(old: Document, new: Document) -> Document:
    """Objects are merged at any depth, but a quantisation takes the place of the one before."""
    settings = dict(old)
    for name, value in new.items():
        if _is_unset(name, value):
            settings.pop(name, None)
        elif isinstance(value, dict) and name != "quantization_config":
            settings[name] = _updated(section(old, name), value)
        elif value is not None:
            settings[name] = value
    return settings


def _is_unset(name: str, value: Any) -> bool:
    """A request has these words for what an answer shows as null."""
    return (name, value) in (("quantization_config", "Disabled"), ("max_optimization_threads", "auto"))
