"""Small indexes of every TQ kind, and what the tests of awkward input hold them against."""

from contextlib import contextmanager

import faiss
import numpy as np
import pytest

import faiss_tq  # noqa: F401

D = 24
FROZEN, ADAPTIVE, FLAT = "IVF8,TQ4s", "IVF8,TQ4s_adaptive", "TQ4s"
L2, IP = faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT

every_kind = pytest.mark.parametrize("string", [FROZEN, ADAPTIVE, FLAT])
ivf_kinds = pytest.mark.parametrize("string", [FROZEN, ADAPTIVE])
both_metrics = pytest.mark.parametrize("metric", [L2, IP], ids=["L2", "IP"])


def vectors(n, d=D, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d), dtype="float32")


XB, XQ = vectors(1000), vectors(20, seed=1)
XB.flags.writeable = XQ.flags.writeable = False


def trained(string, metric=L2, x=XB):
    """It probes every list."""
    index = faiss.index_factory(x.shape[1], string, metric)
    if ivf := faiss.try_extract_index_ivf(index):
        ivf.nprobe, ivf.cp.min_points_per_centroid = ivf.nlist, 1
    index.train(x)
    return index


def filled(string, metric=L2, x=XB):
    index = trained(string, metric, x)
    index.add(x)
    return index


def exact_scores(xq, xb, metric):
    xq, xb = xq.astype("float64"), xb.astype("float64")
    if metric == IP:
        return xq @ xb.T
    return (xq**2).sum(1)[:, None] + (xb**2).sum(1) - 2 * xq @ xb.T


def check_scores(index, xq, xb, k=10, error=0.052):
    """Each score is within six deviations of NumPy's, and few clearly better vectors are missed.

    `error` is the relative error of a code: 0.052 at five bits.
    """
    scores, labels = index.search(xq, k)
    assert np.isfinite(scores).all() and labels.min() >= 0
    exact = exact_scores(xq, xb, index.metric_type)
    query_norms, norms = (np.linalg.norm(x.astype("float64"), axis=1) for x in (xq, xb))
    reach = query_norms[:, None] + norms.max() * (index.metric_type == L2)
    slack = 12 * error * reach * norms.max() / np.sqrt(index.d)
    assert np.all(np.abs(scores - np.take_along_axis(exact, labels, 1)) <= slack)
    best = np.sort(exact, axis=1)[:, :: 1 if index.metric_type == L2 else -1][:, :k]
    assert np.mean(np.abs(scores - best) <= slack) >= 0.95


def check_same(result, expected):
    for ours, theirs in zip(result, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@contextmanager
def refused(cause, *indexes):
    """The block raises an error that matches `cause`, and the indexes save as they did before."""
    before = [faiss.serialize_index(index).tobytes() for index in indexes]
    with pytest.raises((RuntimeError, ValueError), match=cause):
        yield
    assert [faiss.serialize_index(index).tobytes() for index in indexes] == before
