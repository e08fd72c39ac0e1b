"""What every service stores and is asked."""

from collections.abc import Iterator
from typing import Any

import orjson

K = 10
RECALL = 0.99
BUCKETS = 1000
_BATCH = 1000


def payload_of(row: int) -> dict[str, Any]:
    """About 300 bytes."""
    return {"text": f"passage {row} " + "lorem ipsum dolor sit amet " * 10, "bucket": row % BUCKETS}


def batches(count: int) -> Iterator[range]:
    return (range(start, min(count, start + _BATCH)) for start in range(0, count, _BATCH))


def encode(**body: Any) -> bytes:
    return orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)
