"""Static checks of the container files. `rehearse_image.py` runs the image's commands."""

import subprocess
import sys
import tomllib

import httpx
import pytest
import yaml

from annservice import InvalidInput
from annservice.server import ServerSettings
from annservice.server.settings import OPTIONS
from tests.packaging import dockerfile
from tests.packaging.dockerfile import ROOT

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVER = COMPOSE["services"]["annservice"]


def test_the_image_is_built_from_files_and_extras_that_exist():
    let_in = {line.removeprefix("!") for line in (ROOT / ".dockerignore").read_text().split()}
    copied = [line.split()[:-1] for line in dockerfile.instructions("COPY") if not line.startswith("--from")]
    assert all((ROOT / name).exists() and name in let_in for names in copied for name in names)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(dockerfile.variables("ARG")["EXTRAS"].split(",")) <= extras.keys()


def test_the_image_serves_as_a_plain_user_and_only_with_a_key(monkeypatch):
    assert dockerfile.command() == ["annservice", "serve"]
    assert int(*dockerfile.instructions("USER")) > 0
    for name, value in dockerfile.variables("ENV").items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InvalidInput, match="ANNSERVICE_API_KEY"):
        ServerSettings()


def test_the_health_check_passes_on_a_ready_server_with_a_key(keyed):
    port = {"ANNSERVICE_PORT": str(httpx.URL(keyed.url).port)}
    assert subprocess.run([sys.executable, *dockerfile.health_check()[1:]], env=port).returncode == 0


def test_the_health_check_ignores_a_service_link(monkeypatch):
    monkeypatch.setenv("ANNSERVICE_PORT", "tcp://127.0.0.2:80")
    # Port 8000 may be someone else's, so the check ends by telling where it would connect.
    monkeypatch.setattr("http.client.HTTPConnection", lambda *address: sys.exit(str(address)))
    with pytest.raises(SystemExit, match=r"'127\.0\.0\.1', 8000"):
        exec(dockerfile.health_check()[-1])


@pytest.mark.parametrize("link", ["tcp://127.0.0.2:80", "udp://127.0.0.2:53", "sctp://[::1]:9000"])
def test_the_variables_of_service_links_are_ignored(monkeypatch, link):
    usual = ServerSettings()
    for service in ("ANNSERVICE", *(f"ANNSERVICE_{name.upper()}" for name in OPTIONS)):
        for suffix in ("PORT", "PORT_80_TCP"):
            monkeypatch.setenv(f"{service}_{suffix}", link)
        for suffix in ("SERVICE_HOST", "SERVICE_PORT", "PORT_80_TCP_ADDR", "NAME", "ENV_ANNSERVICE_PORT"):
            monkeypatch.setenv(f"{service}_{suffix}", "80")
    assert ServerSettings() == usual
    assert (usual.port, ServerSettings(port=9000).port) == (8000, 9000)
    monkeypatch.setenv("ANNSERVICE_SCHEDULER", "tcp://127.0.0.1:8786")
    assert ServerSettings().scheduler == "tcp://127.0.0.1:8786"


@pytest.mark.parametrize("port", ["eighty", "70000", "tcp://", "tcp://host", "http://host:80", "host:80"])
def test_any_other_wrong_port_is_refused(monkeypatch, port):
    monkeypatch.setenv("ANNSERVICE_PORT", port)
    with pytest.raises(InvalidInput, match="ANNSERVICE_PORT"):
        ServerSettings()


def test_compose_builds_the_image_once_and_never_pulls_it_for_the_cluster():
    assert [name for name, service in COMPOSE["services"].items() if "build" in service] == ["annservice"]
    assert "profiles" not in SERVER
    for service in (COMPOSE["services"]["scheduler"], COMPOSE["services"]["worker"]):
        assert (service["image"], service["pull_policy"]) == (SERVER["image"], "never")


def test_compose_keeps_the_data_and_takes_the_key_from_the_environment():
    mounts = dict(reversed(mount.split(":")) for mount in SERVER["volumes"])
    assert mounts[dockerfile.variables("ENV")["ANNSERVICE_DATA"]] in COMPOSE["volumes"]
    assert dockerfile.variables("ENV")["ANNSERVICE_CACHE_DIR"] not in mounts, (
        "It would hide the image's kernels."
    )
    assert SERVER["environment"]["ANNSERVICE_API_KEY"].startswith("${ANNSERVICE_API_KEY:?")


def test_compose_publishes_on_loopback_only():
    ports = [port for service in COMPOSE["services"].values() for port in service.get("ports", [])]
    assert "127.0.0.1:8000:8000" in ports
    assert all(port.startswith("127.0.0.1:") for port in ports)


def test_the_cluster_is_optional_shares_the_data_and_publishes_no_port():
    assert COMPOSE["networks"]["dask"] == {"internal": True} and "dask" in SERVER["networks"]
    for service in (COMPOSE["services"]["scheduler"], COMPOSE["services"]["worker"]):
        assert (service["profiles"], service["networks"]) == (["cluster"], ["dask"])
        assert "ports" not in service and service["volumes"] == SERVER["volumes"]


def test_prometheus_is_optional_and_scrapes_the_server_with_the_read_key():
    prometheus = COMPOSE["services"]["prometheus"]
    (job,) = yaml.safe_load((ROOT / "deploy/prometheus.yml").read_text())["scrape_configs"]
    (secret,) = prometheus["secrets"]
    assert prometheus["profiles"] == ["monitoring"]
    assert all((ROOT / mount.split(":")[0]).is_file() for mount in prometheus["volumes"] if mount[0] == ".")
    assert job["static_configs"] == [
        {"targets": [f"annservice:{dockerfile.variables('ENV')['ANNSERVICE_PORT']}"]}
    ]
    assert job["authorization"]["credentials_file"] == f"/run/secrets/{secret}"
    assert COMPOSE["secrets"][secret] == {"environment": "ANNSERVICE_READ_KEY"}
