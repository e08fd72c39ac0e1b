"""What text, sparse and multi fields keep on disk."""

import numpy as np
import pytest

import annservice
from annservice import Corrupt, TooLarge
from annservice.core.inverted.entries import hash_of
from annservice.core.segments.array_file import ArrayFile

FIELDS = {"text": {"type": "text"}, "sparse": {"type": "sparse"}, "multi": {"type": "multi", "dim": 2}}


def write(collection, id, word, number):
    fields = {"sparse": [{"indices": [number], "values": [1]}], "multi": [[[number, -number]]]}
    collection.upsert([id], None, [{"text": f"common {word}"}], fields=fields)


def test_the_bytes_of_a_field_include_the_values_in_its_tail():
    with annservice.connect(":memory:") as db:
        collection, count = db.create_collection("c", fields=FIELDS), 1000
        fields = {
            "sparse": [{"indices": np.arange(count), "values": np.ones(count)}],
            "multi": [np.ones((count, 2))],
        }
        collection.upsert([1], None, [{"text": " ".join(map(str, range(count)))}], fields=fields)
        for field in collection.info()["fields"].values():
            assert field["index"]["tail"] == 1 and 8 * count <= field["bytes"] <= 16 * count


@pytest.mark.parametrize("is_sealed", [False, True])
@pytest.mark.parametrize("is_deleted", [False, True])
def test_optimize_leaves_no_trace_of_a_removed_value(tmp_path, is_sealed, is_deleted):
    number = 0x7654321
    traces = [b"aardvark", *(a.tobytes() for a in (np.int64(hash_of("aardvark")), np.int64(number)))]
    traces.append(np.float32([number, -number]).tobytes())

    def left():
        stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
        return [trace for trace in traces if trace in stored]

    with annservice.connect(tmp_path) as db:
        collection = db.create_collection("c", fields=FIELDS)
        write(collection, 1, "aardvark", number)
        write(collection, 2, "badger", 5)
        if is_sealed:
            collection.optimize()
        assert left() == traces
        if is_deleted:
            collection.delete([1])
        else:
            collection.set_payload([1], {"text": "common"})
            collection.set_fields([1], {"sparse": [None], "multi": [[[1, 1]]]})
        collection.optimize()
        assert left() == []


def test_damaged_postings_are_refused_and_then_rebuilt(tmp_path):
    with annservice.connect(tmp_path) as db:
        collection = db.create_collection("c", fields={"text": {"type": "text"}})
        collection.upsert(range(50), None, [{"text": f"w{id % 7} w{id % 3}"} for id in range(50)])
        collection.optimize()
        answer = collection.search("w1 w5", field="text")
    (path,) = [path for path in tmp_path.rglob("*.segment") if "impacts" in ArrayFile(path).arrays]
    rows = ArrayFile(path).arrays["rows"].tobytes()
    path.write_bytes(path.read_bytes().replace(rows, b"\x7f" * len(rows)))
    with annservice.connect(tmp_path) as db:
        with pytest.raises(Corrupt, match="checksum of its rows"):
            db.collection("c").search("w1", field="text")
        assert db.check(repair=True)["ok"]
        assert db.collection("c").search("w1 w5", field="text") == answer


def test_one_answer_holds_a_bounded_number_of_values(monkeypatch):
    monkeypatch.setattr("annservice.store.limits.MAX_COORDINATES", 10)
    with annservice.connect(":memory:") as db:
        collection = db.create_collection("c", fields=FIELDS)
        collection.upsert([1, 2], None, fields={"multi": np.ones((2, 3, 2))})
        assert collection.get([1])[0].fields["multi"] == [[1, 1]] * 3
        with pytest.raises(TooLarge, match="12 numbers"):
            collection.get([1, 2])
