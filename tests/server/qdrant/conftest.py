from uuid import uuid4

import httpx
import pytest
from qdrant_client import QdrantClient

from tests.server.qdrant.twins import Twins


@pytest.fixture(scope="session")
def client(keyless):
    connected = QdrantClient(keyless.qdrant_url, timeout=60)
    yield connected
    connected.close()


@pytest.fixture(scope="session")
def rest(keyless):
    with httpx.Client(base_url=keyless.qdrant_url, timeout=60) as plain:
        yield plain


@pytest.fixture
def name(client):
    chosen = f"qdrant-{uuid4().hex}"
    yield chosen
    client.delete_collection(chosen)


@pytest.fixture
def twins(client, name):
    return Twins(client, name)
