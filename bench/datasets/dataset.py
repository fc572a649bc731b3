"""A data set in memory: vectors, queries and their exact neighbours."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import faiss
import numpy as np
from numpy.typing import NDArray

from bench.datasets.cache import cache_dir, staged

Vectors = NDArray[np.float32]
Ids = NDArray[np.int64]

NEIGHBORS = 100
"""Exact neighbours kept for each query, as in the files of ann-benchmarks."""


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """`neighbors[i]` lists the rows of `base` nearest to `queries[i]`, nearest first.

    `metric` is a FAISS metric. An angular set holds unit vectors under `METRIC_INNER_PRODUCT`.
    """

    name: str
    base: Vectors
    queries: Vectors
    neighbors: Ids
    metric: int

    @classmethod
    def from_vectors(cls, name: str, base: Vectors, queries: Vectors, metric: int) -> "Dataset":
        """Make a set whose neighbours come from an exhaustive search."""
        return cls(name, base, queries, exact_neighbors(base, queries, metric), metric)

    @property
    def d(self) -> int:
        return int(self.base.shape[1])

    @cached_property
    def key(self) -> str:
        """A name for cached files that changes with the metric and with the contents of `base`."""
        checksum = zlib.crc32(np.ascontiguousarray(self.base).data, self.metric)
        return f"{self.name}-{len(self.base)}x{self.d}-{checksum:08x}"

    def subset(
        self, size: int | None = None, queries: int | None = None, cached: bool = False
    ) -> "Dataset":
        """Keep a seeded sample of `size` vectors, in their order, and the first `queries`.

        With `cached`, the sample's exact neighbours are kept on disk.
        """
        for what, count in (("size", size), ("queries", queries)):
            if count is not None and count < 1:
                raise ValueError(f"{what} is {count}; it must be at least 1")
        if size is None or size >= len(self.base):
            return replace(self, queries=self.queries[:queries], neighbors=self.neighbors[:queries])
        rows = np.sort(np.random.default_rng(0).choice(len(self.base), size, replace=False))
        base, kept = self.base[rows], self.queries[:queries]
        neighbors = (cached_neighbors if cached else exact_neighbors)(base, kept, self.metric)
        return replace(self, base=base, queries=kept, neighbors=neighbors)

    def __repr__(self) -> str:
        metric = "L2" if self.metric == faiss.METRIC_L2 else "inner product"
        return f"{self.name} ({len(self.base):,} x {self.d}, {metric})"


def exact_neighbors(base: Vectors, queries: Vectors, metric: int, k: int = NEIGHBORS) -> Ids:
    """Return the `k` nearest rows of `base` for each query, or all rows if there are fewer."""
    _, ids = faiss.knn(queries, base, min(k, len(base)), metric)
    return np.asarray(ids, dtype=np.int64)


def cached_neighbors(base: Vectors, queries: Vectors, metric: int, k: int = NEIGHBORS) -> Ids:
    """Return `exact_neighbors`, which are kept on disk by the contents of the vectors."""
    path = cache_dir() / "neighbors" / f"{fingerprint(base, queries)}-{metric}-{k}.npy"
    if not path.exists():
        with staged(path) as draft:
            np.save(draft, exact_neighbors(base, queries, metric, k).astype(np.int32))
    return np.asarray(np.load(path), dtype=np.int64)


def fingerprint(*arrays: Vectors) -> str:
    return "-".join(f"{len(x)}-{zlib.crc32(np.ascontiguousarray(x).data):08x}" for x in arrays)


def recall(found: Ids, neighbors: Ids, k: int = 10) -> float:
    """Return the share of each query's `k` true neighbours among its first `k` results, 0 to 1."""
    if len(found) != len(neighbors):
        raise ValueError(f"got results for {len(found)} queries, neighbours for {len(neighbors)}")
    if neighbors.shape[1] < k:
        raise ValueError(f"recall@{k} needs {k} true neighbours; there are {neighbors.shape[1]}")
    return float((neighbors[:, :k, None] == found[:, None, :k]).any(axis=2).mean())


def normalized(vectors: NDArray[np.number]) -> Vectors:
    """Return a float32 copy with rows of unit length. Zero rows stay zero."""
    copy = np.array(vectors, dtype=np.float32, order="C")
    faiss.normalize_L2(copy)
    return copy


def first_occurrences(vectors: NDArray[np.number]) -> Ids:
    """Return, in order, the numbers of the rows that repeat no earlier row."""
    rows = np.ascontiguousarray(vectors).view(f"V{vectors.shape[1] * vectors.itemsize}")
    return np.sort(np.unique(rows.ravel(), return_index=True)[1])


def hold_out(total: int, queries: int, size: int | None = None) -> tuple[Ids, Ids]:
    """Split `range(total)` at random into at most `size` base rows, in order, and query rows."""
    if total <= queries:
        raise ValueError(f"cannot hold out {queries} queries from {total} vectors")
    shuffled = np.random.default_rng(0).permutation(total)
    return np.sort(shuffled[queries:][:size]), shuffled[:queries]
