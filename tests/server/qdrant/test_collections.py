"""Collections and aliases, through both APIs at once."""

from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import httpx
import numpy as np
import pytest
from qdrant_client import QdrantClient, models
from qdrant_client.http.exceptions import UnexpectedResponse

import annservice
from tests.server.keys import FULL_KEY, READ_KEY
from tests.server.qdrant.twins import CONFIG, MAX_SIM, random_point

PLAIN = models.VectorParams(size=2, distance="Euclid")


@pytest.fixture
def db(keyless):
    with annservice.connect(keyless.url) as connected:
        yield connected


@pytest.mark.parametrize("config", [{"vectors_config": PLAIN}, {"vectors_config": {"": PLAIN}}, CONFIG])
def test_vectors_are_shown_in_the_shape_that_they_were_given(twins, config):
    assert twins.do("collection_exists") == [False, False]
    twins.do("create_collection", **config)
    ours, local = (info.config.params for info in twins.do("get_collection"))
    assert (ours.vectors, ours.sparse_vectors) == (local.vectors, local.sparse_vectors)
    assert twins.name in [each.name for each in twins.ours.get_collections().collections]
    assert twins.do("delete_collection") == [True, True]
    assert twins.do("delete_collection") == [False, False]


def test_tuning_is_kept_in_the_collection_and_shown_back(client, db, name):
    scalar = models.ScalarQuantization(scalar=models.ScalarQuantizationConfig(type="int8"))
    binary = models.BinaryQuantization(binary=models.BinaryQuantizationConfig(always_ram=True))
    client.create_collection(
        name,
        models.VectorParams(size=2, distance="Dot", on_disk=True, quantization_config=scalar),
        hnsw_config=models.HnswConfigDiff(m=0, payload_m=8),
        optimizers_config=models.OptimizersConfigDiff(max_optimization_threads="auto"),
        quantization_config=scalar,
        shard_number=3,
        metadata={"model": "e5", "draft": True},
    )
    client.update_collection(
        name,
        vectors_config={"": models.VectorParamsDiff(quantization_config=binary)},
        hnsw_config=models.HnswConfigDiff(m=32),
        quantization_config=models.Disabled.DISABLED,
        metadata={"draft": None, "year": 2025},
    )
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: client.create_payload_index(name, key, "keyword"), "abcdefgh"))
    client.create_payload_index(name, "cast[].age", models.IntegerIndexParams(type="integer", lookup=False))
    client.delete_payload_index(name, "h")
    assert db.collection(name).info()["metadata"]["_qdrant"]["hnsw_config"] == {"m": 32, "payload_m": 8}
    info = client.get_collection(name)
    config = info.config
    assert config.params.vectors == models.VectorParams(
        size=2, distance="Dot", on_disk=True, quantization_config=binary
    )
    assert (config.hnsw_config.m, config.hnsw_config.payload_m, config.params.shard_number) == (32, 8, 3)
    assert (config.quantization_config, config.metadata) == (None, {"model": "e5", "year": 2025})
    assert sorted(info.payload_schema) == sorted([*"abcdefg", "cast[].age"])
    assert info.payload_schema["cast[].age"].params.lookup is False


def test_on_disk_and_memory_move_the_vectors(client, db, name):
    def placed():
        settings, shown = (
            db.collection(name).info()["settings"],
            client.get_collection(name).config.params.vectors,
        )
        ours = settings["on_disk"], settings["fields"]["b"]["on_disk"]
        return ours, [(shown[each].on_disk, shown[each].memory) for each in ("", "b")]

    plain = {"size": 2, "distance": "Dot", "on_disk": True}
    config = {"": plain, "b": plain | {"memory": "cached"}, "c": plain | {"multivector_config": MAX_SIM}}
    client.create_collection(name, {each: models.VectorParams(**params) for each, params in config.items()})
    assert placed() == ((True, False), [(True, None), (True, "cached")])
    client.update_collection(name, vectors_config={"b": {"memory": "cold"}, "c": {"on_disk": False}})
    client.update_collection(name, vectors_config={"": {"hnsw_config": {"m": 8}}})
    assert placed() == ((True, True), [(True, None), (True, "cold")])
    client.update_collection(name, vectors_config={"": {"on_disk": False}})
    db.collection(name).configure(field="b", on_disk=False)
    assert placed() == ((False, False), [(False, None), (False, None)])


def test_the_info_counts_the_vectors_of_all_fields_but_no_text(client, db, name):
    own = db.create_collection(name, dim=1, fields={"b": {"type": "dense", "dim": 1}, "t": {"type": "text"}})
    own.upsert([1, 2], [[1], [2]], [{"t": "a"}] * 2, fields={"b": [[1], None]})
    own.optimize()
    own.upsert([3], [[3]])
    info = client.get_collection(name)
    assert (info.points_count, info.indexed_vectors_count, info.segments_count) == (3, 3, 2)


def test_float16_rounds_the_stored_vectors(client, name):
    half = {"size": 1, "distance": "Dot", "datatype": "float16"}
    config = {
        "": models.VectorParams(**half),
        "many": models.VectorParams(**half, multivector_config=MAX_SIM),
    }
    client.create_collection(name, config)
    client.upsert(name, [models.PointStruct(id=1, vector={"": [2049], "many": [[2049]]})])
    assert client.get_collection(name).config.params.vectors == config
    [hit] = client.query_points(name, [1], with_vectors=True).points
    assert (hit.score, hit.vector) == (2048, {"": [2048], "many": [[2048]]})


def test_vectors_are_added_and_dropped(twins):
    twins.do("create_collection", {"a": PLAIN})
    twins.do("create_vector_name", "é b", models.DenseVectorNameConfig(dense={"size": 1, "distance": "Dot"}))
    twins.do("upsert", [models.PointStruct(id=1, vector={"a": [1, 2], "é b": [3]})])
    assert twins.hold_the_same()[0].vector == {"a": [1, 2], "é b": [3]}
    twins.do("delete_vector_name", "a")
    assert twins.hold_the_same()[0].vector == {"é b": [3]}


def test_aliases_change_together_and_go_with_their_collection(client, name):
    def change(*actions):
        client.update_collection_aliases(models.ChangeAliasesOperation(actions=actions).actions)

    def shown():
        return [each.alias_name for each in client.get_collection_aliases(name).aliases]

    live, create = f"{name}-live", {"create_alias": {"collection_name": name, "alias_name": f"{name}-new"}}
    client.create_collection(name, PLAIN)
    with pytest.raises(UnexpectedResponse, match="404"):
        change(create, {"create_alias": {"collection_name": "qdrant-missing", "alias_name": live}})
    assert shown() == []
    change(create, {"rename_alias": {"old_alias_name": f"{name}-new", "new_alias_name": live}})
    client.upsert(live, [models.PointStruct(id=1, vector=[1, 2])])
    assert (shown(), client.count(name).count, client.collection_exists(live)) == ([live], 1, True)
    change({"delete_alias": {"alias_name": live}}, create)
    assert shown() == [f"{name}-new"]
    assert client.delete_collection(name)
    assert name not in [each.collection_name for each in client.get_aliases().aliases]


def test_our_own_api_uses_a_collection_made_here(client, db, name):
    client.create_collection(name, {"": PLAIN, "vector": PLAIN, "image": PLAIN})
    client.upsert(
        name, [models.PointStruct(id=2**63, vector={"": [3, 4], "vector": [1, 0], "image": [0, 2]})]
    )
    for field, distance in {"vector": 5, "qdrant.vector": 1, "image": 2}.items():
        [hit] = db.collection(name).search([0, 0], field=field).hits
        assert (hit.id, hit.distance) == ("+09223372036854775808", distance)
    db.collection(name).configure(metadata={"_qdrant": [1]})
    assert client.get_collection(name).points_count == 1


def test_ids_that_are_no_uuid_stay_usable(client, db, name):
    ids = sorted(["dune", uuid4().hex, str(uuid4()).upper()])
    db.create_collection(name, dim=1, fields={"title": {"type": "text"}}).upsert(ids, [[1], [2], [3]])
    assert client.get_collection(name).config.params.vectors == models.VectorParams(size=1, distance="Euclid")
    assert [hit.id for hit in client.query_points(name, ids[0]).points] == ids[1:]
    assert [point.id for point in client.scroll(name, offset=ids[1])[0]] == ids[1:]
    client.upsert(name, [models.PointStruct(id=id, vector=[7]) for id in ids])
    assert [point.vector for point in db.collection(name).get(ids)] == [[7]] * 3
    client.delete(name, ids)
    assert client.count(name).count == 0


def test_hamming_appears_as_manhattan(client, db, name):
    db.create_collection(name, dim=3, metric="hamming").upsert([1], [[1, 1, 0]])
    assert client.get_collection(name).config.params.vectors.distance == "Manhattan"
    client.upsert(name, [models.PointStruct(id=2, vector=[0, 0, 1])])
    diverse = models.NearestQuery(nearest=[1, 0, 0], mmr=models.Mmr())
    hits = client.query_points(name, diverse, with_vectors=True).points
    assert [(hit.id, hit.score, hit.vector) for hit in hits] == [(1, 1, [1, 1, 0]), (2, 2, [0, 0, 1])]


def test_a_projected_collection_takes_vectors_of_the_written_size(client, db, name):
    vectors = np.random.default_rng(0).normal(size=(3, 40))
    own = db.create_collection(name, dim=40, projection={"kind": "gaussian", "dim": 8})
    client.upsert(name, models.Batch(ids=[0, 1, 2], vectors=vectors.tolist()))
    assert client.get_collection(name).config.params.vectors.size == 40
    hits = client.query_points(name, 0, with_vectors=True).points
    assert [(h.id, h.score, len(h.vector)) for h in hits] == [
        (h.id, h.distance, 8) for h in own.search({"id": 0}).hits[1:]
    ]


def test_exact_asks_for_a_delta_of_zero(client, db, name):
    rng = np.random.default_rng(0)
    vectors, queries = rng.normal(size=(3000, 32)), rng.normal(size=(10, 32))
    own = db.create_collection(name, dim=32, eps=20, delta=0.9, seed=1, audit_share=0)
    own.upsert(range(3000), vectors)
    own.optimize()

    def found(exact):
        asked = [
            models.QueryRequest(query=q, params=models.SearchParams(exact=exact)) for q in queries.tolist()
        ]
        return [[hit.id for hit in answer.points] for answer in client.query_batch_points(name, asked)]

    truth = np.linalg.norm(vectors - queries[:, None], axis=2).argsort()[:, :10].tolist()
    assert found(exact=True) == truth != found(exact=False)


def test_the_clients_migration_brings_a_collection_over(twins):
    rng = np.random.default_rng(0)
    twins.local.create_collection(twins.name, **CONFIG)
    twins.local.upsert(twins.name, [random_point(rng, number) for number in range(30)])
    twins.local.migrate(twins.ours, [twins.name])
    assert len(twins.hold_the_same()) == 30


@pytest.mark.filterwarnings("ignore:Api key is used with an insecure")
def test_the_keys_and_the_metrics_are_those_of_the_server(keyed):
    name = f"qdrant-{uuid4().hex}"
    full, reading = (QdrantClient(keyed.qdrant_url, api_key=key) for key in (FULL_KEY, READ_KEY))
    full.create_collection(name, PLAIN)
    assert reading.count(name).count == 0
    with pytest.raises(UnexpectedResponse, match="403"):
        reading.delete_collection(name)
    assert full.delete_collection(name)
    with httpx.Client(base_url=keyed.qdrant_url) as plain:
        for headers in ({}, {"api-key": "wrong"}):
            refusal = plain.get("/collections", headers=headers)
            assert (refusal.status_code, "key" in refusal.json()["status"]["error"]) == (401, True)
        assert [plain.get(path).status_code for path in ("/", "/healthz", "/livez", "/readyz")] == [200] * 4
        assert plain.get("/v1/collections", headers={"api-key": FULL_KEY}).status_code == 404
    metrics = httpx.get(f"{keyed.url}/metrics", headers={"api-key": READ_KEY}).text
    assert '"/collections/{name}/points/count"' in metrics
