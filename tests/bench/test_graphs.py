"""The race against graph indexes, on a tiny set. No test looks at a speed."""

import json
import sys
from functools import partial

import faiss
import numpy as np
import pytest

pytest.importorskip("h5py")
pytest.importorskip("matplotlib")

from bench import datasets, peers
from bench.measure import tuning
from bench.measure.race import Rules
from bench.measure.timing import Cost
from bench.peers.our_build import saved_bytes
from bench.search import graphs

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def run_graphs(tiny, run_bench):
    return partial(run_bench, "graphs", tiny, "--threads", "1")


@pytest.mark.parametrize("family", peers.GRAPHS)
def test_graph_finds_true_neighbours_batched_and_singly(tiny, family):
    dataset = datasets.load(tiny)
    methods, absent = peers.graph_lineup(dataset, [family])
    if absent:
        pytest.skip(absent[family])
    methods[-1].open()
    search = methods[-1].searcher(10, 100, {})
    singly = np.vstack([search(row) for row in dataset.queries[:, None]])
    assert datasets.recall(search(dataset.queries), dataset.neighbors) > 0.9
    assert datasets.recall(singly, dataset.neighbors) > 0.9


def test_crossing_brackets_the_target_closely():
    assert tuning.crossing(float, 6.5, 16, range(1, 100)) == {6: 6, 7: 7}
    low, high = tuning.crossing(lambda effort: effort / 10, 70, 16, range(1, 1000))
    assert low < 700 <= high <= 1.08 * low


def test_crossing_stays_within_its_efforts():
    assert tuning.crossing(float, 5, 16, range(10, 100)) == {10: 10}
    assert tuning.crossing(float, 100, 16, range(1, 100)) == {}


def test_crossing_gives_up_early_under_a_ceiling():
    asked = []
    assert tuning.crossing(lambda n: asked.append(n) or 96 - 1 / n, 99, 16, range(1, 9999)) == {}
    assert asked == [16, 32]


def test_tuned_settings_reach_the_recall_on_a_fresh_index(tiny):
    dataset = datasets.load(tiny)
    ours = peers.OurBuild(dataset, "IVF32,TQ8_spill2")
    ours.open()
    saved = faiss.serialize_index(ours.index)
    assert saved_bytes(ours.index) == len(saved)
    entries = tuning.our_entries([ours], 95, Rules([95]))
    assert entries
    for entry in entries:
        index = faiss.deserialize_index(saved)
        for name, value in {"nprobe": entry.point.nprobe, **entry.point.knobs}.items():
            setattr(index, name, value)
        assert 100 * datasets.recall(index.search(dataset.queries, 10)[1], dataset.neighbors) >= 95


def test_build_on_other_threads_is_given_perfect_scaling():
    assert Cost(wall=30, cpu=10, threads=1).seconds_on(2) == 5
    assert Cost(wall=6, cpu=10, threads=2).seconds_on(2) == 6


def test_ratios_above_one_favour_us_and_a_missed_recall_has_none():
    def index(family, size):
        sizes = {"file bytes": size, "memory bytes": size + 100, "build seconds": size**2}
        return {"family": family, "index": family, **sizes}

    def standing(family, mode, qps):
        return {"family": family, "index": family, "target": 95, "mode": mode, "queries/s": qps}

    indexes = [index(peers.OURS, 100), index("SymphonyQG", 500)]
    standings = [standing(peers.OURS, "single", 30), standing("SymphonyQG", "single", 20)]
    standings.append(standing("SymphonyQG", "batched", 25))
    single, batched = graphs.ratios(standings, indexes, [95], {95: 1.2})
    assert [value for name, value in single.items() if " over " in name] == [1.5, 5, 3, 25]
    assert (batched["our queries/s"], batched["its queries/s"]) == (None, 25)
    assert "our speed over its" not in batched
    assert (single["met"], batched["met"]) == (True, False)


@needs_proc
def test_command_compares_and_plots(tiny, run_graphs):
    arguments = "--peers HNSW --recall 90 --queries 20 --repeats 1"
    run = run_graphs(*arguments.split())
    assert not run.failed, run.stderr
    saved = json.loads((tiny.parent / "results/graphs-tiny.json").read_text())
    assert [(row["against"], row["mode"]) for row in saved["ratios"]] == [
        ("HNSW32", "single"),
        ("HNSW32", "batched"),
    ]
    assert [row["its recall"] >= 90 for row in saved["standings"]] == [True] * 4
    assert (tiny.parent / "results/graphs-tiny.png").read_bytes().startswith(b"\x89PNG")


@needs_proc
def test_kept_index_serves_a_run_at_another_k(tiny, run_graphs):
    arguments = ["--keep", tiny.parent / "kept", *"--peers HNSW --recall 90 --repeats 1".split()]
    runs = [run_graphs(*arguments, "--k", k) for k in (10, 100)]
    assert ["filling IVFauto,TQ8" in run.stderr for run in runs] == [True, False]
    saved = json.loads((tiny.parent / "results/graphs-tiny-k100.json").read_text())
    assert saved["indexes"][0]["read from a file"]
    assert [row["its recall"] >= 90 for row in saved["standings"]] == [True] * 4


def test_cached_recall_is_that_of_its_own_k(tiny):
    dataset = datasets.load(tiny)
    (graph,), _ = peers.graph_lineup(dataset, ["HNSW"])
    graph.open()
    for k in 10, 100:
        found = graph.searcher(k, 10, {})(dataset.queries)
        expected = 100 * datasets.recall(found, dataset.neighbors, k)
        assert tuning.point_at(graph, 10, {}, Rules([95], k=k)).recall == expected


def test_graph_is_built_again_only_when_asked(run_graphs):
    runs = [
        run_graphs("--peers", "HNSW", "--build-only", *more)
        for more in ((), (), ("--rebuild", "HNSW32"))
    ]
    assert ["building HNSW32" in run.stderr for run in runs] == [True, False, True]


@pytest.mark.parametrize(
    "arguments", ["--ours TQ8", "--ours IVF8,TQ8", "--ours IVF8,TQ99", "--k 101", "--rebuild Annoy"]
)
def test_bad_input_is_named_without_a_traceback(run_graphs, arguments):
    run = run_graphs(*arguments.split())
    assert run.failed
    assert arguments.split()[1] in run.stderr
