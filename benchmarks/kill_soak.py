"""Kills a real server with SIGKILL again and again, and after each restart compares it with what it acknowledged.

Two clients create, write, compact and drop at random, while the server seals and merges by itself.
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
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

import annservice
from benchmarks.forking_server import ForkingServer
from benchmarks.report import print_table

IDS = 2000
# A kill comes after some requests and then some time, so that a slow machine gets as far as a fast one.
MOST_REQUESTS, LONGEST_DELAY = 10, 0.03
OPERATIONS = {"upsert": 10, "delete": 2, "set_payload": 2, "optimize": 3, "drop": 1}

State = dict[int, tuple[list[float], dict[str, int]]] | None
"""Each point's vector and payload, or None for a collection that does not exist."""


@dataclass
class Outcome:
    acknowledged: Counter[str] = field(default_factory=Counter)
    interrupted: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)


class Client:
    """Works on one collection, and knows the states that it may be in: before or after the last request."""

    def __init__(self, name: str, seed: int) -> None:
        self.name = name
        self.acknowledged: Counter[str] = Counter()
        self._random = random.Random(seed)
        self._before: State = None
        self._after: State = None

    def work_until_killed(self, db: annservice.Database, answered: threading.Semaphore) -> str:
        """Returns the operation that was under way."""
        operation = "create"
        try:
            while True:
                [chosen] = self._random.choices(list(OPERATIONS), list(OPERATIONS.values()))
                operation = "create" if self._before is None else chosen
                request, self._after = self._plan(db, operation)
                request()
                self._before = self._after
                self.acknowledged[operation] += 1
                answered.release()
        except annservice.Unavailable:
            return operation
        finally:
            answered.release(MOST_REQUESTS)

    def _plan(self, db: annservice.Database, operation: str) -> tuple[Callable[[], object], State]:
        if self._before is None:
            return lambda: db.create_collection(self.name, dim=3, seed=0), {}
        if operation == "drop":
            return lambda: db.drop_collection(self.name), None
        collection, points = db.collection(self.name), self._before
        ids, stamp = (
            self._random.sample(range(IDS), self._random.choice([1, 50, 700])),
            self._random.randrange(1 << 20),
        )
        if operation == "upsert":
            new = {id: ([id, stamp, id * stamp % 997], {"written": stamp}) for id in ids}
            return lambda: collection.upsert(ids, *zip(*new.values(), strict=True)), points | new
        if operation == "delete":
            return lambda: collection.delete(ids), {id: points[id] for id in points.keys() - ids}
        if operation == "set_payload":
            edited = {id: (points[id][0], points[id][1] | {"edited": stamp}) for id in points.keys() & ids}
            return lambda: collection.set_payload(ids, {"edited": stamp}), points | edited
        return collection.optimize, points

    def recovered(self, db: annservice.Database) -> bool:
        found: State = None
        if self.name in db.collections():
            hits = db.collection(self.name).search([0, 0, 0], k=IDS, with_vector=True).hits
            found = {hit.id: (hit.vector, hit.payload) for hit in hits}
        allowed = found in (self._before, self._after)
        self._before = self._after = found
        return allowed


def soak(folder: Path, kills: int, seed: int) -> Outcome:
    moments, outcome = random.Random(seed), Outcome()
    clients = [Client(name, moments.getrandbits(32)) for name in ("first", "second")]
    with closing(ForkingServer(folder / "data", folder / "log")) as server, ThreadPoolExecutor() as pool:
        for kill in range(kills + 1):
            with ExitStack() as outliving:
                with server.until_killed() as url:
                    db = outliving.enter_context(annservice.connect(url, retries=0))
                    if not (report := db.check())["ok"]:
                        outcome.faults.append(f"after kill {kill}: {report}")
                        break
                    lost = [client.name for client in clients if not client.recovered(db)]
                    outcome.faults += [
                        f"after kill {kill}: {name} lost a batch, or holds half of one" for name in lost
                    ]
                    if kill == kills:
                        break
                    answered = threading.Semaphore(0)
                    working = [pool.submit(client.work_until_killed, db, answered) for client in clients]
                    for _ in range(moments.randint(0, MOST_REQUESTS)):
                        answered.acquire()
                    time.sleep(moments.uniform(0, LONGEST_DELAY))
                outcome.interrupted.update(work.result() for work in working)
    outcome.acknowledged = sum((client.acknowledged for client in clients), Counter())
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcome = soak(Path(folder), arguments.kills, arguments.seed)
    print_table(
        ["Operation", "Acknowledged", "Under way at a kill"],
        [
            [name, str(outcome.acknowledged[name]), str(outcome.interrupted[name])]
            for name in ["create", *OPERATIONS]
        ],
    )
    print(f"{arguments.kills} kills, {len(outcome.faults)} faults (target: 0)", *outcome.faults, sep="\n")
    sys.exit(bool(outcome.faults))


if __name__ == "__main__":
    main()
