"""Every test here runs on every backend. To add one, add an entry to `BACKENDS`."""

from contextlib import contextmanager

import pytest

import annservice
from tests.servers import running_server


@contextmanager
def served(folder, *options):
    with running_server(folder, *options) as server, annservice.connect(server.url) as db:
        yield db


BACKENDS = {
    "memory": lambda folder: annservice.connect(":memory:"),
    "folder": annservice.connect,
    "server": served,
    "cluster": lambda folder: served(folder, "--local-workers", "2"),
}


@pytest.fixture(scope="package", params=BACKENDS)
def backend(request, tmp_path_factory):
    with BACKENDS[request.param](tmp_path_factory.mktemp("data")) as db:
        yield db


@pytest.fixture
def db(backend):
    """A database with no collections."""
    yield backend
    for alias in backend.aliases():
        backend.drop_alias(alias)
    for name in backend.collections():
        backend.drop_collection(name)


@pytest.fixture
def plane(db):
    """An empty collection of two dimensions."""
    return db.create_collection("plane", dim=2, seed=0)
