"""The services that are compared. Each is filled once, in a folder of its own, and then runs beside the others."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import numpy as np

import annservice
from benchmarks.comparison.results import LOOSE_DELTA
from benchmarks.datasets import Dataset, distances, score
from benchmarks.report import progress
from benchmarks.serving.load import Load, free_port, listening, wrk
from benchmarks.serving.workload import BUCKETS, RECALL, K, batches, encode, payload_of
from tests.servers import Server, running_server

# With the default δ, the promise and not the recall would set the pace.
CALIBRATED: dict[str, Any] = {"guarantee": "calibrated", "recall": RECALL, "delta": LOOSE_DELTA}
SEARCH = "/v1/collections/points/search"
_JSON = {"Content-Type": "application/json"}
_MOST_SCRIPTS = 128
"""pgbench takes no more, and each holds one query."""
_SCORED_UNDER_FILTERS = 100


@dataclass
class Contender:
    """`run` takes the connections and the seconds of one load."""

    name: str
    pid: int
    recall: float
    load_seconds: float
    run: Callable[[int, int], Load]
    url: str = ""


def _once(folder: Path, name: str, work: Callable[[], float]) -> float:
    """The figure that `work` gave, in this run or in an earlier one that left the folder."""
    if not (kept := folder / f"{name}.json").exists():
        progress(f"{folder.name}: {name}")
        kept.write_text(json.dumps(work()))
    return json.loads(kept.read_text())


def _filled(folder: Path, fill: Callable[[], object]) -> float:
    def seconds() -> float:
        started = time.perf_counter()
        fill()
        return time.perf_counter() - started

    return _once(folder, "filling", seconds)


def _least_ef(recall_at: Callable[[int], float]) -> int:
    too_small, ef = 32, 256
    while ef > 1.08 * too_small:
        middle = round((too_small * ef) ** 0.5)
        too_small, ef = (too_small, middle) if recall_at(middle) >= RECALL else (middle, ef)
    return ef


def _answers(url: str, bodies: Sequence[bytes]) -> list[Any]:
    with httpx.Client(headers=_JSON, timeout=60) as http:
        return [http.post(url, content=body).raise_for_status().json() for body in bodies]


def _recall(dataset: Dataset, ids: Sequence[Sequence[Any]]) -> float:
    return score(dataset, np.array(ids).astype(np.int64), K, 0.0)[0]


def _hit_ids(answers: Sequence[Any]) -> list[list[int]]:
    return [[hit["id"] for hit in answer["hits"]] for answer in answers]


@contextmanager
def filled_server(
    dataset: Dataset, folder: Path, *flags: str, **settings: Any
) -> Iterator[tuple[Server, float]]:
    """An annservice with the collection `points`, and the seconds that it took to store and index them."""
    with running_server(folder / "data", *flags) as server:

        def fill() -> None:
            with annservice.connect(server.url) as db:
                points = db.create_collection("points", dataset.train.shape[1], dataset.metric, **settings)
                for rows in batches(len(dataset.train)):
                    points.upsert(rows, dataset.train[rows], list(map(payload_of, rows)))
                points.optimize()

        yield server, _filled(folder, fill)


@contextmanager
def proven(dataset: Dataset, folder: Path, *flags: str) -> Iterator[list[Contender]]:
    with filled_server(dataset, folder, *flags) as (server, seconds):
        yield [_searching(" ".join(["proven", *flags]), dataset, server, seconds)]


@contextmanager
def calibrated(dataset: Dataset, folder: Path) -> Iterator[list[Contender]]:
    with filled_server(dataset, folder, "--qdrant-port", "0", **CALIBRATED) as (server, seconds):
        plain = _searching("calibrated", dataset, server, seconds)
        bodies, recall = _filtered(dataset, server.url + SEARCH)
        run = partial(wrk, server.url + SEARCH, bodies)
        filtered = replace(plain, name="calibrated, 10% filter", recall=recall, run=run)
        url = f"{server.qdrant_url}/collections/points/points/query"
        bodies = [encode(query=query, limit=K, with_payload=True) for query in dataset.test]
        ids = [[point["id"] for point in answer["result"]["points"]] for answer in _answers(url, bodies)]
        run = partial(wrk, url, bodies)
        yield [
            plain,
            filtered,
            replace(plain, name="calibrated, Qdrant's API", recall=_recall(dataset, ids), run=run),
        ]


def _searching(name: str, dataset: Dataset, server: Server, load_seconds: float) -> Contender:
    url, bodies = server.url + SEARCH, [encode(vector=query, k=K) for query in dataset.test]
    recall = _recall(dataset, _hit_ids(_answers(url, bodies)))
    return Contender(name, server.process.pid, recall, load_seconds, partial(wrk, url, bodies), server.url)


def _filtered(dataset: Dataset, url: str) -> tuple[list[bytes], float]:
    """Each query has a window of its own, which keeps a tenth of the points."""
    width = BUCKETS // 10
    lows = np.random.default_rng(0).integers(BUCKETS - width, size=len(dataset.test)).tolist()
    bodies = [
        encode(vector=query, k=K, filter={"bucket": {"$gte": low, "$lt": low + width}})
        for query, low in zip(dataset.test, lows, strict=True)
    ]
    found, buckets = (
        _hit_ids(_answers(url, bodies[:_SCORED_UNDER_FILTERS])),
        np.arange(len(dataset.train)) % BUCKETS,
    )
    shared = []
    for query, low, ids in zip(dataset.test, lows, found, strict=False):
        rows = np.flatnonzero((buckets >= low) & (buckets < low + width))
        nearest = rows[np.argsort(distances(dataset.metric, query, dataset.train[rows]))[:K]]
        shared.append(np.isin(ids, nearest).mean())
    return bodies, float(np.mean(shared))


@contextmanager
def bare(dataset: Dataset, folder: Path) -> Iterator[list[Contender]]:
    def fill() -> None:
        index = annservice.Index(dataset.train.shape[1], dataset.metric, **CALIBRATED)
        index.add(dataset.train)
        index.optimize()
        index.save(folder / "index")

    seconds, port = _filled(folder, fill), free_port()
    command = [sys.executable, "-m", "uvicorn", "benchmarks.serving.bare_server:app", "--lifespan", "off"]
    command += ["--host", "127.0.0.1", "--port", str(port), "--no-access-log", "--no-proxy-headers"]
    with listening(command, port, env=os.environ | {"INDEX": str(folder / "index")}) as pid:
        url, bodies = f"http://127.0.0.1:{port}/", [encode(vector=query, k=K) for query in dataset.test]
        recall = _recall(dataset, _hit_ids(_answers(url, bodies)))
        yield [Contender("bare server", pid, recall, seconds, partial(wrk, url, bodies), url)]


@contextmanager
def chroma(dataset: Dataset, folder: Path) -> Iterator[list[Contender]]:
    port = free_port()
    command = ["chroma", "run", "--path", folder / "data", "--host", "127.0.0.1", "--port", port]
    running = partial(listening, command, port, env=os.environ | {"ANONYMIZED_TELEMETRY": "False"})
    root = f"http://127.0.0.1:{port}/api/v2/tenants/default_tenant/databases/default_database/collections"
    included = ["documents", "metadatas", "distances"]
    bodies = [encode(query_embeddings=[query], n_results=K, include=included) for query in dataset.test]

    def points_url() -> str:
        return f"{root}/{httpx.get(f'{root}/points').raise_for_status().json()['id']}"

    def fill() -> None:
        space = {"l2": "l2", "cosine": "cosine", "dot": "ip"}[dataset.metric]
        _answers(root, [encode(name="points", configuration={"hnsw": {"space": space}})])
        url = f"{points_url()}/add"
        for rows in batches(len(dataset.train)):
            payloads = list(map(payload_of, rows))
            texts = [payload.pop("text") for payload in payloads]
            ids = list(map(str, rows))
            _answers(
                url, [encode(ids=ids, embeddings=dataset.train[rows], documents=texts, metadatas=payloads)]
            )

    @contextmanager
    def running_at(ef: int) -> Iterator[tuple[int, float]]:
        """Chroma reads `ef_search` when it loads the index."""
        with running():
            httpx.put(
                points_url(), json={"new_configuration": {"hnsw": {"ef_search": ef}}}
            ).raise_for_status()
        with running() as pid:
            yield pid, _recall(dataset, [a["ids"][0] for a in _answers(f"{points_url()}/query", bodies)])

    def recall_at(ef: int) -> float:
        with running_at(ef) as (_, recall):
            return recall

    with running():
        seconds = _filled(folder, fill)
    ef = int(_once(folder, "tuning", lambda: _least_ef(recall_at)))
    with running_at(ef) as (pid, recall):
        yield [
            Contender(f"Chroma, ef {ef}", pid, recall, seconds, partial(wrk, f"{points_url()}/query", bodies))
        ]


@contextmanager
def pgvector(dataset: Dataset, folder: Path) -> Iterator[list[Contender]]:
    """It speaks PostgreSQL's own protocol, so pgbench takes the place of wrk."""
    port, data = free_port(), folder / "data"
    server = {"user": "nobody", "cwd": "/"} if os.geteuid() == 0 else {}  # PostgreSQL refuses to run as root.
    address = ["-h", "127.0.0.1", "-p", str(port), "-U", "postgres"]
    operator, operators = {"l2": ("<->", "l2"), "cosine": ("<=>", "cosine"), "dot": ("<#>", "ip")}[
        dataset.metric
    ]
    queries = [
        f"SELECT id, embedding {operator} '{_text(query)}' AS distance, payload FROM points ORDER BY 2 LIMIT {K};"
        for query in dataset.test
    ]

    def sql(*lines: str) -> str:
        command = ["psql", *address, "-qAt", "-v", "ON_ERROR_STOP=1"]
        return subprocess.check_output(command, input="\n".join(lines), text=True)

    def fill() -> None:
        rows = (f"{row}\t{_text(x)}\t{json.dumps(payload_of(row))}" for row, x in enumerate(dataset.train))
        sql(
            "CREATE EXTENSION vector;",
            f"CREATE TABLE points (id int PRIMARY KEY, embedding vector({dataset.train.shape[1]}), payload jsonb);",
            *("COPY points FROM STDIN;", *rows, "\\."),
            f"CREATE INDEX ON points USING hnsw (embedding vector_{operators}_ops); ANALYZE;",
        )

    def recall_at(ef: int) -> float:
        ids = [line.partition("|")[0] for line in sql(f"SET hnsw.ef_search = {ef};", *queries).splitlines()]
        return _recall(dataset, np.reshape(ids, (-1, K)))

    def run(connections: int, seconds: int) -> Load:
        scripts = [part for number in range(_MOST_SCRIPTS) for part in ("-f", f"{number}.sql")]
        command = ["pgbench", *address, "-n", f"-c{connections}", f"-T{seconds}", "-l", *scripts, "postgres"]
        options = {"PGOPTIONS": f"-c hnsw.ef_search={ef}"}
        subprocess.run(command, cwd=folder, env=os.environ | options, check=True, capture_output=True)
        (log,) = folder.glob("pgbench_log.*")
        microseconds = np.loadtxt(log, usecols=2)
        log.unlink()
        return Load(len(microseconds), seconds, np.percentile(microseconds, 99) / 1000)

    if not data.exists():
        data.mkdir()
        if server:
            shutil.chown(data, "nobody")
        subprocess.run(["initdb", "-U", "postgres", data], check=True, capture_output=True, **server)
    for number in range(_MOST_SCRIPTS):
        (folder / f"{number}.sql").write_text(queries[number % len(queries)])
    settings = ["shared_buffers=1GB", "maintenance_work_mem=1GB", "unix_socket_directories="]
    command = ["postgres", "-D", data, *address[:4], *(f"--{setting}" for setting in settings)]
    with listening(command, port, **server) as pid:
        while subprocess.run(["pg_isready", *address, "-q"], check=False).returncode:
            time.sleep(0.1)
        seconds = _filled(folder, fill)
        ef = int(_once(folder, "tuning", lambda: _least_ef(recall_at)))
        yield [Contender(f"pgvector, ef {ef}", pid, recall_at(ef), seconds, run)]


def _text(vector: Any) -> str:
    return encode(v=vector)[5:-1].decode()
