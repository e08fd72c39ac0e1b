"""One query's result before it has ids and payloads, which only the final hits are given."""

from typing import NamedTuple, Self

from annservice.core.arrays import Array
from annservice.model.terms import Scalar
from annservice.store.fields.field import Ranking


class Ranked(NamedTuple):
    """Points in the order of an answer. `more` says that it was cut short, and `groups` has each one's group."""

    serials: Array
    distances: Array
    more: bool = False
    groups: list[Scalar] | None = None

    @classmethod
    def of(cls, ranking: Ranking, query: int = 0) -> Self:
        serials, distances = ranking.ids[query], ranking.distances[query]
        if serials.item(-1) < 0:
            return cls(serials[serials >= 0], distances[serials >= 0])
        return cls(serials, distances)

    def page(self, offset: int, k: int) -> "Ranked":
        end = offset + k
        return Ranked(self.serials[offset:end], self.distances[offset:end], len(self.serials) > end)
