"""What `info` and the metrics say of a collection's fields."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from annservice.model.requests import VECTOR
from annservice.store.disk.field_store import VECTORLESS
from annservice.store.fields.schema import FieldSet, settings_of


def fields_info(schema: FieldSet, states: Mapping[str, Any]) -> dict[str, Any]:
    """`vector` is described at the top level, where the index is `building` while that of any field is."""
    if schema.vector:
        settings, top = schema.vector.definition.public(), schema.vector.describe(states[VECTOR])
    else:
        settings = dict.fromkeys(("dim", "metric", "projection"))
        top = {
            "index": {
                "state": "ready",
                "segments": 0,
                "tail": 0,
                "deleted": 0,
                "graph": False,
                "calibrations": [],
            },
            "audit": {"alarm": False, "alarms": 0, "promises": []},
            **dict.fromkeys(("distortion", "projection_id", "cluster")),
        }
    further = {
        name: _size(states[name]) | field.describe(states[name]) for name, field in schema.further.items()
    }
    if any(each["index"]["state"] != "ready" for each in further.values()) or (
        VECTORLESS in states and schema.row_stores[VECTORLESS].is_busy
    ):
        top["index"]["state"] = "building"
    defined = {name: settings_of(field) for name, field in schema.further.items()}
    settings["fields"] = None if schema.requires_vector else defined
    return {"settings": settings, **top, "vector": schema.vector and _size(states[VECTOR]), "fields": further}


def _size(state: Any) -> dict[str, Any]:
    return {"count": state.count, "bytes": state.nbytes}


def total_work(schema: FieldSet) -> dict[str, Any]:
    totals = [field.counters.totals() for field in schema.fields.values()]
    searches = sum((Counter(each["searches"]) for each in totals), Counter())
    return {"searches": dict(searches)} | {
        name: sum(each[name] for each in totals) for name in ("screened", "verified")
    }
