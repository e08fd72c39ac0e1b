import gc
import os

import pytest
from hypothesis import settings

from tests.server.keys import FULL_KEY, READ_KEY
from tests.servers import running_server

# Tests run side by side, and BLAS threads that wait for a busy core slow small products a hundredfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    """With a cold cache, the tests would run on the kernels' NumPy twins."""
    from annservice.kernels import warm_up
    from annservice.kernels.llvm.jit import are_cached

    if not are_cached():
        warm_up()


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The modules and the tests last to the end, and each search of them for garbage would take a second."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture
def few_queries(monkeypatch):
    """Calibrations are quicker, and less tight."""
    monkeypatch.setattr("annservice.core.dense.calibration.validity.MOST_QUERIES", 600)


@pytest.fixture
def no_tables_for_filters(monkeypatch):
    """For tests that search with no filter, since those tables take a third of a small calibration's time."""
    monkeypatch.setattr("annservice.core.dense.calibration.measuring.under_filters", lambda *_: [])


@pytest.fixture(scope="session")
def keyless():
    with running_server(
        None, "--allowed-hosts", "search.test", "--cors-origins", "https://app.test", "--qdrant-port", "0"
    ) as server:
        yield server


@pytest.fixture(scope="session")
def keyed(tmp_path_factory):
    keys = {"ANNSERVICE_API_KEY": FULL_KEY, "ANNSERVICE_READ_KEY": READ_KEY}
    options = ("--log-level", "debug", "--max-import-bytes", "100000", "--body-timeout", "2")
    with running_server(tmp_path_factory.mktemp("keyed"), *options, "--qdrant-port", "0", env=keys) as server:
        yield server
