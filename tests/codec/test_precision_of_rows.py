"""Where vectors lie close together, rows and postings are as precise as a plain index's codes."""

import faiss
import numpy as np
import pytest

import faiss_tq  # noqa: F401

D, N, NLIST = 48, 4000, 16


def tight_groups(rng, n):
    return rng.normal(size=(NLIST, D))[np.arange(n) % NLIST] + 0.01 * rng.normal(size=(n, D))


def tight_and_loose_groups(rng, n):
    widths = np.where(np.arange(n) % 2, 0.01, 0.5)[:, None]
    return rng.normal(size=(NLIST, D))[np.arange(n) % NLIST] + widths * rng.normal(size=(n, D))


def near_duplicates(rng, n):
    return rng.normal(size=(200, D))[np.arange(n) % 200] + 0.05 * rng.normal(size=(n, D))


def common_mean(rng, n):
    return 30 + rng.normal(size=(n, 12)) @ rng.normal(size=(12, D)) / 3


def measure(index, x, queries):
    """Recall@10 in a search of all lists, and the median error of the scores that it gives."""
    params = faiss.SearchParametersIVF(nprobe=max(index.nlist, NLIST))
    scores, labels = index.search(queries, 10, params=params)
    x, queries = x.astype(float), queries.astype(float)
    exact = queries @ x.T
    if index.metric_type == faiss.METRIC_L2:
        exact = 2 * exact - (x * x).sum(axis=1) - (queries * queries).sum(axis=1)[:, None]
        scores = -scores
    truth = np.argsort(-exact, axis=1)[:, :10]
    recall = (labels[:, :, None] == truth[:, None]).any(axis=2).mean()
    return recall, np.median(np.abs(scores - np.take_along_axis(exact, labels, 1)))


@pytest.mark.parametrize("metric", [faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT])
@pytest.mark.parametrize("code", ["TQ4s", "TQ8"])
@pytest.mark.parametrize(
    "make", [tight_groups, tight_and_loose_groups, near_duplicates, common_mean]
)
def test_rows_score_no_worse_than_a_plain_index(make, code, metric):
    x, queries = np.split(make(np.random.default_rng(0), N + 400).astype(np.float32), [N])
    queries = queries[1::2].copy()  # Those of the tight groups, where some are loose.
    plain = faiss.index_factory(D, f"IVF{NLIST},{code}", metric)
    plain.train(x)
    plain.add(x)
    recall, error = measure(plain, x, queries)
    for suffix in "_spill2", "_adaptive", "_spill2_adaptive":
        index = faiss.index_factory(D, f"IVF{NLIST},{code}{suffix}", metric)
        index.train(x)
        for part in np.split(x, 4):
            index.add(part)
        assert index.health().held < N / 4  # Exact copies must not decide the median.
        ours = measure(index, x, queries)
        assert ours[0] >= recall - 0.02 and ours[1] <= 1.2 * error, (suffix, ours, recall, error)
