"""The audit: its sequential test, and what it does about queries unlike the stored points."""

import numpy as np
import pytest
from scipy import stats

import annservice
from annservice.core.dense.audit import live
from annservice.core.dense.audit.monitor import Monitor, wilson_interval
from tests.core.support import all_distances, built, eventually, judge, most_failures

pytestmark = pytest.mark.usefixtures("no_tables_for_filters")


def alarmed(rng, rate, queries, lost_recall=0.1):
    monitor = Monitor(0.01, 0.99)
    return any(monitor.observe(1 - lost_recall * broken, broken) for broken in rng.random(queries) < rate)


def test_looking_after_every_query_raises_few_false_alarms():
    rng = np.random.default_rng(0)
    # Both the broken share and the recall sit at the very edge of the promise.
    assert sum(alarmed(rng, 0.01, 600, lost_recall=1) for _ in range(150)) <= most_failures(150, 0.01)


def test_three_times_delta_is_mostly_noticed_within_1000_queries():
    rng = np.random.default_rng(1)
    # Over 300 runs it was 0.95.
    assert sum(alarmed(rng, 0.03, 1000) for _ in range(60)) >= stats.binom.ppf(1e-4, 60, 0.9)


def test_a_long_good_record_does_not_hide_a_change_and_low_recall_counts_too():
    monitor = Monitor(0.01, 0.99)
    assert not any(monitor.observe(1.0, False) for _ in range(10_000))
    assert any(monitor.observe(0.95, False) for _ in range(1000))


def test_intervals_are_wilsons():
    expected = stats.binomtest(7, 400).proportion_ci(method="wilson")
    assert wilson_interval(7 / 400, 400) == pytest.approx(list(expected), rel=1e-4)


@pytest.fixture(scope="module")
def data():
    """Stored points and usual queries lie in tight clusters. Shifted queries fall between the clusters."""
    rng = np.random.default_rng(2)
    centres = rng.normal(size=(150, 24))
    rows = (centres[rng.integers(0, 150, 7500)] + 0.25 * rng.normal(size=(7500, 24))).astype(np.float32)
    return rows[:6000], rows[6000:], 0.7 * rng.normal(size=(4000, 24)).astype(np.float32)


def test_recalibrating_on_shifted_queries_mends_the_promise(data):
    points, shifted = data[0], 2.5 * data[2]
    index = built(points, guarantee="calibrated")
    report = index.audit(shifted[:1000], recalibrate=True)
    assert report.broken >= 0.03 and report.recalibrated
    found = index.search(shifted[1000:2000])
    assert found.promise.guarantee == "calibrated"
    assert judge(found, all_distances(shifted[1000:2000], points, "l2"))[0].sum() <= most_failures(1000, 0.01)


def test_the_live_audit_notices_a_shift_and_restores_the_promise(data, caplog, monkeypatch):
    monkeypatch.setattr(live, "_CPU_SHARE", 1.0)
    points, usual, shifted = data
    with annservice.connect(":memory:") as db:
        films = db.create_collection("films", 24, guarantee="calibrated", audit_share=1, seed=0)
        films.upsert(range(len(points)), points)
        films.optimize()

        def audited():
            return [seen for seen in films.info()["audit"]["promises"] if seen["guarantee"] == "calibrated"]

        def ask(queries):
            """In step with the audit, which would otherwise skip what it has no time for."""
            expected = len(queries) + sum(seen["queries"] for seen in audited())
            films.search_batch(queries)
            eventually(
                lambda: (
                    films.info()["audit"]["alarm"] or (audited()[:1] and audited()[0]["queries"] == expected)
                )
            )

        def broken(queries):
            answers = films.search_batch(queries)
            got = np.array([[hit.distance for hit in answer.hits] for answer in answers])
            return (got > 1.05 * np.sort(all_distances(queries, points, "l2"))[:, :10]).any(axis=1).sum()

        for queries in np.split(usual, 15):
            ask(queries)
        [seen] = audited()
        assert not films.info()["audit"]["alarm"] and not caplog.records
        assert (
            seen["recall_interval"][0] <= seen["recall"]
            and seen["broken"] <= seen["broken_interval"][1] < 0.03
        )

        shown_too_soon = []
        caplog.handler.addFilter(
            note := lambda _: shown_too_soon.append(films.info()["audit"]["alarm"]) or True
        )
        for queries in np.split(shifted[:1000], 20):
            ask(queries)
            if films.info()["audit"]["alarm"]:
                break
        caplog.handler.removeFilter(note)
        assert shown_too_soon == [False]
        assert films.info()["audit"]["alarm"] and "films" in caplog.text and "promise broken" in caplog.text
        assert films.search(shifted[0]).promise.guarantee == "proven"
        assert broken(shifted[1000:2000]) <= most_failures(1000, 0.01)

        eventually(lambda: films.search(shifted[0]).promise.guarantee == "calibrated")
        eventually(lambda: not films.info()["audit"]["alarm"])
        assert broken(shifted[2000:]) <= most_failures(2000, 0.01)
        assert films.info()["audit"]["alarms"] == 1


def test_proven_answers_are_audited_too_unless_the_share_is_zero(data):
    points, usual, _ = data
    with annservice.connect(":memory:") as db:
        watched, unwatched = (db.create_collection(f"c{share}", 24, audit_share=share) for share in (1, 0))
        for collection in (unwatched, watched):
            collection.upsert(range(500), points[:500])
            collection.search_batch(usual[:20])
        eventually(lambda: [seen["queries"] for seen in watched.info()["audit"]["promises"]] == [20])
        [seen] = watched.info()["audit"]["promises"]
        assert (seen["guarantee"], seen["recall"], seen["broken"]) == ("proven", 1, 0)
        assert unwatched.info()["audit"]["promises"] == []
