"""The folder is the single-machine one, and its coordinator leaves the vectors to the workers."""

import shutil

import numpy as np
import psutil
import pytest

import annservice
from annservice import Corrupt
from annservice.core.segments.array_file import ArrayFile
from tests.cluster.support import exact_ids, imported, nearest, opened, placement_of
from tests.core.support import eventually, manifold


def segment_files(folder):
    return sorted(folder.glob("collections/*/*.segment"))


def test_a_collection_moves_both_ways_and_is_spread_over_the_workers(dask, tmp_path):
    points = manifold(np.random.default_rng(0), 8400, 8)
    with annservice.connect(tmp_path) as db:
        assert imported(db, "c", points).info()["index"]["segments"] == 1
        db.collection("c").delete(list(range(8300, 8400)))
    truth = nearest(points[-150:], points[:8300])
    with opened(tmp_path, dask) as db:
        collection = db.collection("c")
        assert exact_ids(collection, points[-150:]) == truth
        eventually(lambda: len({worker for some in placement_of(collection) for worker in some}) == 2)
        assert exact_ids(collection, points[-150:]) == truth and db.check()["ok"]
    assert len(segment_files(tmp_path)) == 2 and not list((tmp_path / "annservice.scratch").iterdir())
    with annservice.connect(tmp_path) as db:
        assert exact_ids(db.collection("c"), points[-150:]) == truth and db.check()["ok"]


def test_a_calibration_is_used_only_the_way_it_was_measured(dask, tmp_path, few_queries):
    points = manifold(np.random.default_rng(1), 2500, 8)

    def first_guarantee(db):
        """Of a request that no background work calibrates unasked."""
        guarantee = db.collection("c").search(points[0], guarantee="calibrated").promise.guarantee
        eventually(lambda: db.collection("c").info()["index"]["calibrations"])
        return guarantee

    with annservice.connect(tmp_path) as db:
        imported(db, "c", points)
        first_guarantee(db)
    for open_it in (lambda: opened(tmp_path, dask), lambda: annservice.connect(tmp_path)):
        for expected in ("proven", "calibrated"):
            with open_it() as db:
                assert first_guarantee(db) == expected


@pytest.mark.skipif(not psutil.LINUX, reason="It reads the resident pages of each mapping.")
def test_the_coordinator_reads_no_vectors(dask, tmp_path):
    points = np.random.default_rng(2).normal(size=(4000, 1024)).astype(np.float32)
    with opened(tmp_path, dask) as db:
        imported(db, "c", points)
    with opened(tmp_path, dask) as db:
        assert len(db.collection("c").search(points[0], 4000, with_vector=True, delta=0).hits) == 4000
        assert db.check()["ok"]
        (path,) = segment_files(tmp_path)
        resident = [
            sum(mapped.rss for mapped in psutil.Process(pid).memory_maps() if mapped.path == str(path))
            for pid in (None, *(worker.pid for worker in dask.workers))
        ]
    assert resident[0] < points.nbytes / 4 and max(resident[1:]) >= points.nbytes


def test_a_replaced_segment_lasts_as_long_as_its_readers(db, tmp_path):
    points = manifold(np.random.default_rng(3), 500, 8)
    collection = imported(db, "c", points)
    (old,), export = segment_files(tmp_path), collection.export_batches()
    collection.delete([0])
    collection.optimize()
    assert len(segment_files(tmp_path)) == 2
    assert (np.concatenate([batch.vectors for batch in export]) == points).all()
    del export
    eventually(lambda: not old.exists(), 20)
    db.drop_collection("c")
    eventually(lambda: not any(link.loaded for link in db.cluster.membership.links.values()))


def test_workers_find_damage_and_it_can_be_repaired(dask, tmp_path):
    points = manifold(np.random.default_rng(4), 500, 8)
    with opened(tmp_path, dask) as db:
        imported(db, "c", points)
    (path,) = segment_files(tmp_path)
    with path.open("r+b") as file:
        file.seek(ArrayFile(path)._entries["ladder_codes"]["offset"])
        file.write(b"damage")
    with opened(tmp_path, dask) as db:
        for use in (lambda: db.collection("c").search(points[0]), lambda: db.collection("c").info()):
            with pytest.raises(Corrupt, match="ladder_codes"):
                use()
        assert db.check_ready() and not db.check()["ok"]
        assert db.check(repair=True)["ok"]
        assert exact_ids(db.collection("c"), points[:5]) == nearest(points[:5], points)


def test_a_worker_that_does_not_see_the_folder_is_named(dask, tmp_path):
    with opened(tmp_path, dask) as db:
        collection = db.create_collection("c", dim=2)
        shutil.rmtree(db.scratch_folder())
        dask.add_worker()

        def problems():
            return [worker["problem"] or "" for worker in collection.info()["cluster"]["workers"]]

        eventually(lambda: any(f"does not see the data folder at {tmp_path}" in text for text in problems()))
        assert db.status()["workers"] == 2
