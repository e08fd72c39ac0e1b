import json
import select
from contextlib import ExitStack

import psutil
import pytest

from tests.server import raw
from tests.server.keys import FULL_KEY, bearer

MIB = 1 << 20
KEY = bearer(FULL_KEY)


@pytest.fixture(autouse=True)
def capped(keyed, http, films):
    """The server gets 768 MiB more than it has, and must still search afterwards."""
    process = psutil.Process(keyed.process.pid)
    before = process.rlimit(psutil.RLIMIT_DATA)
    process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + 768 * MIB, before[1]))
    yield
    process.rlimit(psutil.RLIMIT_DATA, before)
    assert len(http.post(f"{films}/search", json={"vector": [1, 2, 3]}).json()["hits"]) == 3


def is_answered(connection):
    return bool(select.select([connection], [], [], 0)[0])


@pytest.mark.parametrize("action", ["points", "imports?format=npy"])
def test_a_declared_gibibyte_is_refused_before_any_of_it_is_sent(keyed, films, action):
    with raw.begin(keyed, f"POST {films}/{action}", Content_Length=1 << 30, **KEY) as connection:
        status, problem = raw.answer(connection)
    assert (status, problem["code"]) == (413, "too_large")


@pytest.mark.parametrize(("action", "limit"), [("points", 64 * MIB), ("imports?format=npy", 100_000)])
def test_a_chunked_gibibyte_is_refused_at_the_limit(keyed, films, action, limit):
    chunk, sent = b"%x\r\n%b\r\n" % (MIB, b" " * MIB), 0
    with raw.begin(keyed, f"POST {films}/{action}", Transfer_Encoding="chunked", **KEY) as connection:
        while sent < 1 << 30 and not is_answered(connection):
            connection.sendall(chunk)
            sent += MIB
        status, problem = raw.answer(connection)
    assert status == 413
    assert f"{limit:,} bytes" in problem["detail"]
    # The sockets' buffers hold what was sent meanwhile.
    assert limit < sent < limit + 64 * MIB
    assert not any((keyed.data / "annservice.scratch").iterdir())


def test_large_bodies_together_are_bounded_too(keyed, films):
    with ExitStack() as stack:
        line = f"POST {films}/points"
        connections = [
            stack.enter_context(raw.begin(keyed, line, Content_Length=64 * MIB, **KEY)) for _ in range(5)
        ]
        for _ in range(60):
            for connection in connections:
                connection.sendall(b" " * MIB)
        refused, *_ = select.select(connections, [], [], 60)[0]
        assert raw.answer(refused)[0] == 429


def test_a_stalled_body_is_given_up(keyed, films):
    with raw.begin(keyed, f"POST {films}/search", Content_Length=10, **KEY) as connection:
        status, problem = raw.answer(connection)
    assert status == 400
    assert "stalled" in problem["detail"]


def test_endless_headers_are_cut_off(keyed):
    with pytest.raises(ConnectionError), raw.begin(keyed, "GET /healthz", Filler="x" * 64 * MIB):
        pass


def nested(depth):
    return '{"$not":' * depth + '{"a":1}' + "}" * depth


@pytest.mark.parametrize(
    ("action", "body", "status", "cause"),
    [
        ("search", "[" * 100_000 + "]" * 100_000, 400, "nested too deeply"),
        ("points/count", f'{{"filter": {nested(100_000)}}}', 400, "nested too deeply"),
        ("points/count", f'{{"filter": {nested(33)}}}', 422, "32 deep"),
        ("points/payload", f'{{"ids": [1], "payload": {nested(33)}}}', 422, "32 deep"),
        ("points/count", {"filter": {"a": {"$in": [0] * 100_001}}}, 413, "100,000 values"),
        ("points/payload", {"ids": [1], "payload": {"text": "x" * MIB}}, 413, "1 MiB"),
        ("search", {"vector": [1, 2, 3], "k": 10**9}, 422, "16,384"),
        ("search/batch", {"vectors": [[1, 2, 3]] * 100, "k": 16_384}, 413, "1,000,000"),
        ("search", {"vector": ["x" * 100_000] + [0] * 100_000}, 422, "not a real number"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_request_past_a_limit_is_told_the_limit(http, films, action, body, status, cause):
    response = http.post(f"{films}/{action}", content=body if isinstance(body, str) else json.dumps(body))
    assert response.status_code == status
    assert cause in response.json()["detail"]
    assert len(response.content) < 1000


def test_a_small_body_of_sparse_vectors_cannot_fill_the_memory(http):
    path, empty = "/v1/collections/sparse-limit", {"indices": [], "values": []}
    http.put(path, json={"dim": 1 << 16, "projection": {"kind": "countsketch", "dim": 1 << 16}, "seed": 0})
    queries, points = {"vectors": [empty] * 10_000}, {"points": [{"vector": empty}] * 10_000}
    for action, body in (("search/batch", queries), ("audit", queries), ("points", points)):
        answer = http.post(f"{path}/{action}", json=body)
        assert (answer.status_code, "at most 1,024" in answer.text) == (413, True)
    assert http.delete(path).status_code == 204
