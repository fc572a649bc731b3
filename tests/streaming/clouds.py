"""Clustered vectors for the streaming tests, and ways to look at an index from outside."""

import signal
from contextlib import contextmanager

import faiss
import numpy as np

import faiss_tq

D = 32
L2, IP = faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT
METRICS = [L2, IP]
MOST_HELD = 16_384


def cloud(n, world=0, seed=0, d=D):
    """Unit vectors in 20 flat clusters. Two worlds have nothing in common."""
    shape = np.random.default_rng([world, d])
    centres, planes = shape.normal(size=(20, d)), shape.normal(size=(20, 5, d))
    rng = np.random.default_rng([world, seed, n])
    x = 0.04 * rng.normal(size=(n, d))
    members = rng.integers(20, size=n)
    for i, (centre, plane) in enumerate(zip(centres, planes, strict=True)):
        x[members == i] += centre + 0.15 * rng.normal(size=((members == i).sum(), 5)) @ plane
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)


def shifted(before, after):
    return np.concatenate([cloud(before), cloud(after, world=1)])


def build(spelling, x, metric=L2, trained_on=None):
    """An index of `x` that is trained on its first rows: all by default, and 0 for no training."""
    index = faiss_tq.index_factory(x.shape[1], spelling, metric)
    if trained_on != 0:
        index.train(x[:trained_on])
    index.add(x)
    return index


def list_sizes(index):
    return np.array([index.invlists.list_size(i) for i in range(index.nlist)])


def contents(index):
    """Every stored id, in ascending order, and the vector that the index has for it."""
    everywhere = faiss.SearchParametersIVF(nprobe=index.nlist)
    origin = np.zeros((1, index.d), np.float32)
    _, ids, vectors = index.search_and_reconstruct(origin, index.ntotal + 1, params=everywhere)
    assert list_sizes(index).sum() == (ids >= 0).sum() == index.ntotal
    order = np.argsort(ids[0, :-1], kind="stable")
    return ids[0, order], vectors[0, order]


def error(index, x):
    """The mean squared distance between each stored vector and row `id` of `x`."""
    ids, vectors = contents(index)
    return ((vectors - x[ids]) ** 2).sum(axis=1).mean()


def state(index):
    """What a failed call must leave as it was."""
    ids, vectors = contents(index)
    centroids = index.quantizer.reconstruct_n(0, index.nlist)
    return list_sizes(index).tolist(), ids.tobytes(), vectors.tobytes(), centroids.tobytes()


def recall(index, x, queries, **parameters):
    truth = faiss.knn(queries, x, 10, index.metric_type)[1]
    params = faiss.SearchParametersIVF(**parameters) if parameters else None
    found = index.search(queries, 10, params=params)[1]
    return (truth[:, :, None] == found[:, None, :]).any(axis=2).mean()


def recall_within(index, x, queries, codes):
    return recall(index, x, queries, nprobe=index.nlist, max_codes=codes)


@contextmanager
def ctrl_c_once(condition):
    """Raises KeyboardInterrupt from a signal handler, when one first runs under `condition`."""

    def handler(*_):
        if condition():
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, lambda *_: None)
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 2e-4, 2e-4)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
