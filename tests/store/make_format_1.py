"""Wrote the folder `format_1`. A later format gets a script and a folder of its own, and these stay."""

from pathlib import Path

import numpy as np

import annservice

if __name__ == "__main__":
    folder = Path(__file__).with_name("format_1")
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
