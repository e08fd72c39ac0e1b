"""`serve --workers`, with real processes. Each test chooses the worker that it talks to."""

import io
import json
import os
import signal
import ssl
import tarfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import httpx
import numpy as np
import psutil
import pytest
import trustme
from prometheus_client.parser import text_string_to_metric_families

import annservice
from annservice.core.errors import InvalidInput
from annservice.server import ServerSettings
from annservice.server.workers import starting
from benchmarks.kill_soak import VICTIMS, soak
from tests.core.support import eventually
from tests.server import raw
from tests.server.keys import FULL_KEY, READ_KEY, bearer
from tests.server.test_process import wait_until_closed
from tests.servers import running_server

ORIGIN = "https://app.example.com"
PLAIN = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    keys = {"ANNSERVICE_API_KEY": FULL_KEY, "ANNSERVICE_READ_KEY": READ_KEY}
    options = [
        "--workers",
        "2",
        "--qdrant-port",
        "0",
        "--threads",
        "4",
        "--max-queue",
        "20",
        "--cors-origins",
    ]
    with running_server(tmp_path_factory.mktemp("data"), *options, ORIGIN, env=keys) as running:
        yield running


@pytest.fixture
def writer(server):
    with client_of(server, "writer") as client:
        yield client


@pytest.fixture
def reader(server):
    with client_of(server, "reader") as client:
        yield client


def pids(server):
    return {event["role"]: event["pid"] for event in server.events() if event["message"] == "worker ready"}


def role_at(server, port):
    """That of the worker which has the connection from this port, if any has it yet."""
    for role, pid in pids(server).items():
        if any(each.raddr and each.raddr.port == port for each in psutil.Process(pid).net_connections("tcp")):
            return role
    return None


def role_of(server, client):
    return role_at(
        server, client.get("/healthz").extensions["network_stream"].get_extra_info("client_addr")[1]
    )


def new_client(url, verify=PLAIN):
    limits = httpx.Limits(keepalive_expiry=60)
    return httpx.Client(base_url=url, headers=bearer(FULL_KEY), timeout=60, limits=limits, verify=verify)


@contextmanager
def client_of(server, role, url=None):
    with ExitStack() as others:
        for _ in range(20):
            if role_of(server, client := others.enter_context(new_client(url or server.url))) == role:
                yield client
                return
    pytest.fail(f"No connection went to the {role}.")


def begin_at(server, role, line, size):
    """A request whose body that worker is waiting for, or else the status with which it was refused."""
    with client_of(server, role) as client:
        stream = client.get("/healthz").extensions["network_stream"]
        connection = stream.get_extra_info("socket").dup()
    connection.settimeout(60)
    head = f"Host: 127.0.0.1\r\nAuthorization: Bearer {FULL_KEY}\r\nExpect: 100-continue\r\nContent-Length: {size}"
    connection.sendall(f"{line} HTTP/1.1\r\n{head}\r\n\r\n".encode())
    if (status := int(connection.recv(1000).split()[1])) == 100:
        return connection
    connection.close()
    return status


def metric(client, name, **labels):
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    return sum(
        s.value for s in samples if s.name == f"annservice_{name}" and labels.items() <= s.labels.items()
    )


def kill(server, role):
    """Returns once it has been replaced."""
    os.kill(old := pids(server)[role], signal.SIGKILL)
    eventually(lambda: pids(server)[role] != old)


def test_connections_are_spread_evenly_and_a_new_worker_gets_the_next_ones(server):
    with ExitStack() as stack:

        def roles(count):
            clients = [stack.enter_context(new_client(server.url)) for _ in range(count)]
            return Counter(role_of(server, client) for client in clients)

        assert roles(16) == {"writer": 8, "reader": 8}
        kill(server, "reader")
        assert roles(8) == {"reader": 8}


def test_each_connection_reads_the_writes_and_jobs_of_the_other(writer, reader):
    path = "/v1/collections/a"
    for version, (one, other) in enumerate([(writer, reader), (reader, writer), (reader, reader)]):
        assert one.put(path, json={"dim": 2}).status_code == 201
        for step in range(10):
            point = {"id": "a/b", "vector": [version, step]}
            one.post(f"{path}/points", json={"points": [point]}).raise_for_status()
            assert other.get(f"{path}/points/a%2Fb").json()["vector"] == [version, step]
        job = one.post(f"{path}/optimize").headers["Location"]
        eventually(lambda other=other, job=job: other.get(job).json()["state"] != "running")
        assert other.get(job).json()["error"] is None
        assert one.delete(path).status_code == 204
        assert other.post(f"{path}/search", json={"vector": [0, 0]}).status_code == 404


@pytest.mark.parametrize(
    ("line", "key", "body", "status"),
    [
        ("PUT /v1/collections/b", "wrong", b"{}", 401),
        ("PUT /v1/collections/b", READ_KEY, b"{}", 403),
        ("PUT /v1/collections/b", FULL_KEY, b"{", 400),
        ("PUT /v1/collections/b?colour=red", FULL_KEY, b"{}", 422),
        ("GET /v1/collections/b", READ_KEY, b"", 404),
        ("HEAD /v1/collections", READ_KEY, b"", 200),
        ("POST /v1/collections/b/search", READ_KEY, b" " * 200_000 + b'{"vector": [1]}', 404),
        ("DELETE /v1/check", FULL_KEY, b"", 405),
    ],
    ids=lambda value: str(value)[:30],
)
def test_both_workers_give_the_same_answer(writer, reader, line, key, body, status):
    headers = bearer(key) | {"X-Request-Id": "mine", "Origin": ORIGIN}
    first, second = (each.request(*line.split(), content=body, headers=headers) for each in (writer, reader))
    assert first.status_code == second.status_code == status
    assert first.content == second.content
    assert dict(first.headers) | {"date": ""} == dict(second.headers) | {"date": ""}
    assert second.headers["Access-Control-Allow-Origin"] == ORIGIN


def test_uploads_and_backups_stream_through_a_reader(reader):
    np.save(file := io.BytesIO(), np.random.default_rng(0).random((500, 512), np.float32))
    job = reader.post("/v1/collections/upload/imports?format=npy", content=iter([file.getvalue()]))
    eventually(lambda: reader.get(job.headers["Location"]).json()["state"] != "running")
    assert reader.post("/v1/collections/upload/points/count").json() == {"count": 500}
    with tarfile.open(fileobj=io.BytesIO(reader.get("/v1/backup").content)) as archive:
        assert sum(member.size for member in archive if "upload" in member.name) > 500 * 512 * 4


def test_the_limits_are_those_of_the_whole(server, reader):
    line = "POST /v1/collections/c/imports?format=csv"
    with ExitStack() as uploads:
        for role in ["writer", "reader"] * 4:
            uploads.enter_context(begin_at(server, role, line, 10))
        assert [begin_at(server, role, line, 10) for role in ("writer", "reader")] == [429, 429]
    # Their places come free when the clients hang up.
    eventually(
        lambda: metric(reader, "requests_total", status="400", route="/v1/collections/{name}/imports") == 8
    )
    assert begin_at(server, "reader", "POST /v1/collections/c/search", 65 << 20) == 413
    assert metric(reader, "queue_capacity", queue="read") == 4 + 20


def test_the_qdrant_port_is_served_by_all(server):
    with client_of(server, "reader", server.qdrant_url) as client:
        client.put("/collections/q", json={"vectors": {"size": 2, "distance": "Euclid"}}).raise_for_status()
        client.put("/collections/q/points", json={"points": [{"id": 7, "vector": [1, 2]}]}).raise_for_status()
        found = client.post("/collections/q/points/query", json={"query": [1, 2]}).json()
        assert [point["id"] for point in found["result"]["points"]] == [7]
        assert "error" in client.get("/collections/none").json()["status"]
        assert metric(client, "searches_total", collection="q") == 1


def test_metrics_count_all_workers_at_once_and_outlast_a_reader(server, writer, reader):
    path = "/v1/collections/counted"
    reader.put(path, json={"dim": 1})
    reader.post(f"{path}/points", json={"points": [{"id": 1, "vector": [1]}]})

    def counts(client):
        answered = metric(client, "requests_total", route="/v1/collections/{name}/near", status="200")
        return answered, metric(client, "searches_total", collection="counted")

    for done, client in enumerate([reader, writer, reader, reader], 1):
        client.post(f"{path}/near", json={"vector": [1], "radius": 1})
        assert counts(client) == (done, done)
    assert all(metric(writer, "process_cpu_seconds_total", pid=str(pid)) for pid in pids(server).values())
    kill(server, "reader")
    assert counts(writer) == (4, 4)


def test_a_readers_searches_bring_about_a_calibration_its_withdrawal_and_its_renewal(server, writer, reader):
    rng, path = np.random.default_rng(2), "/v1/collections/drifting"
    centres = rng.normal(size=(150, 24))
    points = centres[rng.integers(0, 150, 6000)] + 0.25 * rng.normal(size=(6000, 24))
    with annservice.connect(server.url, api_key=FULL_KEY) as db:
        collection = db.create_collection("drifting", 24, graph=True, audit_share=1, seed=0)
        collection.upsert(range(6000), points)
        collection.optimize()

    def guarantee(client, query):
        answer = client.post(f"{path}/search", json={"vector": query.tolist(), "guarantee": "calibrated"})
        return answer.json()["promise"]["guarantee"]

    def search_between_the_clusters_until(wanted):
        assert any(guarantee(reader, 0.7 * rng.normal(size=24)) == wanted for _ in range(5000))

    eventually(lambda: guarantee(reader, points[0]) == "calibrated")
    search_between_the_clusters_until("proven")
    assert guarantee(writer, points[0]) == "proven"
    eventually(lambda: reader.get(path).json()["audit"]["alarms"] == 1)
    assert metric(reader, "promise_alarm", collection="drifting") == 1
    search_between_the_clusters_until("calibrated")
    assert {each["on"] for each in reader.get(path).json()["index"]["calibrations"]} == {"audited queries"}
    assert server.log().count("promise broken") == 1


def test_a_write_that_dies_with_the_writer_stays_in_doubt_and_the_next_waits_for_a_new_one(server, reader):
    reader.put("/v1/collections/d", json={"dim": 1})
    with begin_at(server, "reader", "POST /v1/collections/d/points", 10) as connection:
        os.kill(old := pids(server)["writer"], signal.SIGKILL)
        # No answer, since a 503 would tell clients that they may repeat it.
        assert connection.recv(100) == b""
    assert reader.post("/v1/collections/d/points", json={"points": [{"id": 1, "vector": [1]}]}).is_success
    assert reader.post("/v1/collections/d/points/count").json() == {"count": 1}
    eventually(lambda: pids(server)["writer"] != old)
    reader.post("/v1/collections/d/search", json={"vector": [1]})
    eventually(lambda: metric(reader, "searches_total", collection="d") == 1)


def test_a_second_server_on_the_folder_says_why_it_cannot_start(server):
    with running_server(server.data, "--workers", "2", until="starting") as second:
        assert second.process.wait(380) == 1
        assert "in use by another process" in " ".join(second.log().split())
        assert "Traceback" not in second.log()


def test_sigterm_finishes_the_requests_and_jobs_of_all_workers(tmp_path):
    np.save(file := io.BytesIO(), np.random.default_rng(0).random((5000, 8)))
    point = json.dumps({"points": [{"id": "late", "vector": [1, 2]}]}).encode()
    requests = [("writer", "a/points", point, 200), ("reader", "b/imports?format=npy", file.getvalue(), 202)]
    with running_server(tmp_path, "--workers", "2") as server:
        httpx.put(f"{server.url}/v1/collections/a", json={"dim": 2})
        begun = [
            begin_at(server, role, f"POST /v1/collections/{path}", len(body))
            for role, path, body, _ in requests
        ]
        server.process.terminate()
        wait_until_closed(server)
        for connection, (_, _, body, status) in zip(begun, requests, strict=True):
            with connection:
                connection.sendall(body)
                assert raw.answer(connection)[0] == status
        assert server.process.wait(60) == 0
        assert server.events()[-1]["message"] == "stopped"
        assert {event["level"] for event in server.events()} == {"info"}
        assert not any(map(psutil.pid_exists, pids(server).values()))
    with annservice.connect(tmp_path) as db:
        assert [db.collection(name).count() for name in "ab"] == [1, 5000]


def test_tls_and_then_ctrl_c_which_reaches_every_process(tmp_path):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "server.pem"
    )
    with running_server(
        tmp_path / "data", "--workers", "3", "--tls-cert", str(pem), process_group=0
    ) as server:
        with pytest.raises(httpx.ConnectError, match="CERTIFICATE"):
            httpx.get(server.url)

        def create(name):
            with new_client(server.url, trusting) as client:
                return client.put(f"/v1/collections/{name}", json={"dim": 1}).status_code

        with ThreadPoolExecutor() as pool:
            assert list(pool.map(create, "abcdef")) == [201] * 6
        os.killpg(server.process.pid, signal.SIGINT)
        assert server.process.wait(60) == 0
        assert Counter(event["message"] for event in server.events())["worker ready"] == 3
        assert {event["level"] for event in server.events()} == {"info"}


def test_a_reader_that_cannot_be_replaced_for_a_while_stops_nothing(tmp_path):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    sound, pem = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem, tmp_path / "server.pem"
    sound.write_to_path(pem)
    with running_server(tmp_path / "data", "--workers", "2", "--tls-cert", str(pem)) as server:
        pem.write_text("half written")
        os.kill(old := pids(server)["reader"], signal.SIGKILL)
        eventually(lambda: any("TLS files" in event.get("detail", "") for event in server.events()))
        with new_client(server.url, trusting) as client:
            assert client.get("/v1/collections").status_code == 200
        sound.write_to_path(pem)
        eventually(lambda: pids(server)["reader"] != old)


def test_killing_the_writer_a_reader_or_the_parent_loses_nothing_and_leaves_no_orphan(tmp_path):
    outcome = soak(tmp_path, kills=6, seed=1, workers=2)
    assert outcome.faults == []
    assert outcome.victims.keys() == set(VICTIMS)


def test_what_workers_cannot_share_is_refused_by_name(tmp_path, monkeypatch):
    for options, cause in [({"data": ":memory:"}, ":memory:"), ({"local_workers": 2}, "a cluster")]:
        with pytest.raises(InvalidInput, match=f"--workers .*{cause}"):
            ServerSettings(workers=2, **options)
    monkeypatch.setattr(starting, "network_disk", {tmp_path: "nfs4"}.get)
    with pytest.raises(InvalidInput, match=r"--workers .*network disk \(nfs4\)"):
        starting.check_folder(ServerSettings(workers=2, data=tmp_path / "not" / "yet"))
    monkeypatch.setattr("sys.platform", "win32")
    with pytest.raises(InvalidInput, match=r"--workers .*Windows"):
        ServerSettings(workers=2)
