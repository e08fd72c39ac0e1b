"""Wrote the folder `format_1`, at commit 8e4f3a5. A later format gets a script and a folder of its own."""

import pickle
from pathlib import Path

import numpy as np

import annservice
import annservice.core

FOLDER = Path(__file__).with_name("format_1")

# The rotation of format 1 did not mix column i with column 512 + i, so these queries missed their points.
_LOW, _HIGH = np.eye(768)[:128], np.eye(768)[512:640]
PAIRS, PAIR_QUERIES, PAIR_RADIUS = _LOW + _HIGH, 0.5 * _LOW + 1.5 * _HIGH, 0.71

# Its calibration was fooled by points that are stored twice.
_ROWS = np.random.default_rng(0).normal(size=(1600, 24)).astype(np.float32)
TWICE, TWICE_QUERIES = np.tile(_ROWS[:1000], (2, 1)), _ROWS[1000:]


def write_small_collections(folder):
    with annservice.connect(":memory:") as db:
        small = {"seed": 0, "replicas": 1, "bits": 32}
        line = db.create_collection("Line", dim=2, **small)
        line.upsert(range(40), [[n, 0] for n in range(40)], [{"n": n} for n in range(40)])
        line.optimize()
        line.upsert(["tail"], [[10.5, 0]])
        line.delete([10])
        line.set_payload([9], {"n": -9})

        bits = db.create_collection("bits", dim=64, metric="hamming", **small)
        bits.upsert(range(40), np.tri(40, 64, -1))
        bits.optimize()

        wide = db.create_collection("wide", dim=100, projection={"kind": "countsketch", "dim": 8}, **small)
        wide.upsert(range(5), [{"indices": [n, n + 1], "values": [1, 2]} for n in range(5)])
        db.backup(str(folder))


def write_unsound_collections(folder):
    with annservice.connect(folder) as db:
        pairs = db.create_collection("pairs", dim=768, seed=0)
        pairs.upsert(range(128), PAIRS, [{"n": n} for n in range(128)])
        pairs.optimize()
        pairs.upsert(["tail"], np.ones((1, 768)))
        pairs.delete([127])

        twice = db.create_collection("twice", dim=24, guarantee="calibrated", seed=0, replicas=1, bits=32)
        twice.upsert(range(2000), TWICE)
        twice.optimize()
        twice.audit(np.tile(TWICE[0], (300, 1)), recalibrate=True, k=1)
    (folder / "annservice.lock").unlink(missing_ok=True)
    (folder / "annservice.scratch").rmdir()


def write_indexes(folder):
    folder.mkdir()
    for name, kind in ("compiled", annservice.Index), ("numpy", annservice.core.Index):
        pairs = kind(768, seed=0)
        pairs.add(PAIRS)
        pairs.optimize()
        pairs.add(np.ones((1, 768)))
        pairs.remove([127])
        (folder / f"pairs-{name}.pickle").write_bytes(pickle.dumps(pairs))
    pairs.save(folder / "pairs.index")

    twice = annservice.Index(24, guarantee="calibrated", graph=False, seed=0, replicas=1, bits=32)
    twice.add(TWICE)
    twice.optimize()
    twice.search(TWICE[0], k=1)
    twice.save(folder / "twice.index")


if __name__ == "__main__":
    write_small_collections(FOLDER)
    write_unsound_collections(FOLDER)
    write_indexes(FOLDER / "indexes")
