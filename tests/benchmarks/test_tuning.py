import pytest

from benchmarks.comparison.tuning import least_knob


@pytest.mark.parametrize(("goal", "needed"), [(0.5, 10), (0.95, 20), (0.99, 100), (0.999, 1000)])
def test_the_least_knob_is_found_within_three_percent(goal, needed):
    assert needed <= least_knob(lambda knob: 1 - 0.9999 / knob, goal, 10, 4096) <= needed / 0.97


@pytest.mark.parametrize(
    "recall_at",
    [lambda knob: 1 - 100 / knob, lambda knob: 0.9, lambda knob: None],
    ids=["the knob runs out", "recall stops rising", "too slow"],
)
def test_a_goal_out_of_reach_has_no_knob(recall_at):
    assert least_knob(recall_at, 0.99, 100, 4096) is None
