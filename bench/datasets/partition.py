"""Coarse centroids that every index in a comparison shares."""

import faiss
import numpy as np

from bench.datasets.cache import cache_dir, staged
from bench.datasets.dataset import Dataset, Ids, Vectors, exact_neighbors

TRAINING_VECTORS = 256_000
"""K-means samples no more than this, unless that leaves under 64 vectors a centroid."""


def centroids(dataset: Dataset, nlist: int) -> Vectors:
    """Return the centroids that FAISS trains for `IVF<nlist>` on this set, cached on disk.

    Under inner product FAISS keeps them at unit length, so L2 picks the same lists.
    """
    if not 1 <= nlist <= len(dataset.base):
        raise ValueError(f"nlist is {nlist}; for {dataset} it must be 1 to {len(dataset.base)}")
    path = cache_dir() / "centroids" / f"{dataset.key}-{nlist}.npy"
    if not path.exists():
        index = faiss.index_factory(dataset.d, f"IVF{nlist},Flat", dataset.metric)
        ivf = faiss.extract_index_ivf(index)
        ivf.cp.max_points_per_centroid = min(256, max(64, TRAINING_VECTORS // nlist))
        index.train(dataset.base)
        with staged(path) as draft:
            np.save(draft, ivf.quantizer.reconstruct_n(0, nlist))
    return np.asarray(np.load(path), dtype=np.float32)


def assignments(dataset: Dataset, nlist: int) -> Ids:
    """Return the number of each base vector's nearest centroid, cached on disk."""
    path = cache_dir() / "centroids" / f"{dataset.key}-{nlist}-assignments.npy"
    if not path.exists():
        nearest = exact_neighbors(centroids(dataset, nlist), dataset.base, dataset.metric, k=1)
        with staged(path) as draft:
            np.save(draft, nearest.ravel().astype(np.int32))
    return np.asarray(np.load(path), dtype=np.int64)
