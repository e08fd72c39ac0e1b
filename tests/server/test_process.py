import inspect
import io
import json
import resource
import ssl
import subprocess
import sys
import time

import httpx
import numpy as np
import pytest
import trustme

import annservice
from annservice.cli.serve import serve
from annservice.server.settings import OPTIONS
from tests.core.support import eventually
from tests.server import raw
from tests.servers import running_server


def wait_until_closed(server):
    with pytest.raises(httpx.TransportError):
        for _ in range(1000):
            httpx.get(f"{server.url}/healthz")
            time.sleep(0.02)


def test_sigterm_finishes_requests_and_jobs_that_were_accepted(tmp_path):
    point = json.dumps({"points": [{"id": "late", "vector": [1, 2]}]}).encode()
    file = io.BytesIO()
    np.save(file, np.random.default_rng(0).random((5000, 8)))
    bodies = {"a/points": point, "b/imports?format=npy": file.getvalue()}
    with running_server(tmp_path) as server:
        httpx.put(f"{server.url}/v1/collections/a", json={"dim": 2})
        connections = [
            raw.begin(server, f"POST /v1/collections/{path}", Content_Length=len(body), Expect="100-continue")
            for path, body in bodies.items()
        ]
        for connection in connections:
            assert connection.recv(100).startswith(b"HTTP/1.1 100")
        server.process.terminate()
        wait_until_closed(server)
        for connection, body, status in zip(connections, bodies.values(), (200, 202), strict=True):
            with connection:
                connection.sendall(body)
                assert raw.answer(connection)[0] == status
        assert server.process.wait(60) == 0
        assert server.events()[-1]["message"] == "stopped"
    with annservice.connect(tmp_path) as db:
        assert [db.collection(name).count() for name in "ab"] == [1, 5000]


def test_tls_with_a_damaged_collection_beside_a_sound_one(tmp_path):
    with annservice.connect(tmp_path / "data") as db:
        for name in ("damaged", "sound"):
            db.create_collection(name, dim=1).upsert([1], [[1]])
    for file in (tmp_path / "data/collections/damaged").iterdir():
        if file.is_file():
            file.write_bytes(b"noise" * 1000)
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")

    with running_server(tmp_path / "data", "--tls-cert", str(tmp_path / "server.pem")) as server:
        with (
            pytest.raises(annservice.Unavailable, match="CERTIFICATE"),
            annservice.connect(server.url, retries=0) as db,
        ):
            db.collections()
        with annservice.connect(server.url, verify=trusting) as db:
            assert db.collections() == ["damaged", "sound"]
            assert db.collection("sound").count() == 1
            with pytest.raises(annservice.Corrupt, match="damaged"):
                db.collection("damaged")
        assert (
            'annservice_corrupt{collection="damaged"} 1.0'
            in httpx.get(f"{server.url}/metrics", verify=trusting).text
        )


def test_neither_few_open_files_nor_an_unreadable_collection_stop_a_start(tmp_path):
    with annservice.connect(tmp_path) as db:
        for number in range(20):
            db.create_collection(f"c{number}", dim=1, seed=0)
    (tmp_path / "collections/c7/catalog.sqlite-wal").mkdir()

    def limit_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (48, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))

    with running_server(tmp_path, preexec_fn=limit_files) as server:
        listed = httpx.get(f"{server.url}/v1/collections").json()["collections"]
        assert (len(listed), [info["name"] for info in listed if "error" in info]) == (20, ["c7"])
        assert 'annservice_corrupt{collection="c7"} 1.0' in httpx.get(f"{server.url}/metrics").text
        eventually(lambda: "Collection 'c7' cannot be opened" in server.log())


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        (["--data", "{data}", "--port", "0"], 1, "in use by another process"),
        (["--data", ":memory:", "--port", "{port}"], 1, "Cannot listen"),
        (["--data", ":memory:", "--port", "70000"], 2, "--port"),
    ],
)
def test_a_start_that_cannot_work_says_why(keyed, options, status, cause):
    options = [option.format(data=keyed.data, port=httpx.URL(keyed.url).port) for option in options]
    command = [sys.executable, "-m", "annservice", "serve", "--host", "127.0.0.1", *options]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == status
    assert cause in " ".join(result.stderr.split())
    assert "Traceback" not in result.stderr


def test_every_setting_is_an_option():
    assert inspect.signature(serve).parameters.keys() == OPTIONS.keys()
