"""The HDF5 format of ann-benchmarks."""

from pathlib import Path

import faiss
import h5py
import numpy as np

from bench.datasets.cache import staged
from bench.datasets.dataset import NEIGHBORS, Dataset, Vectors, normalized

METRICS = {
    "euclidean": faiss.METRIC_L2,
    "angular": faiss.METRIC_INNER_PRODUCT,
    "dot": faiss.METRIC_INNER_PRODUCT,
    "ip": faiss.METRIC_INNER_PRODUCT,
}


def read(path: Path) -> Dataset:
    """Read a file. Angular vectors are normalised, so that their inner product is the cosine."""
    if not h5py.is_hdf5(path):
        raise ValueError(f"{path} is not an HDF5 file")
    with h5py.File(path, "r") as file:
        for array in ("train", "test", "neighbors"):
            if array not in file:
                raise ValueError(f"{path} is not an ann-benchmarks file: it has no {array!r} array")
        distance = file.attrs.get("distance")
        if isinstance(distance, bytes):
            distance = distance.decode()
        if distance not in METRICS:
            raise ValueError(f"{path} has distance {distance!r}; it must be one of {list(METRICS)}")
        base, queries = (np.asarray(file[array], dtype=np.float32) for array in ("train", "test"))
        neighbors = np.asarray(file["neighbors"], dtype=np.int64)
    if base.ndim != 2 or queries.shape[1:] != base.shape[1:] or len(neighbors) != len(queries):
        raise ValueError(
            f"{path} has shapes that do not match: train {base.shape}, test {queries.shape}, "
            f"neighbors {neighbors.shape}"
        )
    if distance == "angular":
        faiss.normalize_L2(base)
        faiss.normalize_L2(queries)
    return Dataset(path.stem, base, queries, neighbors, METRICS[distance])


def write(path: Path, base: Vectors, queries: Vectors, distance: str) -> None:
    """Write vectors with their exact neighbours. `distance` is "euclidean" or "angular"."""
    if distance not in ("euclidean", "angular"):
        raise ValueError(f"distance is {distance!r}; it must be 'euclidean' or 'angular'")
    if distance == "angular":
        base, queries = normalized(base), normalized(queries)
    _, neighbors = faiss.knn(queries, base, min(NEIGHBORS, len(base)), METRICS[distance])
    # The search expands |q - x|² into terms that cancel; the differences keep every digit.
    squared = np.array(
        [
            ((base[ids] - query) ** 2).sum(axis=1)
            for query, ids in zip(queries, neighbors, strict=True)
        ]
    )
    order = np.argsort(squared, axis=1, kind="stable")
    squared = np.take_along_axis(squared, order, axis=1)
    with staged(path) as draft, h5py.File(draft, "w") as file:
        file.attrs.update(
            type="dense", distance=distance, dimension=base.shape[1], point_type="float"
        )
        file["train"] = base
        file["test"] = queries
        file["neighbors"] = np.take_along_axis(neighbors, order, axis=1).astype(np.int32)
        # Between unit vectors, 1 - cosine is half the squared distance.
        file["distances"] = squared / 2 if distance == "angular" else np.sqrt(squared)
