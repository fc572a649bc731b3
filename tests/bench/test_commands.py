"""Each benchmark runs end to end on a tiny set. No test looks at a speed."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import faiss
import numpy as np
import pytest

pytest.importorskip("h5py")
pytest.importorskip("matplotlib")

from bench import datasets, peers
from bench.building import training
from bench.scaling.scale import chunks

SIZE, D = 1500, 64
OURS = "TQ4s"


def bench(name, path, *arguments):
    command = [
        sys.executable,
        "-m",
        "bench",
        name,
        str(path),
        "--nlist",
        "8",
        "--ours",
        OURS,
        *arguments,
    ]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


def result(name, path, *arguments):
    run = bench(name, path, *arguments)
    assert run.returncode == 0, run.stderr
    return json.loads((path.parent / f"results/{name}-tiny.json").read_text())


@pytest.mark.parametrize("spelling", ["SQ8", "SQ6fs", "RR,RaBitQfs5", "SQ4fs,Refine(SQ8)", OURS])
def test_adding_with_known_lists_gives_the_index_that_add_gives(tiny, spelling):
    dataset = datasets.load(tiny)
    coarse = datasets.centroids(dataset, 8)
    plain, assigned = (
        peers.trained_index(spelling, coarse, dataset.base, dataset.metric) for _ in range(2)
    )
    plain.add(dataset.base)
    peers.add_assigned(assigned, dataset.base, datasets.assignments(dataset, 8))
    found = [index.search(dataset.queries, 10)[1] for index in (plain, assigned)]
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("family", peers.FAMILIES)
def test_peer_finds_true_neighbours_batched_and_singly(tiny, family):
    dataset = datasets.load(tiny)
    methods, absent = peers.lineup(dataset, [8], [family])
    if absent:
        pytest.skip(absent[family])
    method = methods[0]
    method.open()
    search = method.searcher(10, 8, method.knobs[-1])
    singly = np.vstack([search(row) for row in dataset.queries[:, None]])
    assert datasets.recall(search(dataset.queries), dataset.neighbors) > 0.8
    assert datasets.recall(singly, dataset.neighbors) > 0.8


def test_peer_that_cannot_run_is_reported(tmp_path, monkeypatch):
    (tmp_path / "broken_peer.py").write_text("raise ImportError('needs AVX-512')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "needs AVX-512" in peers.why_absent("broken_peer")
    assert "not installed" in peers.why_absent("missing_peer")


def test_sweep_compares_plots_and_caches_only_peers(tiny):
    sweep = result("sweep", tiny, "--only", OURS, "SQfs", "--recall", "70", "--repeats", "1")
    assert {point["family"] for point in sweep["points"]} == {OURS, "SQfs"}
    assert [row["mode"] for row in sweep["ratios"][OURS]] == ["batched", "single"]
    assert sweep["machine"]["versions"]["faiss-cpu"] == faiss.__version__
    assert (tiny.parent / "results/sweep-tiny.png").read_bytes().startswith(b"\x89PNG")
    assert {path.name[:5] for path in tiny.parent.glob("peers/*/*")} == {"SQ4fs", "SQ6fs"}


def test_bad_input_is_named_without_a_traceback(tiny):
    for run, cause in (
        (bench("sweep", tiny, "--only", "HNSW"), "HNSW"),
        (bench("sweep", tiny, "--recall", "0.9"), "percentage"),
        (bench("grid", "nowhere.hdf5"), "nowhere.hdf5"),
    ):
        assert run.returncode != 0
        assert cause in run.stderr
        assert "Traceback" not in run.stderr


def test_grid_scores_filtered_searches_against_filtered_truth(tiny):
    rows = result("grid", tiny, "--size", "1200", "--repeats", "1")["rows"]
    searches = [row for row in rows if "our recall@k" in row]
    assert {"selector passing 1%", "k = 100", "d = 1,536"} <= {row["case"] for row in searches}
    assert min(row["our recall@k"] for row in searches) > 70


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_reports_the_file_bytes_of_a_known_codec(tiny):
    rows = result("memory", tiny, "--ours", "SQ8")["rows"]
    assert [row["file bytes a vector"] for row in rows] == pytest.approx([D + 8] * 3, abs=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_scale_counts_the_codes_scanned(tiny):
    small, large, _ = result("scale", tiny, "--copies", "3", "--repeats", "1")["rows"]
    assert (small["codes a query"], large["vectors"]) == (SIZE, 3 * SIZE)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_scale_tunes_a_spilled_index_in_each_dimension(tiny):
    arguments = "--ours TQ8_spill2 --dimensions 96 --recall 90 --repeats 1".split()
    run = bench("scale", tiny, *arguments)
    assert run.returncode == 0, run.stderr
    *rows, _ = json.loads((tiny.parent / "results/scale-tiny-dimensions.json").read_text())["rows"]
    assert [(row["vectors"], row["d"]) for row in rows] == [(SIZE, D), (SIZE, 96)]
    assert min(row["recall@10"] for row in rows) >= 90


def test_sweep_tunes_a_spilled_spelling(tiny):
    ours = "TQ8_spill2+tuned"
    sweep = result("sweep", tiny, "--ours", ours, "--only", ours, "--recall", "90")
    assert all("cascade_margin" in point["setting"] for point in sweep["points"])
    assert max(point["recall"] for point in sweep["points"]) >= 90


def test_training_reuses_the_centroids_of_faiss(tiny):
    first, again = (result("training", tiny, "--threads", "1")["rows"] for _ in range(2))
    assert first[0] == again[0]
    stock, ours, ratio = first
    assert ratio["codes at 95"] == pytest.approx(ours["codes at 95"] / stock["codes at 95"])


def test_codes_to_scan_are_those_that_faiss_scans(tiny):
    dataset = datasets.load(tiny)
    made = training.faiss_clustering(dataset, 16)
    index = peers.trained_index("Flat", made.centroids, dataset.base, dataset.metric)
    index.add(dataset.base)
    index.nprobe = 3
    faiss.cvar.indexIVF_stats.reset()
    recall = 100 * datasets.recall(index.search(dataset.queries, 10)[1], dataset.neighbors)
    scanned = faiss.cvar.indexIVF_stats.ndis / len(dataset.queries)
    assert training.codes_to_scan(dataset, made, [recall]) == pytest.approx([scanned])


def test_blended_vectors_stay_in_their_lists(tiny):
    dataset = datasets.load(tiny)
    _, (blends, lists) = chunks(dataset, datasets.assignments(dataset, 8), copies=2)
    np.testing.assert_array_equal((blends @ datasets.centroids(dataset, 8).T).argmax(axis=1), lists)


def test_thread_scaling_covers_search_and_add(tiny):
    rows = result("thread-scaling", tiny, "--repeats", "1")["rows"]
    assert {row["work"].split()[0] for row in rows} == {"search", "add", "control:"}


@pytest.mark.skipif(not importlib.util.find_spec("rabitqlib"), reason="needs rabitqlib")
def test_add_speed_times_both_libraries(tiny):
    rows = result("add-speed", tiny, "--repeats", "1")["rows"]
    assert [row["work"].split()[0] for row in rows[:2]] == [OURS, "rabitqlib"]


@pytest.mark.skipif(
    not faiss.SIMDConfig.is_simd_level_available(faiss.SIMDLevel_AVX2), reason="needs AVX2"
)
def test_forced_avx2_holds_both_libraries_to_avx2(tiny):
    machine = result("forced-avx2", tiny, "--repeats", "1")["machine"]
    assert (machine["kernel"], machine["faiss_simd"]) == ("avx2", "AVX2")
