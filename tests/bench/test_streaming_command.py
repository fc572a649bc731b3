"""The streaming benchmark's streams, its interpolation, and one run on a tiny set."""

import json

import faiss
import numpy as np
import pytest

pytest.importorskip("h5py")
pytest.importorskip("matplotlib")

from bench.datasets import hdf5
from bench.streaming import checkpoints, command, comparison, curves, indexes, timeline
from bench.streaming.curves import Point
from bench.streaming.scenarios import NAMES, Scenarios

SCALE, QUERIES = 0.007, 30


@pytest.fixture
def scenarios(tmp_path, monkeypatch):
    monkeypatch.setenv("FAISS_TQ_DATA", str(tmp_path))
    rng = np.random.default_rng(0)
    for name, d in (("a", 16), ("b", 24)):
        vectors = rng.normal(size=(7100, 6)) @ rng.normal(size=(6, d))
        hdf5.write(tmp_path / name, vectors[:7000], vectors[7000:], "angular")
    a, b = str(tmp_path / "a"), str(tmp_path / "b")
    return Scenarios(SCALE, QUERIES, a, a, b)


def test_recall_is_interpolated_in_the_logarithm_of_the_codes():
    points = [Point(1, 100, 40), Point(2, 400, 80)]
    assert [curves.recall_at(points, codes) for codes in (50, 100, 200, 400)] == [20, 40, 60, 80]
    assert curves.blend_for(points, 50) == {1: 0.75, 2: 0.25}
    with pytest.raises(ValueError, match="stops at 400"):
        curves.recall_at(points, 401)


def test_a_grown_index_is_swept_from_a_single_list(scenarios):
    stream = scenarios.growth_from_small()
    index, queries = indexes.adaptive(stream, "TQ4s"), stream.queries["new"]
    indexes.feed(index, stream, range(stream.initial, len(stream.vectors)), 500)
    truth = stream.neighbors(len(stream.vectors), queries)
    points = curves.sweep(index, queries, truth, index.ntotal)
    assert 3 * points[0].codes < curves.at_nprobe_1(index, queries, truth)[0]
    assert points[-1].codes == index.ntotal


def test_drift_turns_the_space_through_a_right_angle(scenarios):
    stream = scenarios.drift()
    np.testing.assert_allclose(np.linalg.norm(stream.vectors, axis=1), 1, atol=1e-5)
    np.testing.assert_allclose((stream.queries["new"] * stream.queries["old"]).sum(1), 0, atol=1e-5)


def test_the_window_turns_over_five_times_and_leaves_the_newest(scenarios):
    stream = scenarios.window()
    total, queries = len(stream.vectors), stream.queries["new"]
    assert total == 6 * stream.window
    assert faiss.knn(queries, stream.vectors, 1)[0].min() > 1e-4
    index = indexes.frozen(stream, "Flat")
    for stage in stream.stages(70):
        indexes.feed(index, stream, stage, 70)
    truth = stream.neighbors(total, queries)
    assert truth.min() >= total - stream.window
    assert curves.sweep(index, queries, truth, total)[-1].recall == 100
    assert index.ntotal == stream.window


def test_a_bulk_update_gives_the_old_ids_to_the_new_vectors(scenarios):
    stream = scenarios.bulk_update()
    index, (stage,) = indexes.frozen(stream, "Flat"), stream.stages(10)
    indexes.feed(index, stream, stage, 10)
    np.testing.assert_array_equal(index.reconstruct(3), stream.vectors[stream.initial + 3])
    queries = stream.queries["new"]
    truth = stream.neighbors(stage.stop, queries)
    assert curves.sweep(index, queries, truth, stage.stop)[-1].recall == 100
    assert index.ntotal == stream.initial


@pytest.mark.parametrize("name", ["early-groups", "chunks"])
def test_old_queries_find_the_first_groups_and_new_ones_the_last(scenarios, name):
    stream = scenarios.stream(name)
    total = len(stream.vectors)
    assert stream.neighbors(total, stream.queries["old"]).max() < 0.3 * total
    assert stream.neighbors(total, stream.queries["new"]).min() > 0.7 * total


def test_a_stream_longer_than_its_set_is_refused(scenarios):
    with pytest.raises(ValueError, match="lower --scale"):
        Scenarios(images=scenarios.images).rotation()


@pytest.fixture
def run(scenarios, tmp_path):
    def run(part, *arguments):
        """Return the tables that one part saves."""
        sets = ["--images", scenarios.images, "--text", scenarios.text]
        sets += ["--old-encoder", scenarios.old_encoder]
        sizes = ["--scale", str(SCALE), "--queries", str(QUERIES), "--batches", "100"]
        rest = ["--repeats", "1", "--output", str(tmp_path), "--parts", part, *arguments]
        command.main([*sets, *sizes, *rest])
        assert (tmp_path / f"streaming-{part}.md").read_text("utf-8").startswith("### ")
        return json.loads((tmp_path / f"streaming-{part}.json").read_text())["tables"].values()

    return run


@pytest.mark.parametrize(("code", "names"), [("TQ4s", NAMES), ("TQ8_spill2", ("swap", "chunks"))])
def test_compare_judges_every_stream_by_every_target(run, code, names):
    searches, states, verdicts = run("compare", "--ours", code, "--scenarios", *names)
    assert [row["scenario"] for row in states] == list(names)
    assert all(abs(row["rebuilt's lists"] - row["vectors"] ** 0.5) < 1 for row in states)
    assert all(0 < row["rebuilt"] <= 100 for row in searches)
    assert ["worst" in row for row in verdicts] == [True] * len(comparison.TARGETS)


def test_memory_follows_twenty_turns(run):
    (row,), (verdict, _) = run("memory")
    assert row["turn 20"] > 0 and verdict["worst"] > 0


def test_target_is_measured_at_every_checkpoint(run):
    rows, verdicts = run("target", "--scenarios", "window", "bulk-update")
    assert [row["scenario"] for row in rows] == ["window"] * 8 + ["bulk-update"] * 2
    assert min(row["99 at k = 10"] for row in rows) > 90
    assert ["worst" in row for row in verdicts] == [True] * len(checkpoints.TARGETS)


def test_timeline_follows_every_arm_and_plots_them(run, tmp_path):
    _, rows = run("timeline", "--scenarios", "swap")
    assert [row["arm"] for row in rows] == list(timeline.ARMS)
    assert all(0 < row["recall"] <= 100 for row in rows)
    assert (tmp_path / "streaming-timeline.png").read_bytes().startswith(b"\x89PNG")


def test_stalls_and_single_ids_make_their_calls(run):
    (stalls,), (single,) = run("stalls"), run("single-ids")
    assert all(row["searches"] > 0 for row in stalls)
    assert [row["vectors"] for row in single] == [694, 6940] * 2
