"""Scores are as fine as the codes, and a flat index says when a common mean blunts those."""

import warnings

import faiss
import numpy as np
import pytest

import faiss_tq  # noqa: F401

L2, IP = faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT


def nearest(queries, x, metric=L2):
    queries, x = queries.astype("float64"), x.astype("float64")
    return np.argsort((x * x).sum(1) * (metric == L2) - 2 * queries @ x.T)[:, :10]


def recall(found, truth):
    return 10 * np.mean([len(set(a) & set(b)) for a, b in zip(found, truth, strict=True)])


@pytest.mark.parametrize("metric, unit", [(L2, True), (L2, False), (IP, True), (IP, False)])
@pytest.mark.parametrize("string", ["IVF16,TQ8", "IVF16,TQ6", "IVF16,TQ4s", "IVF16,TQ2", "TQ8"])
@pytest.mark.parametrize("d, noise", [(48, 0.05), (200, 0.02)])
def test_search_finds_what_the_reconstructions_would(d, noise, string, metric, unit):
    rng = np.random.default_rng(d)
    x = rng.normal(size=(100, d))[rng.integers(100, size=4300)] + noise * rng.normal(size=(4300, d))
    x = (x / np.linalg.norm(x, axis=1, keepdims=True) if unit else x).astype("float32")
    queries, x = x[:300], x[300:]
    index = faiss.index_factory(d, string, metric)
    index.train(x)
    index.add(x)
    truth = nearest(queries, x, metric)
    # Among unit vectors the two metrics agree, and the reconstructions do best by distance.
    possible = recall(nearest(queries, index.reconstruct_n(), L2 if unit else metric), truth)
    found = index.search(queries, 10, params=faiss.SearchParametersIVF(nprobe=16))[1]
    assert recall(found, truth) >= possible - 2


def warnings_of(string, batches):
    index = faiss.index_factory(32, string)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        index.train(np.concatenate(batches))
        for batch in batches:
            index.add(batch)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("calls", [1, 500])
@pytest.mark.parametrize(
    "string, mean, count",
    [("TQ4s", 3, 1), ("RR32,TQ4s", 3, 1), ("TQ4s", 1, 0), ("IVF1,TQ4s", 3, 0)],
)
def test_a_flat_index_warns_once_of_a_costly_mean(string, mean, count, calls):
    x = np.random.default_rng(0).normal(mean, size=(500, 32)).astype("float32")
    messages = warnings_of(string, np.split(x, calls))
    assert len(messages) == count
    assert all("IVF1," in message for message in messages)


def test_the_warning_as_an_error_adds_nothing():
    index = faiss.index_factory(32, "TQ4s")
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="mean"):
        warnings.simplefilter("error")
        index.add(np.ones((200, 32), "float32"))
    assert index.ntotal == 0
