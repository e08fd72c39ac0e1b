"""One collection on our server and one in the client's local mode, which must answer alike."""

import copy
from uuid import UUID

import numpy as np
import pytest
from pydantic import BaseModel
from qdrant_client import QdrantClient, models
from qdrant_client.http.exceptions import UnexpectedResponse

EXACT = models.SearchParams(exact=True)
MAX_SIM = models.MultiVectorConfig(comparator="max_sim")
DIM = 6
CONFIG = {
    "vectors_config": {
        "": models.VectorParams(size=DIM, distance="Cosine"),
        "vector": models.VectorParams(size=DIM, distance="Dot"),
        "two words": models.VectorParams(size=DIM, distance="Euclid"),
        "tokens": models.VectorParams(size=DIM, distance="Cosine", multivector_config=MAX_SIM),
    },
    "sparse_vectors_config": {
        "sparse": models.SparseVectorParams(),
        "idf": models.SparseVectorParams(modifier="idf"),
    },
}
NAMES = [*CONFIG["vectors_config"], *CONFIG["sparse_vectors_config"]]


class Twins:
    def __init__(self, client, name):
        self.ours, self.local, self.name = client, QdrantClient(":memory:"), name

    def do(self, method, *args, **kwargs):
        """Both answers."""
        return [
            getattr(each, method)(self.name, *copy.deepcopy(args), **copy.deepcopy(kwargs))
            for each in (self.ours, self.local)
        ]

    def agree(self, method, *args, **kwargs):
        ours, local = self.do(method, *args, **kwargs)
        assert plain(ours) == plain(local, approximate=True)
        return ours

    def refuse(self, status, method, *args, **kwargs):
        with pytest.raises((ValueError, KeyError, AssertionError)):
            getattr(self.local, method)(self.name, *args, **kwargs)
        with pytest.raises(UnexpectedResponse) as refusal:
            getattr(self.ours, method)(self.name, *args, **kwargs)
        assert refusal.value.status_code == status
        return refusal.value.structured()["status"]["error"]

    def hold_the_same(self):
        return self.agree("scroll", limit=999_999_999, with_vectors=True)[0]


def plain(value, approximate=False):
    """Local mode computes in float32, and we in float64."""
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, dict):
        return {key: plain(item, approximate and key != "payload") for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, approximate) for item in value]
    return pytest.approx(value, rel=1e-4, abs=1e-5) if approximate and isinstance(value, float) else value


def random_vector(rng, name):
    if name in CONFIG["sparse_vectors_config"]:
        indices = np.sort(rng.choice(12, rng.integers(1, 6), replace=False)) * 300_000_000
        return models.SparseVector(indices=indices.tolist(), values=(rng.random(len(indices)) + 0.1).tolist())
    return rng.normal(size=(rng.integers(1, 4), DIM) if name == "tokens" else DIM).tolist()


def id_of(number):
    """Small integers, integers from 2⁶³ up, and UUIDs, in turn."""
    uuid = str(UUID(int=number * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128))
    return [number, 2**64 - number * 2**55, uuid][number % 3]


def random_point(rng, number, chance=0.85):
    """It has each vector by this chance."""
    payload = {
        "number": number,
        "shelf": f"s{rng.integers(7)}",
        "tags": rng.choice(list("abcde"), rng.integers(3), replace=False).tolist(),
        "book": {"pages": int(rng.integers(5)), "price": float(rng.random())},
        "added": f"2025-03-{number % 27 + 1:02}T{number // 27:02}:00:00+00:{number % 50:02}",
    }
    vectors = {name: random_vector(rng, name) for name in NAMES if rng.random() < chance}
    return models.PointStruct(id=id_of(number), vector=vectors, payload=payload)


def where(key, **test):
    return models.Filter(must=[models.FieldCondition(key=key, **test)])
