"""A segment of dense vectors, and the structures that index it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np

from annservice.core.arrays import Array
from annservice.core.concurrency.forking import cached_property
from annservice.core.dense.euclidean import EuclideanSpace
from annservice.core.segments.array_file import ArrayFile
from annservice.core.segments.disk_rows import DiskRows
from annservice.core.segments.segment import Part, Segment

_ABSENT = np.empty(0)


def stored_as(name: str, lazy: bool = False) -> Any:
    """An attribute of a structure, and its name in a segment's file. An array that is left out is empty.

    Opening the file does not verify a `lazy` one, so read only its shape before `DenseSegment.verify`.
    """
    return field(default_factory=lambda: _ABSENT, metadata={"name": name, "lazy": lazy})


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """The typed arrays of one method. All can be made again from the segment's vectors."""

    is_deferred: ClassVar[bool] = False

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> Self | None:
        found = {each.name: stored[name] for each in fields(cls) if (name := each.metadata["name"]) in stored}
        return cls(**found) if found else None

    @classmethod
    def lazy_arrays(cls) -> list[str]:
        return [each.metadata["name"] for each in fields(cls) if each.metadata["lazy"]]

    def stored(self) -> dict[str, Any]:
        named = {each.metadata["name"]: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in named.items() if value is not _ABSENT}

    @property
    def is_outdated(self) -> bool:
        return False


T = TypeVar("T", bound=Structure)


@dataclass(frozen=True, eq=False, repr=False)
class DenseSegment(Segment):
    """`segment[Cells]` is its structure of that type. `costs` are the bytes that typical searches read.

    One whose vectors stay on disk has `checksums` for them, and in a file its `values` are `DiskRows`.
    """

    values: Array
    space: EuclideanSpace
    structures: Mapping[type[Structure], Structure]
    costs: Mapping[str, float]
    checksums: Array | None = None
    file: ArrayFile | None = None

    def __getitem__(self, kind: type[T]) -> T:
        return cast(T, self.structures[kind])

    @property
    def row_bytes(self) -> int:
        return self.values.nbytes // len(self)

    @property
    def on_disk(self) -> bool:
        return self.checksums is not None

    def in_file(self, file: ArrayFile) -> Self:
        if self.checksums is None:
            return replace(self, file=file)
        file.read_only_what_is_asked()
        return replace(self, file=file, values=cast(Array, DiskRows(file, "vectors", self.checksums)))

    def detached(self) -> Self:
        """The same with plain arrays, all verified."""
        self.verify()
        return replace(self, file=None, values=self.stored()[0]["vectors"])

    @property
    def lazy_arrays(self) -> list[str]:
        return [name for kind in self.structures for name in kind.lazy_arrays()] + ["vectors"] * self.on_disk

    def verify(self, kind: type[Structure] | None = None) -> None:
        """The lazy arrays of one structure, or all."""
        if self.file:
            self.file.verify(kind.lazy_arrays() if kind else self.lazy_arrays)

    @cached_property
    def newest_serial(self) -> int:
        return int(self.serials.max())

    @property
    def has_deferred(self) -> bool:
        return any(kind.is_deferred for kind in self.structures)

    @property
    def is_outdated(self) -> bool:
        return any(structure.is_outdated for structure in self.structures.values())

    def stored(self) -> tuple[dict[str, Array], dict[str, Any]]:
        space, vectors = self.space, getattr(self.values, "unverified", self.values)
        arrays = {"vectors": vectors, "ids": self.ids, "serials": self.serials, "by_id": self.by_id}
        if self.checksums is not None:
            arrays["vector_checksums"] = self.checksums
        meta = {
            "metric": space.metric.name,
            "dim": space.dim,
            "top_norm": space.top_norm,
            "costs": self.costs,
        }
        for structure in self.structures.values():
            for name, value in structure.stored().items():
                (arrays if isinstance(value, np.ndarray) else meta)[name] = value
        return arrays | {"origin": space.origin}, meta


DensePart = Part[DenseSegment]
