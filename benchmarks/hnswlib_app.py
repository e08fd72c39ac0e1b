"""The baseline of `rest_speed`: hnswlib behind a minimal FastAPI app. It stores nothing on disk."""

import hnswlib
import numpy as np
from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()
indexes: list[hnswlib.Index] = []


class Points(BaseModel):
    ids: list[int]
    vectors: list[list[float]]


class Query(BaseModel):
    vector: list[float]
    k: int


class Hits(BaseModel):
    ids: list[int]
    distances: list[float]


@app.post("/create")
def create(space: str, dim: int, capacity: int) -> None:
    indexes.append(hnswlib.Index(space, dim))
    indexes[0].init_index(capacity, M=16, ef_construction=200)


@app.post("/ef")
def set_ef(ef: int) -> None:
    indexes[0].set_ef(ef)


@app.post("/points")
def add(points: Points) -> None:
    indexes[0].add_items(np.array(points.vectors, np.float32), points.ids)


@app.post("/search/threaded")
def search_on_a_thread(query: Query) -> Hits:
    ids, distances = indexes[0].knn_query(np.array(query.vector, np.float32), query.k, num_threads=1)
    return Hits(ids=ids[0].tolist(), distances=distances[0].tolist())


@app.post("/search/inline")
async def search_on_the_event_loop(query: Query) -> Hits:
    return search_on_a_thread(query)
