from itertools import product
from pathlib import Path

import faiss
import numpy as np
import pytest
import yaml

FOLDER = Path(__file__).parents[2] / "bench/ann_benchmarks/faiss_tq"
CONFIG, AUTO = yaml.safe_load((FOLDER / "config.yml").read_text())["float"]["any"]

rng = np.random.default_rng(0)
# Lengths vary, so that the cosine, the inner product and the distance all rank differently.
BASE, QUERIES = (rng.normal(size=(n, 32)) * rng.uniform(0.2, 3, (n, 1)) for n in (1000, 30))
BASE.flags.writeable = QUERIES.flags.writeable = False


@pytest.fixture
def module(load_entry):
    return load_entry(FOLDER / "module.py", "ann_benchmarks.algorithms.base.module", "BaseANN")


@pytest.fixture
def entry(module):
    return getattr(module, CONFIG["constructor"])


def exact(metric):
    if metric == "angular":
        distances = -QUERIES @ BASE.T / np.linalg.norm(BASE, axis=1)
    else:
        distances = np.linalg.norm(QUERIES[:, None] - BASE, axis=2)
    return distances.argsort(axis=1)[:, :10]


@pytest.mark.parametrize("metric", ["euclidean", "angular"])
@pytest.mark.parametrize("group", CONFIG["run_groups"].values(), ids=CONFIG["run_groups"])
def test_every_configured_run_finds_the_neighbours_singly_and_in_a_batch(entry, metric, group):
    names = []
    for arguments in product(*group["args"]):
        algorithm = entry(metric, *arguments)
        algorithm.fit(BASE)
        for query_arguments in product(*group["query_args"]):
            algorithm.set_query_arguments(*query_arguments)
            names.append(algorithm.name)
        algorithm.batch_query(QUERIES, 10)
        for found in algorithm.get_batch_results(), [algorithm.query(q, 10) for q in QUERIES]:
            hits = [np.isin(true, row) for true, row in zip(exact(metric), found, strict=True)]
            assert np.mean(hits) > 0.85
    assert len(set(names)) == len(names)


@pytest.mark.parametrize("metric", ["euclidean", "angular"])
def test_auto_entry_gives_about_the_recall_of_its_query_argument(module, metric):
    (group,) = AUTO["run_groups"].values()
    (arguments,), (recalls,) = product(*group["args"]), group["query_args"]
    algorithm = getattr(module, AUTO["constructor"])(metric, *arguments)
    algorithm.fit(BASE)
    assert algorithm._ivf.health().expected_recall is not None
    for recall in recalls:
        algorithm.set_query_arguments(recall)
        assert algorithm.name == f"FaissTQ(IVFauto,TQ8, recall_target={recall})"
        found = [algorithm.query(query, 10) for query in QUERIES]
        hits = [np.isin(true, row) for true, row in zip(exact(metric), found, strict=True)]
        assert np.mean(hits) > recall - 0.1


def test_prepared_query_is_searched_only_in_the_timed_call(entry):
    algorithm = entry("euclidean", "TQ8", 1)
    algorithm.fit(BASE)
    algorithm.set_query_arguments(1000)
    algorithm.prepare_query(QUERIES[0], 1)
    assert algorithm.get_additional() == {"dist_comps": 0}
    algorithm.run_prepared_query()
    assert algorithm.get_additional()["dist_comps"] > 0
    assert algorithm.get_prepared_query_results().tolist() == [exact("euclidean")[0, 0]]


def test_short_results_carry_no_padding(entry):
    algorithm = entry("euclidean", "TQ4s", 1)
    algorithm.fit(BASE)
    algorithm.batch_query(QUERIES[:1], len(BASE))
    for labels in algorithm.query(QUERIES[0], len(BASE)), *algorithm.get_batch_results():
        assert 0 < len(labels) < len(BASE)
        assert labels.min() >= 0


def test_distance_count_is_that_of_the_last_setting(entry):
    algorithm = entry("euclidean", "TQ4s", 1)
    algorithm.fit(BASE[:900])
    algorithm._ivf.taper = False  # so that 30 probes scan every code
    algorithm.batch_query(QUERIES, 10)
    algorithm.set_query_arguments(30)
    algorithm.query(QUERIES[0], 10)
    assert algorithm.get_additional() == {"dist_comps": 900 + 30}


def test_single_queries_run_on_one_thread_even_after_a_batch(entry):
    faiss.omp_set_num_threads(2)
    algorithm = entry("euclidean", "TQ4s", 1)
    assert faiss.omp_get_max_threads() == 1
    algorithm.fit(BASE)
    algorithm.batch_query(QUERIES, 10)
    assert faiss.omp_get_max_threads() == 1


def test_another_metric_is_refused_by_name(entry):
    with pytest.raises(ValueError, match="hamming"):
        entry("hamming", "TQ4s", 1)
