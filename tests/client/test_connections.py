"""One client in several processes and event loops."""

import asyncio
import gc
import multiprocessing
import ssl
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme

import annservice
from tests.client.mocks import mock_server
from tests.server.keys import FULL_KEY

pytestmark = pytest.mark.filterwarnings(
    "error::ResourceWarning", "error::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture(autouse=True)
def quiet(caplog):
    """Nothing is left for the collector to warn of, and asyncio logs no complaint."""
    yield
    gc.collect()
    assert not [record for record in caplog.get_records("call") if record.name == "asyncio"]


@pytest.fixture(params=["http", "https"])
def mock(request):
    """A mock server, and the options that reach it."""
    authority, trusting = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(serving)
    authority.configure_trust(trusting)
    with mock_server(tls=serving if request.param == "https" else None) as server:
        yield server, {"verify": trusting, "retries": 0, "timeout": 10}


def in_children(work, count):
    """What `work(number)` returns in each of so many forked processes, which run at once."""
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    children = [
        context.Process(target=lambda number=number: results.put((number, work(number))))
        for number in range(count)
    ]
    for child in children:
        child.start()
    try:
        return [result for _, result in sorted(results.get(timeout=30) for _ in children)]
    finally:
        for child in children:
            child.kill()
            child.join()


def test_forked_children_get_their_own_hits_while_a_thread_uses_the_client(keyed):
    with annservice.connect(keyed.url, FULL_KEY) as db, ThreadPoolExecutor() as threads:
        owned = db.create_collection("owned", dim=1)
        owned.upsert(range(5), [[0]] * 5, [{"owner": owner} for owner in range(5)])
        done = threading.Event()

        def found_by(owner):
            return {hit.id for _ in range(10) for hit in owned.search([0], filter={"owner": owner}).hits}

        def keep_searching():
            while not done.is_set():
                assert found_by(4) == {4}

        assert found_by(4) == {4}
        parent = threads.submit(keep_searching)
        try:
            for _ in range(3):
                assert in_children(found_by, 4) == [{0}, {1}, {2}, {3}]
        finally:
            done.set()
        parent.result()
        db.drop_collection("owned")


def test_a_child_neither_uses_nor_ends_its_parents_connection(mock):
    server, options = mock

    def child(_):
        with db:
            return db.collections() + db.collections()

    with annservice.connect(server.url, **options) as db:
        [parents] = db.collections()
        [(first, second)] = in_children(child, 1)
        assert first == second != parents
        assert db.collections() == [parents]


async def test_nor_does_a_child_that_was_forked_inside_a_loop(mock):
    server, options = mock

    async def child():
        async with db:
            return await db.collections() + await db.collections()

    async with annservice.connect_async(server.url, **options) as db:
        [parents] = await db.collections()
        [(first, second)] = in_children(lambda _: asyncio.run(child()), 1)
        assert first == second != parents
        assert await db.collections() == [parents]


async def at_once(db):
    return await asyncio.gather(*(db.collections() for _ in range(5)))


def test_each_loop_has_connections_that_end_with_it(mock):
    server, options = mock
    db = annservice.connect_async(server.url, **options)
    for _ in range(3):
        assert len(asyncio.run(at_once(db))) == 5
        assert server.is_left_alone()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: asyncio.run(at_once(db)), range(8)))
    assert server.is_left_alone()
    asyncio.run(db.close())
    with pytest.raises(annservice.Unavailable, match="has been closed"):
        asyncio.run(db.collections())
    assert len(server.asked) == 5 * (3 + 8)


async def test_closing_reaches_a_loop_that_runs_in_another_thread(mock):
    server, options = mock
    db = annservice.connect_async(server.url, **options)
    await at_once(db)
    await asyncio.to_thread(asyncio.run, db.close())
    assert await asyncio.to_thread(server.is_left_alone)


def test_loops_that_take_turns_keep_their_connections(mock):
    server, options = mock
    db = annservice.connect_async(server.url, **options)
    with asyncio.Runner() as one, asyncio.Runner() as other:
        ports = [runner.run(db.collections()) for runner in (one, other, one, other)]
        assert ports[0] == ports[2] != ports[1] == ports[3]
        one.run(at_once(db))
        other.run(db.close())
    assert server.is_left_alone()


def test_loops_that_are_closed_without_a_shutdown_do_not_pile_up_connections(mock):
    server, options = mock
    db = annservice.connect_async(server.url, **options)
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        for _ in range(3):
            loop = asyncio.new_event_loop()
            loop.run_until_complete(db.collections())
            loop.close()
        asyncio.run(db.collections())
        gc.collect()
    assert server.is_left_alone()


@pytest.mark.parametrize("in_a_cycle", [False, True])
async def test_a_forgotten_client_has_its_connections_closed_by_their_loop(mock, in_a_cycle):
    server, options = mock
    db = annservice.connect_async(server.url, **options)
    db.cycle = db if in_a_cycle else None
    await at_once(db)
    del db
    gc.collect()
    assert await asyncio.to_thread(server.is_left_alone)


def test_a_gateway_gets_the_password_of_the_url_and_its_own_cookie():
    with mock_server() as server, annservice.connect(server.url.replace("//", "//ann:p%40ss@")) as db:
        db.collections()
        db.collections()
    assert [(each["Authorization"], each["Cookie"]) for each in server.headers] == [
        ("Basic YW5uOnBAc3M=", None),
        ("Basic YW5uOnBAc3M=", "backend=7"),
    ]
