"""Streams that give k-means nothing to work with."""

import functools

import faiss
import numpy as np
import pytest

from tests.streaming.clouds import (
    IP,
    L2,
    METRICS,
    MOST_HELD,
    D,
    build,
    cloud,
    contents,
    error,
    recall,
    recall_within,
)

N = 18_000
"""More than an index can hold exactly."""
X, QUERIES = cloud(N), cloud(200, seed=1)


def grown(x, metric=L2):
    return build("IVF16,TQ4s_adaptive", x, metric, trained_on=0)


@functools.cache
def usual_recall(metric):
    return recall_within(grown(X, metric), X, QUERIES, 900)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "rows", [X[:1], X[:3], np.zeros((1, D), np.float32)], ids=["one", "three", "zeros"]
)
def test_a_stream_of_duplicates_is_stored_and_found(rows, metric):
    x = np.tile(rows, (N // len(rows), 1))
    index = grown(x, metric)
    assert index.nlist <= 16 and index.health().held <= MOST_HELD
    expected = faiss.knn(rows, x, 5, metric)[0]
    np.testing.assert_allclose(index.search(rows, 5)[0], expected, atol=0.02)
    index.refresh(4, source=x)
    assert error(index, x) < 1e-3


@pytest.mark.parametrize("metric", METRICS)
def test_real_vectors_after_many_zeros_get_their_lists(metric):
    x = np.concatenate([np.zeros_like(X), X])
    assert recall(grown(x, metric), x, QUERIES, nprobe=2) > 0.9


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("d", [1, 3])
def test_a_rising_stream_in_few_dimensions(d, metric):
    x = np.linspace(-1, 1, N)[:, None] + 0.01 * np.random.default_rng(0).normal(size=(N, d))
    x = x.astype(np.float32)
    index = grown(x, metric)
    assert error(index, x) < 1e-4
    index.nprobe = 4
    expected = faiss.knn(x[::500], x, 3, metric)[0]
    np.testing.assert_allclose(index.search(x[::500], 3)[0], expected, atol=0.02)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("norm", [1e-15, 1e15])
def test_recall_does_not_depend_on_the_unit_of_length(norm, metric):
    usual = usual_recall(metric)
    x = X * np.float32(norm)
    index = grown(x, metric)
    assert recall_within(index, x, QUERIES * np.float32(norm), 900) > usual - 0.02


def test_a_few_huge_vectors_do_not_blunt_the_rest():
    x = X.copy()
    x[::1000] *= 1e6
    usual = usual_recall(L2)
    assert recall_within(grown(x), x, QUERIES, 900) > usual - 0.03


@pytest.mark.parametrize(("metric", "world"), [(L2, 1), (IP, 0)])
@pytest.mark.parametrize("empty", ["remove_ids", "reset"])
def test_an_emptied_index_fills_as_well_as_a_new_one(empty, world, metric):
    index = grown(X, metric)
    if empty == "reset":
        index.reset()
    else:
        assert index.remove_ids(faiss.IDSelectorAll()) == N
    assert (index.ntotal, index.health().held) == (0, 0)
    assert (index.search(QUERIES, 2)[1] == -1).all()
    x, queries = cloud(N, world, seed=2), cloud(200, world, seed=1)
    index.add(x)
    expected = recall_within(build(f"IVF{index.nlist},TQ4s", x, metric), x, queries, 900)
    assert recall_within(index, x, queries, 900) > expected - 0.03


@pytest.mark.parametrize("kind", [faiss.DirectMap.NoMap, faiss.DirectMap.Hashtable])
def test_vectors_that_share_an_id_stay_distinct(kind):
    index = faiss.index_factory(D, "IVF16,TQ4s_adaptive")
    index.set_direct_map_type(kind)
    index.add_with_ids(X, np.arange(N) // 3)
    ids, vectors = contents(index)
    np.testing.assert_array_equal(ids, np.arange(N) // 3)
    gaps = ((vectors.reshape(-1, 1, 3, D) - X.reshape(-1, 3, 1, D)) ** 2).sum(axis=3)
    assert gaps.min(axis=2).max() < 0.05
    assert index.remove_ids(faiss.IDSelectorRange(0, N)) == N
    assert index.health().held == 0
