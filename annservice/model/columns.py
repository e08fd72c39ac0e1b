"""Which fields a batch may give values for. The client applies the same rules, before it sends any part of one."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from annservice.core.arrays import Array
from annservice.core.errors import InvalidInput
from annservice.core.scalars import shown
from annservice.model.lists import as_list, without_gaps
from annservice.model.requests import VECTOR

_REQUIRED = "each point needs a vector in a collection without fields. Pass one, or add a field first."


class Given(NamedTuple):
    """The unchecked `values` of one field, which errors call `name`. `present` marks their points, if not all."""

    field: str
    name: str
    values: Any
    present: Array | None


class ColumnRules(NamedTuple):
    """`sources` has each field, with the payload's key that it follows, if any."""

    sources: Mapping[str, str | None]
    requires_vector: bool

    def of_points(self, vectors: Any, fields: object) -> list[Given]:
        """Those of whole points."""
        given = []
        if vectors is None:
            if self.requires_vector:
                raise InvalidInput(f"vectors is None, but {_REQUIRED}")
        elif VECTOR in self.sources:
            given.append(self._given(VECTOR, "vectors", vectors))
        elif any(vector is not None for vector in as_list(vectors, "vectors", "None")):
            raise InvalidInput(
                f"vectors are given, but the collection has no dim, and so no field {VECTOR!r}. "
                "Pass None, and put the values in fields."
            )
        for field, values in self._named({} if fields is None else fields).items():
            if field == VECTOR:
                raise InvalidInput(f"fields names {VECTOR!r}. Pass those values as the points' vectors.")
            if values is not None:
                given.append(self._given(field, f"fields[{field!r}]", values))
        return given

    def of_changes(self, fields: object, points: int) -> list[Given]:
        """Those of `set_fields`, where None in place of a field's values stands for None for each point."""
        if not (named := self._named(fields)):
            raise InvalidInput("fields is empty. Pass the new values of at least one field.")
        return [
            self._given(field, f"fields[{field!r}]", [None] * points if values is None else values)
            for field, values in named.items()
        ]

    def _named(self, fields: object) -> Mapping[str, Any]:
        if not isinstance(fields, Mapping):
            raise InvalidInput(
                f"fields is {shown(fields)}. Pass an object with the values of each field, by name."
            )
        for field in fields:
            if field not in self.sources:
                raise no_such_field(field, self.sources)
            if (source := self.sources[field]) is not None:
                raise InvalidInput(
                    f"The field {field!r} takes no values. Put the text in the payload, at the key {source!r}."
                )
        return fields

    def _given(self, field: str, name: str, values: Any) -> Given:
        values, present = without_gaps(values)
        if present is not None and self.requires_vector:
            raise InvalidInput(f"{name}[{present.argmin()}] is None, but {_REQUIRED}")
        return Given(field, name, values, present)


def no_such_field(name: object, known: Collection[str]) -> InvalidInput:
    fix = f"Pass one of: {', '.join(known)}." if known else "Add a field with add_field, and pass its name."
    return InvalidInput(f"The collection has no field {shown(name)}. {fix}")
