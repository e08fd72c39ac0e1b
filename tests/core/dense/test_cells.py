"""The screens of cells: the law of a prefix, the promise that rests on it, and the work that they save."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import annservice
from annservice.core.dense import laws, partition
from annservice.core.dense.cells import build, codes
from annservice.core.dense.rotation import draw_rotation, padded_width
from annservice.core.dense.sign_codes import LANES, block_bytes, in_lanes
from tests.core.dense.test_widths import KERNELS, outcomes, too_many
from tests.core.support import INDEXES, METRICS, all_distances, built, judge, manifold, most_failures


def encoded(residuals, centre, bits):
    """The prefix blocks of rotated residuals about a rotated centre, and their greatest σ."""
    members, points = in_lanes(np.arange(len(residuals))), residuals + centre
    whole = np.empty((len(members), block_bytes(len(centre))), np.uint8)
    KERNELS.sign_blocks(points, np.tile(centre, (len(members), 1)), members, whole)
    blocks = np.empty((len(members), LANES * codes.prefix_bytes(bits)), np.uint8)
    return blocks, codes.write_prefixes(whole, points - centre, centre, blocks)


@pytest.mark.parametrize("dim", [64, 65, 128, 358, 784, 1025])
def test_prefixes_of_any_length_err_by_their_spread(dim):
    width = padded_width(dim)
    lengths = np.unique([32, 64, width // 96 * 32 or 32, width - 32])

    def errors_in_spreads(residuals, offsets, rng):
        rotation = draw_rotation(width, rng)
        residuals, offsets = KERNELS.rotate(residuals, rotation), KERNELS.rotate(offsets, rotation)
        sums = np.abs(residuals).cumsum(axis=1)[:, lengths - 1]
        errors = np.where(residuals > 0, offsets, -offsets).cumsum(axis=1)[:, lengths - 1]
        return errors / np.sqrt((lengths - sums**2) / (width - 1))

    pooled = []
    for shape, errors in outcomes(dim, errors_in_spreads):
        assert not too_many(
            (np.abs(errors) > laws.sign_spreads(0.01)).sum(axis=0).max(), len(errors), 0.02
        ), shape
        pooled.extend(errors)
    np.testing.assert_allclose(np.var(pooled, axis=0), 1, atol=5 * np.sqrt(2 / len(pooled)))
    for budget in (0.1, 0.01, 0.001):
        beyond = (np.array(pooled) < -laws.sign_spreads(budget)).sum(axis=0)
        assert not too_many(beyond.max(), len(pooled), budget)


@given(
    st.sampled_from([32, 64, 96]), st.integers(1, 70), st.floats(-8, 4), st.floats(-3, 4), st.integers(0, 99)
)
def test_stored_values_round_towards_passing(bits, rows, length, offset, seed):
    rng = np.random.default_rng(seed)
    centre = (rng.normal(size=96) * 10 ** (length + offset)).astype("f4")
    residuals = (rng.normal(size=(rows, 96)) * 10**length).astype("f4")
    residuals[0] = 0
    blocks, spread = encoded(residuals, centre, bits)
    residuals = ((residuals + centre) - centre).astype("f8")[1:]
    along, slopes, floors = (column[:rows] for column in codes.read_prefixes(blocks, centre))
    assert floors[0] == -np.inf
    sums, squares = np.abs(residuals[:, :bits]).sum(axis=1), (residuals**2).sum(axis=1)
    np.testing.assert_allclose(
        along[1:], np.where(residuals > 0, centre, -centre)[:, :bits].sum(1, "f8"), 1e-9
    )
    ratios = sums / 2 / squares / slopes[1:]
    assert ((ratios > 1 - 1e-6) & (ratios < 1 + codes.SLOPE_ROUNDING)).all()
    lost, noise = sums / 2 + along[1:] - floors[1:], 1e-6 * (np.abs(centre).sum() + sums)
    assert ((lost >= -noise) & (lost <= np.abs(floors[1:]) / 64 + noise)).all()
    assert spread == pytest.approx(np.sqrt((bits - sums**2 / squares).max(initial=0) / 95), 1e-5)


@pytest.mark.parametrize("kernels", INDEXES)
@pytest.mark.parametrize(
    ("dim", "bits", "apart"), [(70, 32, 0), (70, 64, 1000), (200, 64, 1000), (200, 32, 0)]
)
def test_a_neighbour_at_the_very_radius_passes_both_screens(kernels, dim, bits, apart, monkeypatch):
    monkeypatch.setattr(build, "best_prefix", lambda *_: bits)
    rng, count = np.random.default_rng(dim), 300 if kernels == "numpy" else 3000
    points = rng.normal(size=(3000, dim)) + apart * rng.normal(size=(5, dim))[rng.integers(5, size=3000)]
    steps = rng.normal(size=(count, dim))
    queries = points[:count] + 5 * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    index = built(points, kernels=kernels)
    missed = [(index.near(queries, 5.005, eps=0, delta=d, method="cells").ids < 0).sum() for d in (0.01, 0.2)]
    assert missed[0] <= most_failures(count, 0.01) and missed[1] <= most_failures(count, 0.2)
    # With no miss at all, this would not be a test of the screens' edges.
    assert missed[1] > 0


@pytest.mark.parametrize("kernels", ["numpy", "compiled"])
def test_far_clusters_are_screened_as_well_as_one_cloud(kernels):
    rng = np.random.default_rng(0)
    cloud = manifold(rng, 4010, 64)
    homes = 3000 * rng.normal(size=(4, 64))[np.arange(4010) % 4]
    verified = []
    for rows in cloud, cloud + homes:
        index = built(rows[10:], kernels=kernels)
        verified.append(sum(index.explain(query, method="cells")["verified"] for query in rows[:10]))
        assert not judge(index.search(rows[:10], method="cells"), all_distances(rows[:10], rows[10:], "l2"))[
            0
        ].any()
    assert verified[1] < 2 * verified[0]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "options", [{"delta": 0.5, "eps": 0.3}, {"k": 150}, {"delta": 0}, {"method": "tables"}]
)
def test_a_query_gets_the_same_answer_in_any_company(metric, options):
    rng = np.random.default_rng(1)
    rows = manifold(rng, 6037, 260, metric, latent=25)
    index = built(rows[37:5000], metric)
    index.add(rows[5000:5500])
    index.remove(rng.integers(5000, size=300))
    # Copies of stored points end early, or in the tables, while their neighbours in the batch go on.
    queries = rng.permutation(rows[:45])
    alone = [index.search(query, **options) for query in queries]
    for threads in (1, 2):
        together = index.search(queries, threads=threads, **options)
        assert np.array_equal(together.ids, [found.ids for found in alone])
        assert np.array_equal(together.distances, [found.distances for found in alone])


@pytest.mark.parametrize("share", [1, 0.1, 0.01])
def test_cells_of_several_runs_lose_no_row_in_company_or_under_a_filter(share, monkeypatch):
    monkeypatch.setattr(partition, "_cell_count", lambda *_: 3)
    monkeypatch.setattr(build.Cells, "near_cells", 1)
    rng = np.random.default_rng(3)
    points, queries = np.split(rng.normal(size=(7039, 40)), [7000])
    with annservice.connect(":memory:") as db:
        collection = db.create_collection("c", dim=40, ladder=False, seed=0, audit_share=0)
        collection.upsert(range(7000), points, [{"u": u} for u in rng.random(7000).tolist()])
        collection.optimize()
        options = {"eps": 0, "delta": 1e-6, "filter": {"u": {"$lt": share}} if share < 1 else None}
        screened, exact = (collection.search_batch(queries, method=m, **options) for m in ("cells", "exact"))
    assert [answer.hits for answer in screened] == [answer.hits for answer in exact]


def test_screens_that_rule_out_nothing_give_way_to_a_scan():
    rng = np.random.default_rng(2)
    points = rng.normal(size=(20_000, 64))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    # From the middle of a sphere, all its points are equally far.
    report = built(points).explain(np.zeros(64), eps=0, method="cells")
    assert report["verified"] == len(points) and report["screened"] < len(points) / 3
