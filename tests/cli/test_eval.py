import json
import re
import sys
import textwrap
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
    assert list(curves) == ["TQ2", "TQ4", "TQ4s", "TQ6", "TQ8", "PQ8np", "PQ16x4fs"]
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
    scope = {"faiss": faiss}
    exec(textwrap.dedent(result.out.split("\n\n")[-1]), scope)
    index, base, queries = scope["index"], X[:1800], X[1800:]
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
    assert len(evaluate("--nprobe", 4, vectors=X[:300, :d])["indexes"]) == 7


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
