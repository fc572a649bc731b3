"""Gaussian groups under L2, in the orders of arrival that are hardest on an adaptive partition."""

import math

import faiss
import numpy as np
from numpy.typing import NDArray

from bench.datasets import Vectors
from bench.datasets.dataset import normalized
from bench.streaming.stream import Stream, root

SMALL_GROUP = 100
LARGE_GROUPS = 20


def early_groups(size: int, queries: int) -> Stream:
    """A hundredth of the vectors in small tight groups, then unrelated large loose ones."""
    rng = np.random.default_rng(0)
    small = rng.normal(size=(math.ceil(size / 100 / SMALL_GROUP), 64))
    large = rng.normal(size=(LARGE_GROUPS, 64))
    first = _around(rng, small.repeat(SMALL_GROUP, axis=0), 0.1)
    rest = _around(rng, large.repeat((size - len(first)) // LARGE_GROUPS, axis=0), 0.3)
    both = {
        "new": _around(rng, rng.choice(large[-2:], queries), 0.3),
        "old": _around(rng, rng.choice(small, queries), 0.1),
    }
    vectors = np.concatenate([first, rest])
    return Stream("early-groups", faiss.METRIC_L2, vectors, 0, both, root(size // 20))


def chunks(size: int, queries: int) -> Stream:
    """Small groups of unit vectors, one group after another, as the chunks of documents arrive."""
    rng = np.random.default_rng(0)
    documents = rng.normal(size=(math.ceil(size / SMALL_GROUP), 64))
    vectors = normalized(_around(rng, documents.repeat(SMALL_GROUP, axis=0), 0.3))
    quarter = math.ceil(len(documents) / 4)
    both = {
        age: normalized(_around(rng, rng.choice(part, queries), 0.3))
        for age, part in (("new", documents[-quarter:]), ("old", documents[:quarter]))
    }
    return Stream("chunks", faiss.METRIC_L2, vectors, 0, both, root(size // 4))


def bulk_update(size: int, queries: int) -> Stream:
    """One cloud, all of which a single call then replaces by another that lies far from it."""
    rng = np.random.default_rng(0)
    places = np.repeat([0.0, 5.0], [size, size + queries])[:, None] * np.ones(32)
    vectors, held_out = np.split(_around(rng, places, 1), [2 * size])
    new, nlist = {"new": held_out}, root(size // 6)
    return Stream("bulk-update", faiss.METRIC_L2, vectors, size, new, nlist, size, in_place=True)


def _around(rng: np.random.Generator, centres: NDArray[np.float64], spread: float) -> Vectors:
    return rng.normal(centres, spread).astype(np.float32)
