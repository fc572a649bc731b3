import pytest

pytest.importorskip("h5py")

from bench.measure.frontier import Point, fastest, pareto_front
from bench.measure.probing import probe
from bench.measure.race import finalists
from bench.measure.ratios import ratios
from bench.measure.timing import best_of


def curve(family, setting, size, *pairs):
    return [
        Point(family, setting, size, nprobe, recall, {"batched": qps, "single": qps / 2})
        for nprobe, (recall, qps) in enumerate(pairs, start=1)
    ]


def test_pareto_front_drops_points_beaten_on_both_counts():
    points = curve("a", "a", 1, (80, 900), (85, 400), (90, 500), (90, 300))
    assert pareto_front(points, "batched") == [points[0], points[2]]


def test_speed_is_interpolated_geometrically_and_never_extrapolated():
    points = curve("a", "a", 1, (80, 900), (90, 100))
    assert fastest(points, 85, "batched").qps == pytest.approx(300)
    assert fastest(points, 50, "batched").qps == 900
    assert fastest(points, 91, "batched") is None


def test_only_reranking_peers_may_use_far_more_bytes_than_ours():
    points = [
        *curve("TQ4s", "ours", 100, (90, 1200)),
        *curve("rabitqlib", "slow", 100, (90, 100)),
        *curve("SQfs", "fits", 129, (90, 300)),
        *curve("SQfs", "too large", 131, (90, 900)),
        *curve("ScaNN", "raw", 600, (90, 600)),
    ]
    found = {(r["against"], r["peer setting"], r["ratio"]) for r in ratios(points, "TQ4s", [90])}
    assert found == {("compressed", "fits", 4), ("re-ranking", "raw", 2)}


def test_no_ratio_is_claimed_where_no_peer_reaches_the_recall():
    points = curve("TQ4s", "ours", 100, (95, 10)) + curve("SQfs", "a", 70, (80, 900))
    assert [row["ratio"] for row in ratios(points, "TQ4s", [90])] == [None, None]


def test_a_slower_setting_reaches_the_final_only_if_it_is_smaller():
    fast = curve("a", "fast", 120, (85, 2000), (95, 1000))
    small = curve("a", "small", 100, (85, 200), (95, 100))
    slow = curve("a", "slow", 120, (85, 200), (95, 100))
    assert set(finalists(fast + small + slow, [90], "batched")) == {*fast, *small}


def test_probing_brackets_each_target_closely():
    found = probe(lambda nprobe: 100 - 180 / (nprobe + 1), 1000, [90, 94])
    assert {16, 20, 25, 32} <= set(found)  # The targets are met at 17 and 29.
    assert len(found) < 12


def test_probing_gives_up_on_a_recall_out_of_reach():
    assert max(probe(lambda nprobe: 80 - 40 / nprobe, 4000, [95])) < 100


def test_probing_stays_within_the_lists():
    assert probe(lambda nprobe: 50, 1, [90]) == {1: 50}
    assert max(probe(lambda nprobe: 10 * nprobe, 7, [90])) == 7


def test_trials_take_turns_and_keep_their_best():
    times = iter([5, 2, 3, 4])
    assert best_of({"a": lambda: next(times), "b": lambda: next(times)}, 2) == {"a": 3, "b": 2}


def test_noisy_heat_does_not_drop_the_points_around_a_target():
    points = curve("a", "a", 1, (60, 900), (89, 10), (91, 20), (99, 500))
    decisive = [point for point, decides in finalists(points, [90], "batched").items() if decides]
    assert decisive == points[1:3]
