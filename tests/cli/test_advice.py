"""`eval` and `build` give the same advice, and the Python that they print follows it."""

import json

import faiss
import numpy as np
import pytest

from faiss_tq.cli import _eval

rng = np.random.default_rng(0)
X, QUERIES = np.split(rng.normal(size=(1800, 8)).astype("f4"), [1500])


@pytest.fixture(autouse=True)
def vectors(cli, monkeypatch):
    monkeypatch.setattr(_eval, "_TQ_CODES", ("TQ2", "TQ8"))
    np.save("x.npy", X)
    np.save("q.npy", QUERIES + 1)


def recall_of(index):
    return (
        faiss.eval_intersection(index.search(QUERIES, 10)[1], faiss.knn(QUERIES, X, 10)[1]) / 3000
    )


@pytest.mark.parametrize("options", ["", "--metric cosine --recall 0.8", "--query-file q.npy"])
def test_eval_advises_what_build_makes(cli, options):
    built = json.loads(cli("build", "x.npy", "a.index", "--json", *options.split()).out)
    report = json.loads(cli("eval", "x.npy", "--json", *options.split()).out)
    advice = report["advice"]
    assert (advice["factory"], advice["recall"]) == (built["factory"], built["recall"])
    assert advice["recall_target"] == built["settings"]["recall_target"]
    assert advice["bytes_per_vector"] == pytest.approx(built["bytes"] / len(X))
    assert report["aim"] == built["target_recall"]
    assert report["auto"][-1]["factory"].endswith("IVFauto,TQ8")


def test_eval_opens_with_a_short_table_and_its_python_gives_the_recall(cli):
    _, table, _, advice, python = cli("eval", "x.npy", "--recall", 0.9).out.split("\n\n")
    names = [row.split()[0] for row in table.splitlines()[1:]]
    assert names[1:] == ["IVFauto,TQ8", "IVF32,TQ8", "IVF32,PQ4np", "IVF32,PQ8x4fs", "HNSW32"]
    assert advice.startswith(f"For recall@10 of 90%, use {names[0]} with recall_target")
    assert "Flat is smaller" in advice
    scope = {}
    exec(python, scope)
    scope["index"].add(X)
    assert recall_of(scope["index"]) > 0.88


def test_full_adds_every_setting_after_the_advice(cli):
    paragraphs = cli("eval", "x.npy", "--full").out.split("\n\n")
    assert "IVFauto" in paragraphs[3]
    assert "IVF32,TQ2" in paragraphs[-1] and "recall_target 0.8" in paragraphs[-1]


def test_choice_and_python_stay_those_of_an_index_with_an_nprobe(cli):
    report = json.loads(cli("eval", "x.npy", "--recall", 0.9, "--json").out)
    assert all("nprobe" in point for curve in report["indexes"] for point in curve["points"])
    scope = {}
    exec(report["python"], scope)
    assert scope["index"].nprobe == report["choice"]["nprobe"]
    report = json.loads(cli("eval", "x.npy", "--json").out)
    assert (report["target_recall"], report["choice"], report["python"]) == (None, None, None)


def test_an_eval_that_reaches_its_recall_always_has_a_choice(cli):
    result = cli("eval", "x.npy", "--recall", 0.9, "--codes", "TQ1", "IVFauto,TQ8", "--json")
    report = json.loads(result.out)
    assert (result.code, report["choice"]["factory"]) == (0, "IVFauto,TQ8")
    assert report["python"] == report["advice"]["python"]


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_codes_takes_a_whole_ivfauto_string(cli, metric):
    words = "x.npy", "--metric", metric, "--recall", 0.9, "--codes", "IVFauto,TQ8,RFlat"
    scope = {}
    exec(cli("eval", *words).out.split("\n\n")[-1], scope)
    assert scope["index"].k_factor == 4
    report = json.loads(cli("eval", *words, "IVFauto,TQ6", "--json").out)
    assert (len(report["auto"]), report["indexes"]) == (2, [])
    assert report["advice"]["factory"].endswith("IVFauto,TQ6")


def test_a_sample_is_advised_on_as_a_sample(cli):
    report = json.loads(cli("eval", "x.npy", "--size", 600, "--json").out)
    np.save("x.npy", X[:600])
    built = json.loads(cli("build", "x.npy", "a.index", "--factory", "IVFauto,TQ8", "--json").out)
    size = report["auto"][-1]["bytes_per_vector"]
    assert size == pytest.approx(built["bytes"] / 600, rel=0.05)
    assert report["advice"]["recall"] >= 0.95


def test_too_few_own_queries_to_calibrate_on_still_measure_the_rest(cli):
    np.save("q.npy", QUERIES[:5])
    result = cli("eval", "x.npy", "--query-file", "q.npy")
    assert result.code == 0
    assert "IVF32,TQ8" in result.out and "IVFauto is left out" in result.out


def test_the_python_for_a_cosine_index_reaches_its_target(cli):
    python = cli("build", "x.npy", "a.index", "--metric", "cosine").out.split("\n\n")[-1]
    saved = faiss.extract_index_ivf(index := faiss.read_index("a.index")).recall_target
    assert not hasattr(index, "recall_target")
    scope = {}
    exec(python.replace(f"= {saved:g}", "= 0.5"), scope)
    assert faiss.extract_index_ivf(scope["index"]).recall_target == 0.5


def test_an_input_of_lossy_codes_is_held_to_a_higher_recall(cli):
    source = faiss.index_factory(8, "IVF4,SQ4")
    source.train(X)
    source.add(X)
    faiss.write_index(source, "source.index")
    report = json.loads(cli("build", "source.index", "a.index", "--json").out)
    source.nprobe = 4
    assert report["target_recall"] == 0.99
    assert recall_of(faiss.read_index("a.index")) > recall_of(source) - 0.01
