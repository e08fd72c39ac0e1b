"""Upserts, gets and queries that reach a server in the same turn of its event loop."""

import asyncio

import httpx
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from annservice.server import ServerSettings
from annservice.server.app import create_app
from annservice.server.service import Service


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    service = Service(ServerSettings(data=str(tmp_path_factory.mktemp("data"))))
    service.open()
    yield service
    service.close()


@pytest.fixture(scope="module")
def client(service):
    transport = httpx.ASGITransport(create_app(service))
    return httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1/v1/collections")


POINT = st.fixed_dictionaries(
    {"id": st.integers(0, 3), "vector": st.sampled_from([[1, 0], [0, 1], [2, 2], [3, 1], [1]])},
    optional={"payload": st.sampled_from([{"n": 1}, {"n": 2}, {}, 7])},
)


@settings(max_examples=40, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    lists=st.lists(st.lists(POINT, max_size=2), min_size=2, max_size=4),
    rest=st.sampled_from([{}, {}, {"where": {"n": {"$ne": 1}}}]),
)
def test_upserts_and_gets_that_arrive_together_do_what_they_would_in_turn(
    service, client, monkeypatch, lists, rest
):
    monkeypatch.setattr(service.write_pool, "_share", 1)  # Those that go alone then keep their order.

    async def ask(path, body):
        response = await client.post(path, json=body)
        return response.status_code, response.json()

    async def in_turn(*calls):
        return [await call for call in calls]

    async def outcome(name, run):
        service.database.create_collection(name, 2, exist_ok=True).delete(range(4))
        written = await run(*(ask(f"/{name}/points", {"points": each} | rest) for each in lists))
        wanted = [[0, 1], [1], [2, 9, 3], *[[point["id"] for point in each] for each in lists]]
        return written, await run(*(ask(f"/{name}/points/get", {"ids": ids}) for ids in wanted))

    assert asyncio.run(outcome("c", asyncio.gather)) == asyncio.run(outcome("d", in_turn))


async def test_upserts_that_arrive_together_share_a_transaction(service, client):
    points = service.database.create_collection("e", 2)
    before = points.info()["generation"]
    asked = (client.post("/e/points", json={"points": [{"vector": [n, 0]}]}) for n in range(5))
    ids = [answer.json()["ids"][0] for answer in await asyncio.gather(*asked)]
    assert [point.vector[0] for point in points.get(ids)] == [0, 1, 2, 3, 4]
    assert points.info()["generation"] == before + 1


async def test_company_lets_no_refused_form_of_a_query_pass_on_qdrants_port(service):
    points = service.database.create_collection("f", fields={"tokens": {"type": "multi", "dim": 2}})
    points.upsert([1], None, fields={"tokens": [[[1, 2]]]})
    transport = httpx.ASGITransport(create_app(service, qdrant_port=6333))
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1:6333") as qdrant:
        bodies = [{"using": "tokens", "query": query} for query in ([[1, 0]], ["AACAPwAAAEA="])]
        answers = await asyncio.gather(*(qdrant.post("/collections/f/points/query", json=b) for b in bodies))
    assert [answer.status_code for answer in answers] == [200, 400]
