import os
from pathlib import Path

import pytest

from annservice.kernels import warm_up
from tests.cluster.support import opened
from tests.clusters import running_cluster


@pytest.fixture(scope="package")
def guarded(tmp_path_factory):
    """The environment of a process that must keep to loopback."""
    notes = tmp_path_factory.mktemp("guard") / "stray-sockets"
    path = [str(Path(__file__).parent / "guard"), *filter(None, [os.environ.get("PYTHONPATH")])]
    yield {"PYTHONPATH": os.pathsep.join(path), "STRAY_SOCKETS": str(notes)}
    assert not notes.exists(), notes.read_text()


@pytest.fixture(scope="package")
def shared_dask(guarded):
    # Otherwise every worker would compile the kernels for itself.
    warm_up()
    with running_cluster(2, env=guarded) as cluster:
        yield cluster


@pytest.fixture
def dask(shared_dask):
    """Two workers, whatever the last test did to them."""
    for spare in shared_dask.workers[2:]:
        shared_dask.kill(spare)
    while len(shared_dask.workers) < 2:
        shared_dask.add_worker()
    return shared_dask


@pytest.fixture
def db(dask, tmp_path):
    with opened(tmp_path, dask) as db:
        yield db
