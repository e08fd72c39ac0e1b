"""The least that an ASGI server can spend on a search: it has no routes, keys, checks, filters or storage."""

import os
import struct
from typing import Any

import numpy as np
import orjson

import annservice
from benchmarks.serving.workload import payload_of

index = annservice.Index.load(os.environ["INDEX"])
index.search(np.ones(index.dim, np.float32))
pack = struct.Struct(f"{index.dim}f").pack
payloads = [orjson.dumps(payload_of(row)) for row in range(len(index))]


def answer(body: bytes) -> bytes:
    request = orjson.loads(body)
    distances, ids = index.search(np.frombuffer(pack(*request["vector"]), np.float32), request["k"])
    pairs = zip(ids.tolist(), distances.tolist(), strict=True)
    return orjson.dumps(
        {"hits": [{"id": i, "distance": d, "payload": orjson.Fragment(payloads[i])} for i, d in pairs]}
    )


async def app(scope: Any, receive: Any, send: Any) -> None:
    message = await receive()
    body = message["body"]
    while message.get("more_body"):
        message = await receive()
        body += message["body"]
    out = answer(body) if body else b"{}"
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(out))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": out})
