"""Which fields a collection has: as they are asked for, and as they are once it is open."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self, cast

import numpy as np

from annservice.core.arrays import Array, concatenated
from annservice.core.errors import Conflict, Corrupt, InvalidInput, TooLarge
from annservice.core.options import CREATE
from annservice.core.scalars import check_choice, shown
from annservice.core.segments.segment import Part
from annservice.model.columns import ColumnRules, no_such_field
from annservice.model.names import check_name
from annservice.model.payloads import encode_metadata
from annservice.model.requests import MAX_FIELDS, VECTOR
from annservice.store.disk.catalog import METADATA, Catalog, Ledger
from annservice.store.disk.field_store import VECTORLESS, FieldStore
from annservice.store.fields import FIELD_TYPES, dense_definition
from annservice.store.fields.dense import DenseField
from annservice.store.fields.field import Definition, Field
from annservice.store.fields.marks import Marks, given_in
from annservice.store.fields.row_store import MakeStorage, RowStore
from annservice.store.fields.text import TextField

COVERING = VECTOR, VECTORLESS
"""Each point has a row under exactly one of these names."""


class FieldSet:
    """Those of an open collection. It never changes, so a snapshot keeps the one that it was made with."""

    def __init__(self, row_stores: Iterable[RowStore[Any, Any]]) -> None:
        self.row_stores = {each.name: each for each in row_stores}
        self.fields: dict[str, Field[Any, Any]] = {
            name: each for name, each in self.row_stores.items() if isinstance(each, Field)
        }
        self.further = {name: field for name, field in self.fields.items() if name != VECTOR}
        self.vector = cast(DenseField | None, self.fields.get(VECTOR))
        self.from_payloads = [field for field in self.fields.values() if field.followed_key is not None]
        self.followed_keys = {name: field.followed_key for name, field in self.fields.items()}
        self.embedded = [field for field in self.from_payloads if isinstance(field, DenseField)]
        self.texts = {f.source: f for f in reversed(self.from_payloads) if isinstance(f, TextField)}
        """The first text field of each key, as which `$text` cuts that key's strings."""
        self.languages = {key: field.language for key, field in self.texts.items()}
        self.is_on_disk = any(field.definition.public().get("on_disk") for field in self.fields.values())
        self.requires_vector = VECTORLESS not in self.row_stores
        self.rules = ColumnRules(
            {name: field.source for name, field in self.fields.items()}, self.requires_vector
        )

    @classmethod
    def stored(cls, catalog: Catalog, make_storage: MakeStorage) -> Self:
        return cls(open_row_store(FieldStore(catalog, name), make_storage) for name in catalog.ledger.fields)

    def named(self, name: object) -> Field[Any, Any]:
        if isinstance(name, str) and name in self.fields:
            return self.fields[name]
        raise no_such_field(name, self.fields)


def open_row_store(store: FieldStore, make_storage: MakeStorage) -> RowStore[Any, Any]:
    return {**FIELD_TYPES, Marks.type: Marks}[store.ledger.type](store, make_storage)


def marks_for(name: str, definition: Definition) -> list[str]:
    """The names of those that a field with this definition has."""
    return [given_in(name)] if definition.public().get("embed") else []


def check_covered(serials: Array, parts: Mapping[str, Iterable[Part[Any]]]) -> None:
    """Given the living points and each field's parts. Where `vector` is required, `RowStore.parts` has seen to it."""
    if VECTORLESS in parts:
        held = concatenated(p.data.ids[p.mask()] for name in COVERING for p in parts.get(name, ()))
        if not np.array_equal(np.sort(held), serials):
            raise Corrupt("The catalog's ids and the stored values do not match one to one.")


class NewField(NamedTuple):
    """A further field as a user asks for it. `named` are the settings that were given."""

    name: str
    type: str
    definition: Definition
    named: frozenset[str]

    @classmethod
    def of(cls, name: object, given: object, seed: object = None) -> Self:
        if (name := check_name(name, "field")) == VECTOR:
            raise InvalidInput(
                f"The field {VECTOR!r} is that of the collection's own dim and metric. Choose another name."
            )
        if not isinstance(given, Mapping):
            raise InvalidInput(
                f'The field {name!r} is defined as {shown(given)}. Pass, say, {{"type": "text"}}.'
            )
        settings = dict(given)
        try:
            kind = FIELD_TYPES[check_choice("type", settings.pop("type", None), list(FIELD_TYPES))]
            inherited = {"seed": seed} if "seed" in kind.OPTIONS else {}
            return cls(name, kind.type, kind.define(name, inherited | settings), frozenset(given))
        except (InvalidInput, TooLarge) as error:
            raise type(error)(f"In the field {name!r}: {error}") from None

    def check_agrees(self, present: Field[Any, Any], only_named: bool) -> None:
        found = settings_of(present)
        for setting, value in ({"type": self.type} | self.definition.public()).items():
            if found[setting] != value and (setting in self.named or not only_named):
                raise Conflict(
                    f"The field {self.name!r} exists with {setting}={found[setting]!r}, not {value!r}. "
                    "Pass the same settings, choose another name, or drop it first."
                )


def settings_of(field: Field[Any, Any]) -> dict[str, Any]:
    return {"type": field.type} | field.definition.public()


def check_room(further: int) -> None:
    if further > MAX_FIELDS:
        raise InvalidInput(
            f"That makes {further:,} fields besides {VECTOR!r}, but the limit is {MAX_FIELDS}. "
            "Drop one, or use a second collection."
        )


class Schema(NamedTuple):
    """What a collection is created with. If `further` is None, each point needs a vector."""

    vector: dense_definition.Definition | None
    further: list[NewField] | None
    metadata: bytes | None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """`settings` are the arguments of `create_collection`, with `dim`, `metric` and `fields`."""
        own = dict(settings)
        if not isinstance(fields := own.pop("fields", None), Mapping | None):
            raise InvalidInput(f'fields is {shown(fields)}. Pass, say, {{"title": {{"type": "text"}}}}.')
        check_room(len(fields or ()))
        further = None if fields is None else [NewField.of(*each, own.get("seed")) for each in fields.items()]
        if own.get("embed") is not None:
            further = further or []
            # A call in Python cannot leave the metric out.
            if own.get("metric") == CREATE["metric"].default:
                del own["metric"]
        if further is None or own.get("dim") is not None or own.get("embed") is not None:
            return cls(dense_definition.Definition.named(VECTOR, own), further, encode_metadata(own))
        for name, value in own.items():
            is_default = value is None or (name == "metric" and value == CREATE[name].default)
            if not is_default and name not in ("metadata", "seed"):
                raise InvalidInput(
                    f"{shown(name)} is given, but there is no dim, and so no field {VECTOR!r} for it to describe. "
                    "Pass dim, or move it into a field's definition."
                )
        return cls(None, further, encode_metadata(own))

    def write(self, catalog: Catalog, ledger: Ledger) -> None:
        """Into a new catalog."""
        marks = [] if self.further is None else [VECTORLESS]
        own = [NewField(VECTOR, DenseField.type, self.vector, frozenset())] if self.vector else []
        for new in own + (self.further or []):
            FieldStore(catalog, new.name).create(ledger, new.type, new.definition.first_records())
            marks += marks_for(new.name, new.definition)
        for name in marks:
            FieldStore(catalog, name).create(ledger, Marks.type, {})
        catalog.put(METADATA, self.metadata)

    def check_agrees(self, present: FieldSet, name: str) -> None:
        """Of further fields, only what is named is compared."""
        if self.vector and present.vector:
            present.vector.definition.check_agrees(self.vector, name)
        elif self.vector or present.vector:
            raise Conflict(
                f"Collection {name!r} exists {'without' if self.vector else 'with'} a dim. "
                "Pass the same settings, choose another name, or drop it first."
            )
        for new in self.further or ():
            if new.name not in present.further:
                raise Conflict(f"Collection {name!r} exists without the field {new.name!r}. Use add_field.")
            new.check_agrees(present.further[new.name], only_named=True)
