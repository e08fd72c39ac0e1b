"""What runs on the event loop and what on a pool, in a server inside this process, whose threads a test can hold."""

import asyncio
import json
import socket
import threading
from contextlib import asynccontextmanager

import httpx
import numpy as np
import orjson
import pytest
import uvicorn
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from annservice.core.concurrency.hurry import BRIEF
from annservice.server import ServerSettings, routing
from annservice.server.app import create_app
from annservice.server.http.protocol import Http
from annservice.server.service import Service

DIM, POINTS = 24, 3000
VECTORS = np.random.default_rng(0).standard_normal((POINTS, DIM)).astype(np.float32)
QUERY = {"vector": VECTORS[0].tolist()}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    service = Service(ServerSettings(data=str(tmp_path_factory.mktemp("data")), threads=2))
    service.open()
    payloads = [{"n": n, "word": f"w{n % 7}", "pad": "x" * 300_000 * (n == 5)} for n in range(POINTS)]
    for name in ("a", "b"):
        points = service.database.create_collection(
            name, DIM, seed=0, audit_share=0, fields={"word": {"type": "text"}}
        )
        points.upsert(range(POINTS), VECTORS, payloads)
        points.optimize()
    yield service
    service.close()


@pytest.fixture(autouse=True)
def pooled(service, monkeypatch):
    """The collections of the requests that were handed to the read pool."""
    handed, run = [], service.read_pool.run
    monkeypatch.setattr(
        service.read_pool, "run", lambda work, name, count: handed.append(name) or run(work, name, count)
    )
    monkeypatch.setattr(routing, "_STALL_SECONDS", np.inf)
    monkeypatch.setattr(routing, "_TURN_SECONDS", np.inf)
    monkeypatch.setattr(routing, "_ALLOWANCE", BRIEF)  # So that calls on a small collection can be long.
    return handed


def client_of(service):
    transport = httpx.ASGITransport(create_app(service))
    return httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1/v1/collections")


def searches(service, name):
    return sum(service.database.collection(name).work()["searches"].values())


async def until(condition):
    while not condition():
        await asyncio.sleep(0.002)


@asynccontextmanager
async def held_by_a_thread(lock):
    taken, release = threading.Event(), threading.Event()

    def hold():
        with lock:
            taken.set()
            release.wait(60)

    holding = asyncio.ensure_future(asyncio.to_thread(hold))
    await until(taken.is_set)
    try:
        yield
    finally:
        release.set()
        await holding


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("search", QUERY),
        ("search", QUERY | {"filter": {"n": {"$gte": 1500}}}),
        ("near", QUERY | {"radius": 0.1}),
        (
            "query",
            {"searches": [QUERY | {"k": 10}, {"field": "word", "vector": "w3"}], "with_payload": False},
        ),
        ("points/get", {"ids": [1, 2]}),
        ("points/count", {"filter": {"word": "w1"}}),
    ],
)
async def test_a_short_call_stays_on_the_loop_once_it_has_its_plan_and_index(service, pooled, path, body):
    async with client_of(service) as client:
        first = await client.post(f"/a/{path}", json=body)
        pooled.clear()
        assert (await client.post(f"/a/{path}", json=body)).json() == first.raise_for_status().json()
    assert not pooled


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("search", QUERY | {"k": 2000, "with_payload": False}),
        ("search", {"vector": VECTORS[5].tolist()}),
        ("search", QUERY | {"filter": {"word": {"$contains": "1"}}}),
        ("search", QUERY | {"filter": {"n": {"$in": list(range(6, 2000))}}}),
        ("search", QUERY | {"group_by": "word"}),
        ("query", {"searches": [QUERY] * 8}),
        ("points/get", {"ids": list(range(1000))}),
        ("search", {"field": "word", "vector": "語" * 200}),
        ("search", {"field": "word", "vector": {"id": 1}, "with_payload": False}),
        ("search", QUERY | {"filter": {"word": "w1"}, "explain": True}),
    ],
    ids=[
        "many hits",
        "a large payload",
        "a scan of strings",
        "a long filter",
        "groups",
        "many searches",
        "many ids",
        "many terms",
        "a stored text",
        "an account of a filter",
    ],
)
async def test_a_long_call_leaves_the_loop_every_time(service, pooled, path, body):
    async with client_of(service) as client:
        for _ in range(3):
            (await client.post(f"/a/{path}", json=body)).raise_for_status()
    assert pooled == ["a"] * 3


async def test_a_search_that_is_made_again_counts_once(service, pooled):
    async with client_of(service) as client:
        await client.post("/a/search", json=QUERY)
        before, pooled[:] = searches(service, "a"), []
        await client.post("/a/search", json={"vector": VECTORS[5].tolist()})
    assert (pooled, searches(service, "a")) == (["a"], before + 1)


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("search", QUERY | {"group_by": "word", "group_size": 2, "k": 8}),
        ("search", {"field": "word", "vector": "w1 w2 w3", "group_by": "word", "k": 3}),
        ("query", {"searches": [{"searches": [QUERY, QUERY]}, {"field": "word", "vector": "w3"}]}),
        ("query", {"searches": [{"field": "word", "vector": "w3"}], "rerank": {"vector": {"id": 1}}}),
    ],
    ids=["groups", "groups of words", "a nested query", "a rerank"],
)
async def test_an_answer_of_several_searches_counts_once(service, path, body):
    before = searches(service, "a")
    async with client_of(service) as client:
        (await client.post(f"/a/{path}", json=body)).raise_for_status()
    assert searches(service, "a") == before + 1


async def test_what_a_turn_of_the_loop_has_no_time_for_goes_to_a_pool(service, pooled, monkeypatch):
    monkeypatch.setattr(routing, "_TURN_SECONDS", 0)
    async with client_of(service) as client:
        for _ in range(2):
            await asyncio.gather(*(client.post("/a/points/count") for _ in range(4)))
    assert pooled == ["a"] * 6


async def test_after_a_stall_the_pools_take_over(service, pooled, monkeypatch):
    clock = iter([0.0, 1.0, 9.0, 11.0, 11.0])
    async with client_of(service) as client:
        await client.post("/a/search", json=QUERY)
        monkeypatch.setattr(routing, "_STALL_SECONDS", 0.02)
        monkeypatch.setattr(routing, "perf_counter", lambda: next(clock))
        pooled.clear()
        for expected in ([], ["a"], ["a"]):
            await client.post("/a/search", json=QUERY)
            assert pooled == expected


async def test_calls_that_wait_for_one_collection_delay_no_other(service):
    async with client_of(service) as client:
        with service.database.hold("a") as opened:
            async with held_by_a_thread(opened.catalog.reader.lock):
                gets = asyncio.gather(*(client.get("/a/points/1") for _ in range(20)))
                await until(lambda: service.read_pool.depth == 20)
                for k in (10, 2000):
                    assert len((await client.post("/b/search", json=QUERY | {"k": k})).json()["hits"]) == k
                assert (await client.get("http://127.0.0.1/healthz")).status_code == 200
                assert not gets.done()
        assert {response.status_code for response in await gets} == {200}


async def test_a_queued_read_is_dropped_once_its_client_has_gone_and_a_write_is_not(service):
    server = uvicorn.Server(uvicorn.Config(create_app(service), http=Http, lifespan="off", log_config=None))
    listener, release = socket.create_server(("127.0.0.1", 0)), threading.Event()
    serving = asyncio.ensure_future(server.serve([listener]))
    pools = {service.long_pool: 2, service.write_pool: 8}
    held = asyncio.gather(*(pool.run(release.wait, "b") for pool in pools for _ in range(pools[pool])))
    before = searches(service, "b")
    try:
        bodies = [("search/batch", {"vectors": VECTORS[:n].tolist()}) for n in (1, 200, 1000)]
        for path, body in [*bodies, ("points/payload", {"ids": [1], "payload": {"seen": True}})]:
            depth, content = sum(pool.depth for pool in pools), orjson.dumps(body)
            _, writer = await asyncio.open_connection(*listener.getsockname())
            head = f"POST /v1/collections/b/{path} HTTP/1.1\r\ncontent-length: {len(content)}\r\n\r\n"
            writer.write(head.encode() + content)
            await until(lambda depth=depth: sum(pool.depth for pool in pools) > max(depth, 10))
            writer.close()
        await until(lambda: not server.server_state.connections)
    finally:
        release.set()
        server.should_exit = True
        await asyncio.gather(held, serving)
    assert searches(service, "b") == before
    assert service.database.collection("b").get([1])[0].payload["seen"]


@pytest.mark.parametrize("sent", [b"", b"GET /healthz HTTP/1.1\r\n", b"GET /healthz HTTP/1.1\r\n\r\nGET /"])
async def test_a_connection_that_never_completes_a_head_is_closed(service, sent):
    config = uvicorn.Config(
        create_app(service), http=Http, lifespan="off", log_config=None, timeout_keep_alive=0.2
    )
    server, listener = uvicorn.Server(config), socket.create_server(("127.0.0.1", 0))
    serving = asyncio.ensure_future(server.serve([listener]))
    reader, writer = await asyncio.open_connection(*listener.getsockname())
    try:
        writer.write(sent)
        assert (await asyncio.wait_for(reader.read(), 60)).count(b"200 OK") == sent.count(b"\r\n\r\n")
    finally:
        writer.close()
        server.should_exit = True
        await serving


JUNK = st.sampled_from([None, True, -1, 0.5, 2**70, float("nan"), "x", [], [1], {}, {"$no": 1}])
FILTERS = st.sampled_from(
    [{"n": {"$lt": 300}}, {"word": "w3"}, {"$not": {"word": "w3"}}, {"$id": [1, 5, 9]}, {"absent": 1}]
)
OPTIONS = {
    "k": st.sampled_from([1, 10, 200]),
    "delta": st.sampled_from([0, 0.01]),
    "method": st.sampled_from(["auto", "exact", "ladder", "tables", "cells"]),
    "filter": FILTERS,
    "offset": st.sampled_from([0, 3]),
    "radius": st.sampled_from([0.1, 5]),
    "with_vector": st.booleans(),
    "with_payload": st.sampled_from([True, False, ["n"]]),
}
VECTOR = st.integers(0, 20).flatmap(lambda row: st.sampled_from([VECTORS[row].tolist(), {"id": row}]))
REQUESTS = st.one_of(
    st.tuples(st.just("search"), st.fixed_dictionaries({"vector": VECTOR}, optional=OPTIONS)),
    st.tuples(st.just("near"), st.fixed_dictionaries({"vector": VECTOR, "radius": OPTIONS["radius"]})),
    st.tuples(
        st.just("points/get"), st.fixed_dictionaries({"ids": st.lists(st.integers(-1, 9), max_size=4)})
    ),
    st.tuples(st.just("points/count"), st.fixed_dictionaries({}, optional={"filter": FILTERS})),
)
FAULTS = st.none() | st.dictionaries(st.sampled_from([*OPTIONS, "vector", "ids", "typo"]), JUNK, max_size=1)


@settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(request=REQUESTS, fault=FAULTS)
def test_the_loop_and_a_pool_give_the_same_answer(
    service, pooled, hurried_client, monkeypatch, request, fault
):
    path, body = request
    content = json.dumps(body | (fault or {}))

    async def ask():
        response = await hurried_client.post(f"/a/{path}", content=content, headers={"X-Request-Id": "same"})
        return response.status_code, response.headers, response.content

    with monkeypatch.context() as patched:
        patched.setattr(routing, "SMALL_BYTES", -1)
        pooled.clear()
        on_a_pool = asyncio.run(ask())
        assert pooled == ["a"]
    assert asyncio.run(ask()) == on_a_pool
    assert on_a_pool[0] in (200, 404, 413, 422)


@settings(max_examples=100, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    options=st.fixed_dictionaries({}, optional=OPTIONS),
    fault=st.none() | FAULTS,
    vectors=st.lists(st.integers(0, 20).map(lambda row: VECTORS[row].tolist()), min_size=2, max_size=11),
    odd=st.lists(VECTOR | JUNK | st.sampled_from([[1e39] * DIM, [[0] * DIM], "A" * 128]), max_size=1),
)
def test_searches_that_arrive_together_get_the_answers_that_they_would_alone(
    hurried_client, options, fault, vectors, odd
):
    bodies = [json.dumps({"vector": each} | options | (fault or {})) for each in [*vectors, *odd]]

    async def ask(body):
        response = await hurried_client.post("/a/search", content=body, headers={"X-Request-Id": "same"})
        return response.status_code, response.headers, response.content

    async def compare():
        assert await asyncio.gather(*map(ask, bodies)) == [await ask(body) for body in bodies]

    asyncio.run(compare())


@pytest.mark.parametrize(
    "options",
    [
        {"with_payload": True},
        {"limit": 3, "offset": 2, "with_vector": True, "with_payload": {"include": ["n"]}},
        {"score_threshold": 5, "filter": {"must": [{"key": "word", "match": {"value": "w1"}}]}},
        {"prefetch": {"query": QUERY["vector"], "limit": 20}},
        {"using": "absent"},
    ],
)
@pytest.mark.parametrize("odd", [[], [7], [[1, 2]], [{"nearest": QUERY["vector"], "mmr": {}}], [None]])
async def test_so_do_those_on_qdrants_port(service, options, odd):
    transport = httpx.ASGITransport(create_app(service, qdrant_port=6333))
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1:6333") as client:

        async def ask(query):
            response = await client.post("/collections/a/points/query", json={"query": query} | options)
            return response.status_code, response.json() | {"time": 0}

        queries = [*VECTORS[10:14].tolist(), *odd]
        together = await asyncio.gather(*map(ask, queries))
        assert together == [await ask(query) for query in queries]
    assert together[0][0] == (400 if "using" in options else 200)


async def test_alike_searches_share_a_turn_on_a_pool_and_each_counts_once(service, pooled):
    bodies = [{"vector": VECTORS[5].tolist(), "k": k} for k in [1] * 9 + [2] * 3]
    before = searches(service, "a")
    async with client_of(service) as client:
        answers = await asyncio.gather(*(client.post("/a/search", json=body) for body in bodies))
    assert [len(answer.json()["hits"]) for answer in answers] == [body["k"] for body in bodies]
    assert (pooled, searches(service, "a")) == (["a"] * 3, before + len(bodies))


async def test_searches_that_are_answered_together_each_take_a_place_in_the_queue(service, monkeypatch):
    monkeypatch.setattr(service.read_pool, "capacity", 3)
    async with client_of(service) as client:
        with service.database.hold("a") as opened:
            async with held_by_a_thread(opened.catalog.reader.lock):
                asked = [asyncio.ensure_future(client.post("/a/search", json=QUERY)) for _ in range(5)]
                await until(lambda: sum(each.done() for each in asked) == 2)
        assert sorted(each.status_code for each in await asyncio.gather(*asked)) == [200] * 3 + [429] * 2


async def test_a_search_is_answered_when_the_first_of_its_group_is_cancelled(service):
    async with client_of(service) as client:
        with service.database.hold("a") as opened:
            async with held_by_a_thread(opened.catalog.reader.lock):
                first, second = (asyncio.ensure_future(client.post("/a/search", json=QUERY)) for _ in "12")
                await until(lambda: service.read_pool.depth == 2)
                first.cancel()
        assert (await second).status_code == 200


@pytest.fixture(scope="module")
def hurried_client(service):
    return client_of(service)
