"""Sets derived from a real one. Their names say so."""

import faiss
import numpy as np

from bench.datasets.dataset import Dataset, Vectors, normalized


def with_dimension(dataset: Dataset, d: int) -> Dataset:
    """Map a set to `d` dimensions by a seeded orthonormal matrix, and find its neighbours again.

    Fewer dimensions are a random projection. More dimensions keep every distance, so the set keeps
    its intrinsic dimension. Inner-product vectors come out at unit length.
    """
    if d < 1:
        raise ValueError(f"d is {d}; it must be at least 1")
    if d == dataset.d:
        return dataset
    gaussian = np.random.default_rng(0).normal(size=(max(d, dataset.d), min(d, dataset.d)))
    columns = np.linalg.qr(gaussian)[0].astype(np.float32)
    matrix = columns if d < dataset.d else columns.T

    def mapped(vectors: Vectors) -> Vectors:
        product: Vectors = vectors @ matrix
        return product if dataset.metric == faiss.METRIC_L2 else normalized(product)

    name = f"{dataset.name}-derived-{d}d"
    return Dataset.from_vectors(name, mapped(dataset.base), mapped(dataset.queries), dataset.metric)
