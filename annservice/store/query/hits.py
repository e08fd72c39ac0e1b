"""The hits of an answer. Every kind of search ranks serials first, and comes here once, with its final ones."""

import orjson

from annservice.core.arrays import Array
from annservice.core.options import SearchOptions
from annservice.model.records import Hit
from annservice.store.open_collection import OpenCollection
from annservice.store.query.fetching import values_of
from annservice.store.snapshot import Decode, Snapshot


def make_hits(
    collection: OpenCollection,
    snapshot: Snapshot,
    options: SearchOptions,
    serials: Array,
    distances: Array,
    has_scores: bool,
    decode: Decode = orjson.loads,
) -> list[Hit]:
    payloads, vectors, fields = values_of(
        collection, snapshot, serials, options.with_payload, options.with_vector, decode
    )
    hits = list(map(Hit, snapshot.ids.ids_of(serials), distances.tolist(), payloads, vectors))
    if has_scores:
        for hit in hits:
            hit.score = 0.0 - hit.distance
    if options.with_vector:
        for hit, values in zip(hits, fields, strict=True):
            hit.fields = values
    return hits
