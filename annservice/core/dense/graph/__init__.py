"""The graph: a quantised neighbour graph. It proves nothing, so only a calibration chooses it."""

from annservice.core.dense.cost_model import FETCH_BYTES
from annservice.core.dense.graph.build import Graph, build_graph
from annservice.core.dense.graph.search import search_graph
from annservice.core.dense.method import Method
from annservice.core.dense.segment import DenseSegment
from annservice.core.dense.sign_codes import LANES, block_bytes

_DEPENDENT = 2.0
"""A walk learns where to read only one visit ahead, so its bytes take so many times as long as those of a stream."""
_MEETING_BYTES = 4 * FETCH_BYTES
"""Among bit vectors, a new row comes with several edges to rows that were seen, and with a turn in the queue."""


class _GraphMethod(Method):
    name, structure, needs = "graph", Graph, "a graph and a calibrated search"
    gammas = (0.8, 0.9, 1.0, 1.06, 1.12, 1.2, 1.3, 1.42, 1.56, 1.75, 2.0, 2.5, 3.2)
    derive, search = staticmethod(build_graph), staticmethod(search_graph)

    def work(self, segment: DenseSegment, screened: float, verified: float) -> float:
        visits = screened * block_bytes(segment.space.width) / LANES + super().work(
            segment, screened, verified
        )
        visits += verified * _MEETING_BYTES * segment.space.metric.is_binary
        return _DEPENDENT * visits + 64 * segment.space.width


GRAPH = _GraphMethod()
