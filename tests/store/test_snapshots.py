"""A read by id sees one moment, though the catalog has moved on. So it takes no lock, and delays no write."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import annservice
from annservice.store.disk import points
from annservice.store.query import fetching

IDS = [*range(0, 200, 2), "b", "d"]
ASKED = ["d", 4, "2", 3, 6, "c", 4, 8]
READS = {
    "get": lambda docs: docs.get(ASKED),
    "count of ids": lambda docs: docs.count({"$id": ASKED, "old": True}),
    "search from a point": lambda docs: len(docs.search({"id": 2}).hits),
    "scroll": lambda docs: docs.scroll(limit=200),
    "short scroll": lambda docs: docs.scroll(limit=3),
    "second page": lambda docs: docs.scroll(limit=3, cursor=fetching.cursor_after(2)),
    "filtered scroll": lambda docs: docs.scroll({"old": True, "n": {"$ne": 2}}, limit=4),
    "ordered scroll": lambda docs: docs.scroll(order_by="old", limit=4),
}


@pytest.fixture
def docs(tmp_path):
    with annservice.connect(tmp_path) as db:
        docs = db.create_collection("docs", dim=1)
        docs.upsert(IDS, [[n] for n in range(len(IDS))], [{"n": n, "old": True} for n in range(len(IDS))])
        yield docs


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_writes_that_come_during_a_read_are_not_in_its_answer(docs, read, monkeypatch):
    monkeypatch.setattr(fetching, "_SORTED_MATCHES", 0)
    expected, written = read(docs), []

    def write():
        docs.upsert([1, 3, "4", "c"], [[1]] * 4, [{"old": True}] * 4)
        docs.set_payload([6], {"old": False})
        docs.delete([2, "d", 3])

    def after_writes(look_up):
        def delayed(*arguments):
            if not written:
                written.append(True)
                pool.submit(write).result(timeout=30)
            return look_up(*arguments)

        return delayed

    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(points, "find", after_writes(points.find))
        monkeypatch.setattr(points, "page", after_writes(points.page))
        assert read(docs) == expected
    assert written and docs.get([2]) == [None]


def test_reads_do_not_wait_for_a_write_and_see_none_of_it(docs, monkeypatch):
    expected, insert, seen = [read(docs) for read in READS.values()], points.insert, []

    def insert_and_read(*arguments):
        insert(*arguments)
        reader = threading.Thread(target=lambda: seen.extend(read(docs) for read in READS.values()))
        reader.start()
        reader.join(timeout=30)
        assert not reader.is_alive()

    monkeypatch.setattr(points, "insert", insert_and_read)
    docs.upsert([3, 4], [[0], [0]])
    assert seen == expected
