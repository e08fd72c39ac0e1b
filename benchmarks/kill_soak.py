"""Kills a real server with SIGKILL again and again, and after each restart compares it with what it acknowledged.

Two clients create, write, compact and drop at random, while the server seals and merges by itself. One has a
collection of vectors alone. The other has fields of all four types, and adds and drops one more. With several
workers, each kill hits the writer, a reader or their parent.
"""

import argparse
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import httpx

import annservice
from annservice import Point
from benchmarks.forking_server import ForkingServer
from benchmarks.report import print_table

IDS = 2000
# The ids of a new collection. The large ones fill tails, and the small ones keep most kills cheap.
SIZES = {IDS: 1, 100: 5}
# A kill comes after some requests and then some time, so that a slow machine gets as far as a fast one.
MOST_REQUESTS, LONGEST_DELAY = 10, 0.03
OPERATIONS = {"upsert": 10, "delete": 2, "set_payload": 2, "optimize": 3, "drop": 1}
ON_FIELDS = {"set_fields": 4, "add_or_drop_field": 4}
FIELDS: dict[str, dict[str, Any]] = {
    "image": {"type": "dense", "dim": 2},
    "splade": {"type": "sparse"},
    "tokens": {"type": "multi", "dim": 2},
    "text": {"type": "text"},
}
QUERIES = {
    "vector": [0, 0, 0],
    "image": [0, 0],
    "splade": {"indices": [0], "values": [1]},
    "tokens": [[1, 0]],
}
WORDS = "gate", "fence", "door"
VICTIMS = "writer", "reader", "parent"


class State(NamedTuple):
    """That of a collection that exists."""

    points: dict[int, Point]
    has_extra_field: bool = False


@dataclass
class Outcome:
    acknowledged: Counter[str] = field(default_factory=Counter)
    interrupted: Counter[str] = field(default_factory=Counter)
    victims: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)


class Client:
    """Works on one collection, and knows the states that it may be in: before or after the last request."""

    def __init__(self, name: str, seed: int, has_fields: bool) -> None:
        self.name, self._has_fields = name, has_fields
        self._operations = OPERATIONS | ON_FIELDS if has_fields else OPERATIONS
        self.acknowledged: Counter[str] = Counter()
        self._random = random.Random(seed)
        self._ids = IDS
        self._before: State | None = None
        self._after: State | None = None

    def work_until_killed(
        self, db: annservice.Database, answered: threading.Semaphore, killed: threading.Event
    ) -> str | None:
        """Returns the operation that the kill cut short, if any."""
        operation = "create"
        try:
            while not killed.is_set():
                [chosen] = self._random.choices(list(self._operations), list(self._operations.values()))
                operation = "create" if self._before is None else chosen
                request, self._after = self._plan(db, operation)
                request()
                self._before = self._after
                self.acknowledged[operation] += 1
                answered.release()
        except annservice.Unavailable:
            return operation
        except annservice.NotFound as error:
            if "no job" not in str(error):  # A new writer does not know the jobs of the old one.
                raise
            return operation
        finally:
            answered.release(MOST_REQUESTS)
        return None

    def _plan(self, db: annservice.Database, operation: str) -> tuple[Callable[[], object], State | None]:
        if self._before is None:
            [self._ids] = self._random.choices(list(SIZES), list(SIZES.values()))
            return lambda: db.create_collection(
                self.name, dim=3, fields=FIELDS if self._has_fields else None, seed=0
            ), State({})
        if operation == "drop":
            return lambda: db.drop_collection(self.name), None
        collection, (points, has_extra) = db.collection(self.name), self._before
        ids, stamp = (
            self._random.sample(
                range(self._ids), self._random.choice([1, self._ids // 40, self._ids * 7 // 20])
            ),
            self._random.randrange(1 << 20),
        )
        new = {id: self._point(id, stamp) for id in ids}
        vectors, payloads = [p.vector for p in new.values()], [p.payload for p in new.values()]
        columns = {
            name: [(p.fields or {}).get(name) for p in new.values()] for name in QUERIES.keys() - {"vector"}
        }
        stored, edit = points.keys() & ids, {"edited": stamp, "text": WORDS[stamp % 3]}
        request: Callable[[], object] = collection.optimize
        if operation == "upsert":
            request = partial(
                collection.upsert, ids, vectors, payloads, fields=columns if self._has_fields else None
            )
            points = points | new
        elif operation == "delete":
            request, points = partial(collection.delete, ids), {id: points[id] for id in points.keys() - ids}
        elif operation == "set_payload":
            request = partial(collection.set_payload, ids, edit)
            points = points | {
                id: replace(points[id], payload={**(points[id].payload or {}), **edit}) for id in stored
            }
        elif operation == "set_fields":
            request = partial(collection.set_fields, ids, {"vector": vectors, **columns})
            points = points | {id: replace(new[id], payload=points[id].payload) for id in stored}
        elif operation == "add_or_drop_field":
            add = partial(collection.add_field, "extra", {"type": "text", "source": "text"})
            request, has_extra = partial(collection.drop_field, "extra") if has_extra else add, not has_extra
        return request, State(points, has_extra)

    def _point(self, id: int, stamp: int) -> Point:
        """With further fields, the bits of a number say which ones it has."""
        mixed = (id + 1) * stamp % 997
        vector, payload = [float(id), stamp, mixed], {"written": stamp, "text": WORDS[mixed % 3]}
        if not self._has_fields:
            return Point(id, vector, payload)
        values = {
            "image": [id, stamp],
            "splade": {"indices": [0, 1 + id], "values": [1, stamp]},
            "tokens": [[1, stamp]],
        }
        kept = {name: value for bit, (name, value) in enumerate(values.items()) if mixed >> bit & 1}
        return Point(id, vector if mixed & 24 else None, payload, kept)

    def recovered(self, db: annservice.Database) -> bool:
        found = None
        if self.name in db.collections():
            collection = db.collection(self.name)
            fields, points = collection.info()["fields"], collection.scroll(limit=IDS).points
            found = State({int(point.id): point for point in points}, "extra" in fields)
            if not all(_finds_all(collection, name, points) for name in ["vector", *fields]):
                return False
        allowed = found in (self._before, self._after)
        self._before = self._after = found
        return allowed


def _finds_all(collection: annservice.Collection, name: str, points: list[Point]) -> bool:
    """Whether a field's index has just the points that it should."""

    def hits(query: object) -> list[int | str]:
        return sorted(hit.id for hit in collection.search(query, k=IDS, field=name, with_payload=False).hits)

    if name in QUERIES:
        return hits(QUERIES[name]) == [
            p.id for p in points if {"vector": p.vector, **(p.fields or {})}.get(name)
        ]
    return all(hits(word) == [p.id for p in points if (p.payload or {})["text"] == word] for word in WORDS)


def _wait_for_writes(url: str) -> None:
    """The writer goes on with a write whose reader was killed."""
    with httpx.Client(verify=False, trust_env=False, timeout=60) as http:
        while 'annservice_queue_depth{queue="write"} 0.0' not in http.get(f"{url}/metrics").text:
            time.sleep(0.005)


def soak(folder: Path, kills: int, seed: int, workers: int = 1) -> Outcome:
    moments, outcome = random.Random(seed), Outcome()
    victim, due = "", list[str]()
    clients = [Client(name, moments.getrandbits(32), name == "fields") for name in ("vectors", "fields")]
    server = ForkingServer(folder / "data", folder / "log", workers)
    with ThreadPoolExecutor() as pool, closing(server):
        for kill in range(kills + 1):
            url = server.ready_url()
            if victim == "reader":
                _wait_for_writes(url)
            with annservice.connect(url, retries=0) as db:
                if not (report := db.check())["ok"]:
                    outcome.faults.append(f"after kill {kill}: {report}")
                    break
                lost = [client.name for client in clients if not client.recovered(db)]
                outcome.faults += [
                    f"after kill {kill}: {name} lost a batch, or holds half of one" for name in lost
                ]
                if kill == kills:
                    break
                answered, killed = threading.Semaphore(0), threading.Event()
                working = [pool.submit(client.work_until_killed, db, answered, killed) for client in clients]
                for _ in range(moments.randint(0, MOST_REQUESTS)):
                    answered.acquire()
                time.sleep(moments.uniform(0, LONGEST_DELAY))
                due = due or (moments.sample(VICTIMS, len(VICTIMS)) if workers > 1 else ["parent"])
                server.kill(victim := due.pop())
                killed.set()
                outcome.victims[victim] += 1
                outcome.interrupted.update(filter(None, (work.result() for work in working)))
    outcome.acknowledged = sum((client.acknowledged for client in clients), Counter())
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcome = soak(Path(folder), arguments.kills, arguments.seed, arguments.workers)
    print_table(
        ["Operation", "Acknowledged", "Under way at a kill"],
        [
            [name, str(outcome.acknowledged[name]), str(outcome.interrupted[name])]
            for name in ["create", *OPERATIONS, *ON_FIELDS]
        ],
    )
    print("Killed:", ", ".join(f"{victim} {times}" for victim, times in outcome.victims.items()))
    print(f"{arguments.kills} kills, {len(outcome.faults)} faults (target: 0)", *outcome.faults, sep="\n")
    sys.exit(bool(outcome.faults))


if __name__ == "__main__":
    main()
