"""Coarse centroids that every index in a comparison shares."""

import faiss
import numpy as np

from bench.datasets.cache import cache_dir, staged
from bench.datasets.dataset import Dataset, Vectors


def centroids(dataset: Dataset, nlist: int) -> Vectors:
    """Return the centroids that FAISS trains for `IVF<nlist>` on this set, cached on disk.

    Under inner product FAISS keeps them at unit length, so L2 picks the same lists.
    """
    if not 1 <= nlist <= len(dataset.base):
        raise ValueError(f"nlist is {nlist}; for {dataset} it must be 1 to {len(dataset.base)}")
    path = cache_dir() / "centroids" / f"{dataset.key}-{nlist}.npy"
    if not path.exists():
        index = faiss.index_factory(dataset.d, f"IVF{nlist},Flat", dataset.metric)
        index.train(dataset.base)
        with staged(path) as draft:
            np.save(draft, faiss.extract_index_ivf(index).quantizer.reconstruct_n(0, nlist))
    return np.asarray(np.load(path), dtype=np.float32)
