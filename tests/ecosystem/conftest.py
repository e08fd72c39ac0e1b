"""Programs written for Qdrant, run unchanged against our server. `make test-ecosystem` installs and runs them."""

import os

import pytest

from tests.servers import running_server

# Before Haystack is imported. Nothing may leave the machine, so each store also gets embeddings of our own.
os.environ |= {"HAYSTACK_TELEMETRY_ENABLED": "False", "LANGSMITH_TRACING": "false"}


@pytest.fixture(scope="session")
def url():
    """The server is the one on the path, since this environment has only the clients."""
    with running_server(None, "--qdrant-port", "0", program=["annservice"]) as server:
        yield server.qdrant_url
