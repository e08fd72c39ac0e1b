const assert = require("node:assert/strict");
const { QdrantClient } = require("@qdrant/js-client-rest");

const ids = (points) => points.map((point) => point.id);
const point = (id, dense, index, year) => ({
  id,
  vector: { dense, words: { indices: [index], values: [1] } },
  payload: { year },
});

async function main(url) {
  const client = new QdrantClient({ url });
  await client.createCollection("js", {
    vectors: { dense: { size: 2, distance: "Cosine" } },
    sparse_vectors: { words: {} },
  });
  await assert.rejects(client.createCollection("js", {}), { status: 409 });
  await client.createPayloadIndex("js", { field_name: "year", field_schema: "integer" });
  await client.upsert("js", {
    points: [point(1, [1, 0], 7, 2019), point(2, [1, 1], 8, 2023), point(3, [0, 1], 9, 2024)],
  });
  assert.equal((await client.getCollection("js")).points_count, 3);

  const nearest = { query: [1, 0], using: "dense" };
  const filter = { must: [{ key: "year", range: { gte: 2022 } }] };
  assert.deepEqual(ids((await client.query("js", { ...nearest, filter })).points), [2, 3]);
  assert.deepEqual(ids(await client.search("js", { vector: { name: "dense", vector: [1, 0] }, filter })), [2, 3]);
  assert.deepEqual(ids(await client.recommend("js", { positive: [3], using: "dense" })), [2, 1]);

  const prefetch = [nearest, { query: { indices: [9], values: [1] }, using: "words" }];
  assert.deepEqual(ids((await client.query("js", { prefetch, query: { fusion: "rrf" } })).points), [3, 1, 2]);

  await client.setPayload("js", { points: [1], payload: { seen: true } });
  await client.delete("js", { filter });
  assert.deepEqual((await client.scroll("js")).points, [{ id: 1, payload: { year: 2019, seen: true } }]);
  assert.equal(await client.deleteCollection("js"), true);
}

main(process.argv[2]);
