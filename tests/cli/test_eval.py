import json
import re
import sys
from pathlib import Path

import faiss
import h5py
import numpy as np
import pytest

from faiss_tq.cli._comparison import Curve, choose
from faiss_tq.cli._progress import Progress
from faiss_tq.cli._sweep import Point
from faiss_tq.cli._task import hold_out

rng = np.random.default_rng(0)
X = (rng.normal(size=(2000, 16)) * rng.uniform(0.5, 2, (2000, 1))).astype(np.float32)
QUERIES = (rng.normal(size=(200, 16)) * rng.uniform(0.5, 2, (200, 1))).astype(np.float32)


@pytest.fixture
def evaluate(cli):
    def run(*options, vectors=X, code=0):
        np.save("x.npy", vectors)
        result = cli("eval", "x.npy", "--json", *options)
        assert (result.code, result.err) == (code, "")
        return json.loads(result.out)

    return run


def save_hdf5(distance):
    with h5py.File("x.hdf5", "w") as file:
        file["train"], file.attrs["distance"] = X, distance


def test_defaults_set_tq_widths_beside_ivf_pq(evaluate):
    report = evaluate()
    assert (report["indexed_vectors"], report["queries"], report["metric"]) == (1800, 200, "l2")
    curves = {curve["factory"].removeprefix("IVF32,"): curve for curve in report["indexes"]}
    tq = ["TQ2", "TQ4", "TQ4s", "TQ6", "TQ8", "TQ4s_spill2", "TQ8_spill3"]
    assert list(curves) == [*tq, "PQ8np", "PQ16x4fs"]
    assert curves["TQ8_spill3"]["points"][0]["recall"] > curves["TQ8"]["points"][0]["recall"] + 0.1
    graph = report["graph"]
    assert (graph["factory"], graph["points"][0]["efSearch"]) == ("HNSW32", 10)
    assert graph["points"][-1]["recall"] > 0.99
    assert graph["bytes_per_vector"] > 4 * 16 + 4 * 64
    best = [curves[code]["points"][-1]["recall"] for code in ("TQ2", "TQ4", "TQ4s", "TQ8")]
    assert best == sorted(set(best))
    assert best[-1] > 0.97
    # FAISS saves an id in 8 bytes. TQ saves one that fits in 4, and 8 bytes of scalars.
    assert curves["PQ8np"]["bytes_per_vector"] == pytest.approx(8 + 8, abs=0.5)
    assert curves["TQ4s"]["bytes_per_vector"] == pytest.approx(10 + 4 + 8, abs=1)


@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_an_exact_index_has_full_recall_even_among_duplicates(evaluate, metric):
    vectors = np.tile(X[:100], (15, 1))
    report = evaluate("--codes", "Flat", "--nprobe", 999, "--metric", metric, vectors=vectors)
    (point,) = report["indexes"][0]["points"]
    assert (point["nprobe"], point["recall"]) == (32, 1)


@pytest.mark.parametrize(("metric", "offset"), [("l2", 0), ("l2", 1e4), ("ip", 0), ("cosine", 0)])
def test_recall_agrees_with_brute_force_on_queries_that_are_not_indexed(metric, offset):
    vectors = np.tile(X, 50) + np.float32(offset)  # wide enough for FAISS to use BLAS
    task = hold_out(vectors.copy(), metric, 5, 200, Progress())
    if metric != "cosine":
        held_and_indexed = np.vstack([task.queries, task.base])
        assert sorted(map(bytes, held_and_indexed)) == sorted(map(bytes, vectors))
    base, queries = (rows.astype(float) - offset for rows in (task.base, task.queries))
    scores = queries @ base.T - (metric == "l2") * (base**2).sum(axis=1) / 2
    if metric == "cosine":
        scores /= np.linalg.norm(base, axis=1)
    ranked = np.argsort(-scores, axis=1)
    assert task.recall(ranked[:, :5]) == 1
    assert task.recall(ranked[:, 2:7]) == pytest.approx(3 / 5)
    assert task.recall(np.full((200, 5), -1)) == 0


@pytest.mark.parametrize("code", ["TQ8", "TQ3,RFlat", "TQ3,Refine(TQ8)"])
@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_the_printed_advice_runs_and_gives_the_recall(cli, metric, code):
    np.save("x.npy", X)
    result = cli("eval", "x.npy", "--recall", 0.9, "--metric", metric, "--codes", "TQ2", code)
    assert result.code == 0
    assert re.search(
        rf"For recall@10 of 90%, use \S*IVF32,{code[:3]}\S* with nprobe \d+", result.out
    )
    scope = {}
    exec(result.out.split("\n\n")[-1], scope)
    index, base, queries = scope["index"], X, QUERIES
    index.train(base)
    index.add(base)
    if metric == "cosine":
        base = base / np.linalg.norm(base, axis=1, keepdims=True)
    _, exact = faiss.knn(queries, base, 10, index.metric_type)
    recall = faiss.eval_intersection(exact, index.search(queries, 10)[1]) / exact.size
    assert recall == pytest.approx(0.9, abs=0.05)


def test_the_advised_nprobe_is_the_least_that_reaches_the_recall(evaluate):
    choice = evaluate("--codes", "TQ8", "--recall", 0.9)["choice"]
    every = evaluate("--codes", "TQ8", "--nprobe", *range(1, 33))["indexes"][0]["points"]
    assert choice["nprobe"] == min(p["nprobe"] for p in every if p["recall"] >= 0.9)


def test_the_choice_is_the_smallest_index_that_is_not_slow():
    def curve(name, size, recall, speed):
        return Curve(name, None, size, 0, [Point(1, 0.1, 1e6), Point(8, recall, speed)])

    curves = [
        curve("too coarse", 10, 0.89, 9000),
        curve("too slow", 20, 0.9, 499),
        curve("right", 30, 0.9, 500),
        curve("fastest", 40, 0.95, 1000),
    ]
    assert choose(curves, 0.9).factory == "right"


def test_a_recall_out_of_reach_exits_3_and_says_what_would_help(evaluate, cli):
    assert evaluate("--codes", "TQ1", "--recall", 0.99, code=3)["choice"] is None
    advice = cli("eval", "x.npy", "--codes", "TQ1", "--recall", 0.99).out
    assert "No setting tried reaches recall@10 of 99%" in advice
    assert evaluate("--codes", advice.split()[-1], "--recall", 0.99)["choice"]["recall"] >= 0.99


@pytest.mark.parametrize("code", ["TQ4s_adaptive", "TQ4,Refine(TQ8)"])
def test_other_spellings_can_be_measured(evaluate, code):
    assert evaluate("--codes", code, "--nprobe", 32)["indexes"][0]["points"][0]["recall"] > 0.85


@pytest.mark.parametrize("d", [1, 7])
def test_awkward_dimensions_run_with_the_defaults(evaluate, d):
    assert len(evaluate("--nprobe", 4, vectors=X[:300, :d])["indexes"]) == 9


def test_a_sample_is_announced_and_drawn_from_the_whole_file(cli):
    np.save("x.npy", np.vstack([np.zeros_like(X), X]))
    result = cli("eval", "x.npy", "--size", 1000, "--codes", "TQ4s")
    assert "900 vectors" in result.out
    assert "sample of 4,000" in result.out


def test_hdf5_names_the_metric_unless_the_user_does(cli):
    save_hdf5("angular")
    assert "L2norm,IVF32,TQ4s" in cli("eval", "x.hdf5", "--codes", "TQ4s").out
    save_hdf5("hamming")
    assert "'hamming', which TQ does not support" in cli("eval", "x.hdf5").err
    assert cli("eval", "x.hdf5", "--codes", "TQ4s", "--metric", "L2").code == 0


def test_the_advice_for_several_tables_runs_and_the_graph_stands_beside_it(cli):
    for name, rows in ("a.csv", X[:1000]), ("it's.csv", X[1000:]):
        header = ",".join(["n", *(f"e{i}" for i in range(16))])
        np.savetxt(name, np.c_[np.arange(1000), rows], delimiter=",", header=header, comments="")
    options = "--column", "e0..e7", "--recall", 0.9, "--codes", "TQ8", "HNSW8"
    result = cli("eval", "a.csv", "it's.csv", *options)
    assert re.search(r"HNSW8 reaches recall@10 of 90% with efSearch \d+", result.out)
    scope = {}
    exec(result.out.split("\n\n")[-1], scope)
    assert (scope["index"].d, scope["index"].ntotal) == (8, 0)


def test_abbreviations_that_fit_two_flags_keep_their_meaning(evaluate):
    report = evaluate("--co", "TQ2", "--quer", 30)
    assert (report["queries"], [c["factory"] for c in report["indexes"]]) == (30, ["IVF32,TQ2"])


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_own_queries_are_used_and_every_vector_is_indexed(evaluate, metric):
    # Stored vectors are their own nearest neighbours, and so always in the first list probed.
    np.save("q.npy", X[:50] * (3 if metric == "cosine" else 1))
    options = "--codes", "Flat", "--nprobe", 1, "-k", 1, "--metric", metric
    report = evaluate(*options, "--query-file", "q.npy")
    assert (report["indexed_vectors"], report["queries"]) == (2000, 50)
    assert report["indexes"][0]["points"][0]["recall"] == 1
    assert evaluate(*options)["indexes"][0]["points"][0]["recall"] < 0.7


def test_an_hdf5_file_gives_its_test_array_as_queries(cli):
    with h5py.File("x.hdf5", "w") as file:
        file["train"], file["test"], file["narrow"] = X, QUERIES[:30], QUERIES[:, :3]
    command = "eval", "x.hdf5", "--query-file", "x.hdf5", "--codes", "TQ4"
    assert "30 queries of x.hdf5" in cli(*command).out
    assert "has dimension 3, and x.hdf5 has 16" in cli(*command, "--query-column", "narrow").err


def save_index(factory, metric=faiss.METRIC_L2, ids=None):
    index = faiss.index_factory(16, factory, metric)
    index.train(X)
    index.add(X) if ids is None else index.add_with_ids(X, ids)
    faiss.write_index(index, "a.index")
    return index


@pytest.mark.parametrize("factory", ["IVF16,TQ3", "L2norm,IVF16,SQ4", "IDMap,HNSW4", "IDMap,TQ2"])
def test_a_built_index_gets_the_recall_that_brute_force_gives_it(cli, factory):
    ids = np.arange(2000) * 3 + 5
    index = save_index(factory, faiss.METRIC_INNER_PRODUCT, ids)
    np.savez("x.npz", vectors=X, ids=ids)
    np.save("q.npy", QUERIES)
    before = Path("a.index").read_bytes()
    result = cli("eval", "x.npz", "--index", "a.index", "--query-file", "q.npy", "--json")
    assert Path("a.index").read_bytes() == before
    report = json.loads(result.out)
    assert (report["indexes"], report["graph"]) == ([], None)
    base = X / np.linalg.norm(X, axis=1, keepdims=True) if "L2norm" in factory else X
    exact = ids[np.argsort(-QUERIES @ base.T, axis=1)[:, :10]]
    parameter = report["built"]["parameter"]
    for point in report["built"]["points"]:
        if parameter:
            faiss.ParameterSpace().set_index_parameter(index, parameter, point[parameter])
        hits = faiss.eval_intersection(exact, index.search(QUERIES, 10)[1])
        assert point["recall"] == pytest.approx(hits / exact.size, abs=0.001)


def test_the_advice_for_a_built_index_runs(cli):
    save_index("IVF16,TQ8")
    np.save("x.npy", X)
    result = cli("eval", "x.npy", "--index", "a.index", "--recall", 0.9)
    assert "a.index was saved with nprobe 1." in result.out
    scope = {}
    exec(result.out.split("\n\n")[-1], scope)
    found, exact = scope["index"].search(QUERIES, 10)[1], faiss.knn(QUERIES, X, 10)[1]
    assert faiss.eval_intersection(exact, found) / exact.size == pytest.approx(0.91, abs=0.04)
    save_index("IVF16,TQ1")
    assert cli("eval", "x.npy", "--index", "a.index", "--recall", 0.9).code == 3


def test_a_built_index_of_other_vectors_or_ids_is_pointed_out(cli):
    save_index("IVF16,TQ8", ids=np.arange(2000) + 1)
    causes = [(X[:999], "holds 2,000 vectors, and x.npy has 999"), (X[:, :4], "has dimension 16")]
    for vectors, cause in [*causes, (X, "Its ids may not be those of x.npy")]:
        np.save("x.npy", vectors)
        result = cli("eval", "x.npy", "--index", "a.index")
        assert cause in result.out + result.err


def test_an_index_as_the_input_is_measured_beside_ours(cli):
    save_index("L2norm,HNSW16")
    report = json.loads(cli("eval", "a.index", "--codes", "TQ8", "--json").out)
    assert report["indexes"][0]["factory"] == "L2norm,IVF32,TQ8"
    assert report["built"]["points"][-1]["recall"] > 0.99
    save_index("IVF4,SQ4", ids=np.arange(2000) // 2)
    out = cli("eval", "a.index", "--codes", "TQ8").out
    assert "Recall is against decoded vectors" in out
    assert "a.index itself is not measured, as its ids repeat" in out


def test_the_plot_names_every_index(evaluate):
    evaluate("--codes", "TQ2", "SQ8", "--plot", "curves.SVG")
    assert re.findall(r"IVF32,\w+", Path("curves.SVG").read_text()) == ["IVF32,TQ2", "IVF32,SQ8"]


def test_a_plot_without_matplotlib_names_the_extra_before_reading(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = cli("eval", "absent.npy", "--plot", "x.png")
    assert result.code == 1
    assert "[plot] extra" in result.err


@pytest.mark.parametrize(
    ("vectors", "options", "code", "cause"),
    [
        (X[0], "", 1, "cannot read x.npy: its shape"),
        (X[:100], "", 1, "100 vectors are too few"),
        (X, "--queries 1900", 1, "1,900 serve as queries"),
        (X, "-k 1900", 1, "at least 1,900 must remain"),
        (X * 0, "", 1, "every vector is zero"),
        (X * 1e20, "", 1, "Scale the vectors"),
        (X, "--nlist 1900", 1, "--nlist is 1,900"),
        (X, "--codes TQ4 TQ8s", 1, "cannot make IVF32,TQ8s"),
        (X, "--codes PQ5", 1, "cannot make IVF32,PQ5 in dimension 16"),
        (X, "--codes HNSW8 HNSW16", 1, "the most is one"),
        (X, "--codes HNSW8 --recall 0.9", 1, "add one to --codes"),
        (X, "--query-column q", 1, "needs --query-file"),
        (X, "--query-file absent.npy", 1, "cannot read absent.npy"),
        (X, "--index x.npy", 1, "cannot read x.npy as an index"),
        (X, "--index a.index --nlist 4", 1, "--nlist does not go with --index"),
        (X, "--threads 999999", 1, "--threads is 999999"),
        (X, "--plot x.txt", 1, "must end in .png"),
        (X, "--plot absent/x.png", 1, "absent is not a writable folder"),
        (X, "--recall 95", 2, "give 0.95"),
        (X, "--recall nan", 2, "give 0.95"),
        (X, "--nprobe 0", 2, "not a whole number from 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_its_cause_and_an_exit_code(cli, vectors, options, code, cause):
    np.save("x.npy", vectors)
    result = cli("eval", "x.npy", *options.split())
    assert (result.code, result.out) == (code, "")
    assert cause in result.err
    assert ".cpp" not in result.err
