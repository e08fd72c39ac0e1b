"""The released commands, flags and variables stand, and mean what they meant when they are left out."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from annservice.cli import app
from annservice.server import ServerSettings
from tests.released import surface
from tests.released.recorded import load, lost_facts
from tests.server.keys import FULL_KEY

# A command, the released defaults of its flags, and for each flag a value that changes what comes out.
DEFAULTS = [
    ("search c few.npy --eps 3 --json", {"-k": (10, 9), "--method": ("auto", "exact")}),
    ("audit c few.npy --eps 3 --json", {"-k": (10, 9), "--method": ("auto", "exact")}),
    ("min-dim 1000 --json", {"--eps": (0.1, 0.11), "--delta": (0.01, 0.02)}),
    ("project wide.npy out.npy --eps 0.5 --seed 0", {"--delta": (0.01, 0.02)}),
    ("lowrank wide.npy out.npy --rank 2 --seed 0", {"--method": ("power", "projection")}),
    ("distortion many.npy --kind subspace --to 4 --seed 0 --json", {"--sample": (500, 499)}),
]
# The released default of each, and a text with the value that it gives.
VARIABLES = {
    "data": (Path("annservice-data"), "other", Path("other")),
    "host": ("127.0.0.1", "localhost", "localhost"),
    "port": (8000, "1", 1),
    "api_key": (None, "full", "full"),
    "read_key": (None, "read", "read"),
    "no_auth": (False, "1", True),
    "allowed_hosts": ([], "a.test,b.test", ["a.test", "b.test"]),
    "cors_origins": ([], "https://a.test", ["https://a.test"]),
    "tls_cert": (None, __file__, Path(__file__)),
    "tls_key": (None, __file__, Path(__file__)),
    "threads": (..., "999", 999),
    "max_queue": (256, "0", 0),
    "max_import_bytes": (16 << 30, "1", 1),
    "body_timeout": (30, "0.5", 0.5),
    "shutdown_timeout": (30, "1", 1),
    "log_level": ("info", "debug", "debug"),
    "log_format": ("auto", "text", "text"),
    "scheduler": (None, "tls://127.0.0.1:1", "tls://127.0.0.1:1"),
    "local_workers": (None, "2", 2),
    "copies": (None, "2", 2),
    "cluster_timeout": (None, "1.5", 1.5),
    "scheduler_ca": (None, __file__, Path(__file__)),
    "scheduler_cert": (None, __file__, Path(__file__)),
    "scheduler_key": (None, __file__, Path(__file__)),
}


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in os.environ.keys() - {"ANNSERVICE_CACHE_DIR"}:
        if name.startswith("ANNSERVICE_"):
            monkeypatch.delenv(name)


def run(line, **env):
    result = CliRunner().invoke(app, line.split(), env=env, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("commands"), np.random.default_rng(0)
    for name, shape in {"many": (2000, 16), "few": (30, 16), "wide": (20, 400)}.items():
        np.save(folder / f"{name}.npy", rng.normal(size=shape).astype(np.float32))
    return folder


@pytest.fixture
def built(folder, monkeypatch):
    monkeypatch.chdir(folder)
    if not Path("annservice-data").exists():
        run("build c many.npy --seed 0 --audit-share 0")


def test_every_command_and_flag_stands():
    def holds(fact, facts):
        """A default may leave the declaration where it is off, or where a run below checks it."""
        bare, _, default = fact.partition(" = ")
        flag = bare.split()[0].replace("--k", "-k")
        is_run = any(line.split()[0] == command and flag in flags for line, flags in DEFAULTS)
        return fact in facts or (bare in facts and (is_run or default == "False"))

    today = surface.command_line()
    # Since --text may stand in for it, `search` itself insists on its file.
    assert {"needs 1", "argument 1 text"} <= set(today["search"])
    assert CliRunner().invoke(app, ["search", "c"]).exit_code == 2
    today["search"] += ["needs 2", "argument 1 text required"]
    for command, facts in load("command_line").items():
        assert not lost_facts({command: facts}, today, holds)


@pytest.mark.parametrize(("line", "flags"), DEFAULTS, ids=[line.split()[0] for line, _ in DEFAULTS])
def test_a_flag_that_is_left_out_has_its_released_default(built, line, flags):
    def outcome(more=""):
        printed = run(f"{line} {more}")
        if "out.npy" in line:
            return np.load("out.npy").tolist()
        return re.sub(r'"seconds":[^,]*', "", printed)

    usual = outcome()
    for flag, (default, other) in flags.items():
        assert usual == outcome(f"{flag} {default}") != outcome(f"{flag} {other}"), flag


def test_switches_are_off_unless_they_are_given(built):
    search = "search c few.npy --limit 1"
    assert run(search).split()[:2] == ["query", "rank"]
    plain, full = (json.loads(run(f"{search} --json {more}")) for more in ("", "--with-vector --explain"))
    assert not plain.get("explain") and not plain["hits"][0].get("vector")
    assert full["explain"] and full["hits"][0]["vector"]
    assert [plain["promise"][name] for name in ("eps", "delta", "guarantee")] == [0.05, 0.01, "proven"]
    assert json.loads(run("audit c few.npy --json"))["recalibrated"] is False


def test_commands_find_their_database_by_the_variables(built, own_server, http):
    def names(document):
        return [info["name"] for info in json.loads(document)["collections"]]

    assert names(run("list --json")) == ["c"]
    assert names(run("list --json", ANNSERVICE_DATA=":memory:")) == []
    for key in "ANNSERVICE_API_KEY", "ANNSERVICE_READ_KEY":
        listed = run("list --json", ANNSERVICE_URL=own_server.url, **{key: FULL_KEY})
        assert names(listed) == names(http.get("/v1/collections").text)


def test_the_server_has_its_released_defaults():
    settings = ServerSettings()
    defaults = {name: default for name, (default, _, _) in VARIABLES.items() if default is not ...}
    assert {name: getattr(settings, name) for name in defaults} == defaults


@pytest.mark.parametrize(
    "left_out",
    ["no_auth local_workers", "api_key read_key scheduler scheduler_ca scheduler_cert scheduler_key"],
    ids=["keys and a scheduler", "no key and local workers"],
)
def test_the_server_reads_its_released_variables(monkeypatch, left_out):
    given = {name: row for name, row in VARIABLES.items() if name not in left_out.split()}
    for name, (_, text, _) in given.items():
        monkeypatch.setenv(f"ANNSERVICE_{name.upper()}", text)
    settings = ServerSettings()
    for name, (_, _, expected) in given.items():
        value = getattr(settings, name)
        assert (value.get_secret_value() if name in ("api_key", "read_key") else value) == expected, name
