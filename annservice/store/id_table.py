"""From the serials to the users' ids, in memory, so that a search asks SQLite nothing."""

from dataclasses import dataclass

import numpy as np

from annservice.core.arrays import Array
from annservice.model.ids import all_integers
from annservice.model.records import Id
from annservice.store.growing import Growing

_NEVER = np.iinfo(np.int64).max


def id_array(ids: list[Id]) -> Array:
    return np.array(ids, np.int64 if all_integers(ids) else object)


@dataclass(slots=True)
class IdTable:
    """One slot for each point, in ascending order of serial. Dead points keep theirs until they are the most.

    `died` holds the generation from which each is gone, so a delete copies nothing and older snapshots miss nothing.
    """

    serials: Growing
    ids: Growing
    died: Growing
    _first_of_run: int | None = None
    """The first serial if the others follow without a gap, which spares `slots` its search."""

    def __post_init__(self) -> None:
        serials = self.serials.values
        if len(serials) and serials[-1] - serials[0] == len(serials) - 1:
            self._first_of_run = int(serials[0])

    @classmethod
    def of(cls, serials: Array, ids: Array) -> "IdTable":
        order = np.argsort(serials)
        return cls(Growing(serials[order]), Growing(ids[order]), Growing(np.full(len(order), _NEVER)))

    def __len__(self) -> int:
        return len(self.serials.values)

    def slots(self, serials: Array) -> Array:
        if self._first_of_run is None:
            return self.serials.values.searchsorted(serials)
        return serials - self._first_of_run if self._first_of_run else serials

    def ids_of(self, serials: Array) -> list[Id]:
        return self.ids.values.take(self.slots(serials)).tolist()

    def alive(self, generation: int) -> Array:
        return self.died.values > generation

    def holds(self, serials: Array, generation: int) -> Array:
        """Which of any serials are those of living points."""
        if not len(self):
            return np.zeros(len(serials), bool)
        slots = self.slots(serials)
        is_known = self.serials.values.take(slots, mode="clip") == serials
        return is_known & (self.died.values.take(slots, mode="clip") > generation)

    def changed(self, added: Array, ids: Array, removed: Array, generation: int, living: int) -> "IdTable":
        """The table from this generation on. An import may bring serials from before the last write."""
        died = self.died.extended(np.full(len(added), _NEVER))
        table = IdTable(self.serials.extended(added), self.ids.extended(ids), died)
        newest = table.serials.values[max(len(self) - 1, 0) :]
        if (newest[1:] < newest[:-1]).any():
            table = table._at(np.argsort(table.serials.values))
        table.died.values[table.slots(removed)] = generation
        return table._at(table.alive(generation)) if len(table) > 2 * living + 1024 else table

    def _at(self, slots: Array) -> "IdTable":
        serials, ids, died = (Growing(column.values[slots]) for column in (self.serials, self.ids, self.died))
        return IdTable(serials, ids, died)
