"""The methods, in the order in which they are built."""

from annservice.core.dense.cells import CELLS
from annservice.core.dense.graph import GRAPH
from annservice.core.dense.ladder import LADDER
from annservice.core.dense.method import EXACT, Method
from annservice.core.dense.segment import DenseSegment
from annservice.core.dense.tables import TABLES
from annservice.core.options import Settings

METHODS: dict[str, Method] = {method.name: method for method in (EXACT, CELLS, LADDER, TABLES, GRAPH)}


def methods_of(segment: DenseSegment) -> list[Method]:
    """Those whose structures it has."""
    return [method for method in METHODS.values() if method.structure in (None, *segment.structures)]


def suits(segment: DenseSegment, settings: Settings) -> bool:
    """Whether a build under these settings would give it the structures that it has, deferred ones aside."""
    has = LADDER.structure in segment.structures, segment.on_disk
    return has == (settings.ladder, settings.keeps_on_disk) and not segment.is_outdated
