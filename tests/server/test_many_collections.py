"""A server's files and threads follow the collections that are in use, and not those that exist."""

import httpx
import pytest

from benchmarks.many_collections import Trial, Usage
from tests.core.support import eventually
from tests.servers import running_server


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Under a limit that has room for fewer than 40 of them."""
    trial, usage = Trial(tmp_path_factory.mktemp("many"), 100, 10, file_limit=160), Usage()
    with trial.served(usage) as (url, _):
        trial.on_each(url, usage, trial.write, trial.search)
    return trial, usage


def catalogs(process):
    return {file.path for file in process.open_files() if file.path.endswith("catalog.sqlite")}


def test_more_collections_than_files_are_all_served(written):
    _, usage = written
    assert not usage.errors and usage.threads < 50


def test_after_a_restart_little_is_opened_and_little_stays(written):
    trial, usage = Trial(written[0].data, 100, 10, file_limit=1024), Usage()
    with trial.served(usage) as (url, process):
        trial.survey(url, usage)
        eventually(lambda: not catalogs(process), seconds=30)
        assert usage.files < 50
        trial.on_each(url, usage, trial.search)
        eventually(lambda: len(catalogs(process)) == 16, seconds=30)
        kept, metrics = catalogs(process), httpx.get(f"{url}/metrics").text
        assert metrics.count('guarantee="proven",method="exact"} 1.0') == 100
        assert catalogs(process) == kept
    assert not usage.errors and usage.threads < 50


def test_damage_is_logged_after_the_start_though_no_request_meets_it(tmp_path):
    folder = tmp_path / "collections/damaged"
    folder.mkdir(parents=True)
    (folder / "catalog.sqlite").write_bytes(b"noise" * 1000)
    with running_server(tmp_path) as server:
        eventually(lambda: "Collection 'damaged' cannot be read" in server.log(), seconds=30)
