"""The streaming benchmark's streams, its interpolation, and one run on a tiny set."""

import json

import faiss
import numpy as np
import pytest

pytest.importorskip("h5py")
pytest.importorskip("matplotlib")

from bench.datasets import hdf5
from bench.streaming import command, curves, indexes, stock, streams, timeline
from bench.streaming.curves import Point

SCALE, QUERIES = 0.007, 30


@pytest.fixture
def scenarios(tmp_path, monkeypatch):
    monkeypatch.setenv("FAISS_TQ_DATA", str(tmp_path))
    rng = np.random.default_rng(0)
    for name, d in (("a", 16), ("b", 24)):
        vectors = rng.normal(size=(7100, 6)) @ rng.normal(size=(6, d))
        hdf5.write(tmp_path / name, vectors[:7000], vectors[7000:], "angular")
    a, b = str(tmp_path / "a"), str(tmp_path / "b")
    return streams.Scenarios(SCALE, QUERIES, a, a, b)


def test_recall_is_interpolated_in_the_logarithm_of_the_codes():
    points = [Point(1, 100, 40), Point(2, 400, 80)]
    assert [curves.recall_at(points, codes) for codes in (50, 100, 200, 400)] == [20, 40, 60, 80]
    assert curves.blend_for(points, 50) == {1: 0.75, 2: 0.25}
    with pytest.raises(ValueError, match="stops at 400"):
        curves.recall_at(points, 401)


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
    truth = stock.neighbors(stream, total, queries)
    assert truth.min() >= total - stream.window
    assert curves.sweep(index, queries, truth, total)[-1].recall == 100
    assert index.ntotal == stream.window


def test_a_stream_longer_than_its_set_is_refused(scenarios):
    with pytest.raises(ValueError, match="lower --scale"):
        streams.Scenarios(images=scenarios.images).rotation()


def test_every_part_writes_its_results(scenarios, tmp_path):
    sets = ["--images", scenarios.images, "--text", scenarios.text]
    sets += ["--old-encoder", scenarios.old_encoder]
    sizes = ["--scale", str(SCALE), "--queries", str(QUERIES), "--batches", "100", "--repeats", "1"]
    command.main([*sets, *sizes, "--output", str(tmp_path)])

    def rows(part):
        assert (tmp_path / f"streaming-{part}.md").read_text("utf-8").startswith("### ")
        document = json.loads((tmp_path / f"streaming-{part}.json").read_text())
        return list(document["tables"].values())[-1]

    assert [row["scenario"] for row in rows("compare")] == list(streams.NAMES)
    assert all(abs(row["lists, rebuilt"] - row["vectors"] ** 0.5) < 1 for row in rows("compare"))
    assert [row["arm"] for row in rows("timeline")] == 2 * list(timeline.ARMS)
    assert all(0 < row["recall"] <= 100 for row in rows("timeline"))
    assert "5 turns" in rows("memory")[0]
    assert all(row["searches"] > 0 for row in rows("stalls"))
    assert [row["vectors"] for row in rows("single-ids")] == [700, 7000] * 2
    assert (tmp_path / "streaming-timeline.png").read_bytes().startswith(b"\x89PNG")
