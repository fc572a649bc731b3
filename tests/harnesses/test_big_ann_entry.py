import json
from pathlib import Path

import numpy as np
import pytest
import yaml

FOLDER = Path(__file__).parents[2] / "bench/big_ann/faiss_tq"
CONFIG = yaml.safe_load((FOLDER / "config.yaml").read_text())["any"]["faiss-tq"]


@pytest.fixture
def entry(load_entry):
    file = CONFIG["module"].rpartition(".")[2] + ".py"
    module = load_entry(FOLDER / file, "neurips23.streaming.base", "BaseStreamingANN")
    return getattr(module, CONFIG["constructor"])


@pytest.mark.parametrize("group", CONFIG["run-groups"].values(), ids=CONFIG["run-groups"])
@pytest.mark.parametrize(
    ("metric", "dtype"), [("euclidean", "uint8"), ("ip", "int8"), ("angular", "float32")]
)
def test_searches_follow_a_runbook_of_inserts_deletes_and_replacements(entry, metric, dtype, group):
    (arguments,), (query_arguments,) = json.loads(group["args"]), json.loads(group["query-args"])
    rng = np.random.default_rng(0)
    data = (rng.normal(size=(6030, 24)) * 20 + 128 * (dtype == "uint8")).astype(dtype)
    queries = data[6000:]
    first = 2**32 - 10_000  # ids are unsigned
    live = {}

    def tags(start, end):
        return np.arange(first + start, first + end, dtype=np.uint32)

    def check():
        algorithm.query(queries, 10)
        ids, vectors = np.array(list(live)), np.array(list(live.values()), dtype=float)
        if metric == "angular":
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        scores = queries @ vectors.T - (metric == "euclidean") * (vectors**2).sum(axis=1) / 2
        exact = ids[np.argsort(-scores, axis=1)[:, :10]]
        assert np.isin(algorithm.res, ids).all()
        assert (exact[:, :, None] == algorithm.res[:, None]).any(axis=2).mean() > 0.8

    algorithm = entry(metric, arguments)
    algorithm.setup(dtype, 4000, 24)
    algorithm.set_query_arguments(query_arguments)
    for start, end in (0, 50), (50, 4000):
        algorithm.insert(data[start:end], tags(start, end))
        live.update(zip(tags(start, end), data[start:end], strict=True))
        check()
    algorithm.delete(tags(0, 1500))
    live = {tag: live[tag] for tag in tags(1500, 4000)}
    check()
    algorithm.replace(data[4000:6000], tags(2000, 4000))
    live.update(zip(tags(2000, 4000), data[4000:6000], strict=True))
    check()


def test_another_metric_is_refused_by_name(entry):
    with pytest.raises(ValueError, match="jaccard"):
        entry("jaccard", {"code": "TQ4s"})
