"""Seeded vectors, and indexes over centroids that the test chooses."""

import faiss
import numpy as np
import pytest
from paper_model import parse

import faiss_tq

L2, IP = faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT
both_metrics = pytest.mark.parametrize("metric", [L2, IP], ids=["L2", "IP"])


def gaussian(n, d, seed):
    return np.random.default_rng(seed).standard_normal((n, d), dtype=np.float32)


def clustered(n, d, seed, clusters=8, spread=0.5):
    """n vectors, and the centres around which they lie."""
    centres = gaussian(clusters, d, seed)
    return centres[np.arange(n) % clusters] + spread * gaussian(n, d, seed + 1), centres


def flat_index(d, spelling, metric=L2, *, fit_scale=True, seed=1234):
    index = faiss_tq.IndexTQ(d, *parse(spelling), metric, seed)
    index.fit_scale = fit_scale
    return index


def ivf_index(centroids, spelling, metric, *, fit_scale=True, seed=1234):
    """An empty index that probes all its lists, with the cascade off."""
    nlist, d = centroids.shape
    quantizer = faiss.IndexFlat(d, metric)
    quantizer.add(centroids)
    index = faiss_tq.IndexIVFTQ(quantizer, d, nlist, *parse(spelling), metric, seed)
    index.fit_scale, index.cascade, index.nprobe = fit_scale, False, nlist
    return index


def all_scores(index, queries):
    """The score of every id, for each query."""
    D, I = index.search(queries, index.ntotal)
    assert (np.sort(I) == np.arange(index.ntotal)).all()
    return np.take_along_axis(D, np.argsort(I), axis=1).astype(np.float64)


def exact_scores(queries, x, metric):
    q, x = queries.astype(np.float64), x.astype(np.float64)
    return q @ x.T if metric == IP else (q * q).sum(1)[:, None] - 2 * q @ x.T + (x * x).sum(1)
