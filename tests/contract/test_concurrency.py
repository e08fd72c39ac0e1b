"""Readers beside writers see whole batches only, payloads included."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import annservice

POINTS = 200


def write_round(collection, round):
    """Moves every point to x = round, and then stamps every payload."""
    vectors = np.column_stack([np.full(POINTS, round), np.arange(POINTS)])
    collection.upsert(range(POINTS), vectors, [{"round": round, "stamped": False}] * POINTS)
    collection.set_payload(range(POINTS), {"stamped": True})


def assert_one_moment(points):
    assert len({point.id for point in points}) == len(points) == POINTS
    [(x, round, _)] = {
        (point.vector[0], point.payload["round"], point.payload["stamped"]) for point in points
    }
    assert x == round


def beside_writes(collection, *readers):
    write_round(collection, 0)
    done = threading.Event()

    def keep_reading(read):
        read()
        while not done.wait(0.001):
            read()

    with ThreadPoolExecutor() as pool:
        reading = [pool.submit(keep_reading, read) for read in readers]
        try:
            for round in range(1, 25):
                write_round(collection, round)
                if round % 8 == 0:
                    collection.optimize()
        finally:
            done.set()
        for reader in reading:
            reader.result()


def test_reads_during_writes_never_fail_or_see_half_a_batch(plane):
    def filtered():
        if hits := plane.search([0, 0], k=500, with_vector=True, filter={"stamped": True}).hits:
            assert_one_moment(hits)
            assert hits[0].payload["stamped"]

    beside_writes(
        plane,
        lambda: assert_one_moment(plane.search([0, 0], k=500, with_vector=True).hits),
        lambda: assert_one_moment(plane.get(range(POINTS))),
        lambda: assert_one_moment(plane.scroll(limit=500).points),
        filtered,
    )


def test_a_backup_during_writes_holds_one_moment(db, plane, tmp_path):
    def back_up():
        destination = tmp_path / str(len(list(tmp_path.iterdir())))
        db.backup(str(destination))
        with annservice.connect(destination) as copy:
            assert_one_moment(copy.collection("plane").scroll(limit=500).points)

    beside_writes(plane, back_up)


def test_concurrent_writers_lose_nothing(plane):
    def write(writer):
        for step in range(10):
            plane.upsert([f"{writer}-{step}", "shared"], np.full((2, 2), writer), [None, {"writer": writer}])

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write, range(6)))
    hits = plane.search([0, 0], k=100, with_vector=True).hits
    assert len(hits) == plane.count() == 61
    [shared] = [hit for hit in hits if hit.id == "shared"]
    assert shared.vector[0] == shared.payload["writer"]
