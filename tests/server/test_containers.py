"""Static checks of the container files. `rehearse_image.py` runs the image's commands."""

import subprocess
import sys
import tomllib

import httpx
import pytest
import yaml

from annservice import InvalidInput
from annservice.server import ServerSettings
from tests.server import dockerfile
from tests.server.dockerfile import ROOT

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


def test_compose_keeps_the_data_and_takes_the_key_from_the_environment():
    mounts = dict(reversed(mount.split(":")) for mount in SERVER["volumes"])
    for variable in ("ANNSERVICE_DATA", "ANNSERVICE_CACHE_DIR"):
        assert mounts[dockerfile.variables("ENV")[variable]] in COMPOSE["volumes"]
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
