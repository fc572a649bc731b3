"""A data set in the paper's setting: unit vectors under inner product."""

import zlib
from pathlib import Path

import faiss
import numpy as np

from bench import datasets
from bench.datasets import Dataset, Ids, Vectors, encoder_swap
from bench.datasets.dataset import NEIGHBORS, normalized
from bench.paper.memo import remembered


def load(source: str, size: int, queries: int, query_file: str | None = None) -> Dataset:
    """Load at most `size` vectors: a sample of a set in its order, or the first rows of a file."""
    is_set = source in datasets.NAMES or Path(source).suffix.lower() in ("", ".hdf5", ".h5")
    if is_set and query_file is not None:
        raise ValueError(f"{source} has its own queries; leave out --query-file")
    if source in encoder_swap.ENCODERS:
        name, (base, held_out) = source, encoder_swap.first(source, size, queries)
    elif is_set:
        whole = datasets.load(source)
        name, base, held_out = whole.name, whole.base, whole.queries[:queries]
        if size >= len(base) and whole.metric == faiss.METRIC_INNER_PRODUCT and _is_unit(base):
            return whole.subset(queries=queries)
        if size < len(base):
            base = base[np.sort(np.random.default_rng(0).choice(len(base), size, replace=False))]
    else:
        from faiss_tq.cli.vectors import read_vectors

        name = Path(source).stem
        if query_file is not None:
            base, held_out = read_vectors(source, size), read_vectors(query_file, queries)
        else:
            base, held_out = np.split(read_vectors(source, size + queries), [-queries])
    if len(base) < NEIGHBORS:
        raise ValueError(f"{source} gives {len(base)} base vectors; the fewest is {NEIGHBORS}")
    if held_out.shape[1] != base.shape[1]:
        raise ValueError(f"the queries have d = {held_out.shape[1]}, the base {base.shape[1]}")
    base, held_out = _unit(base), _unit(held_out)
    return Dataset(name, base, held_out, neighbors(base, held_out), faiss.METRIC_INNER_PRODUCT)


def neighbors(base: Vectors, queries: Vectors) -> Ids:
    return remembered(
        ("neighbors", fingerprint(base), fingerprint(queries)),
        lambda: datasets.exact_neighbors(base, queries, faiss.METRIC_INNER_PRODUCT),
    )


def fingerprint(vectors: Vectors) -> tuple[int, ...]:
    """Stand for the contents of `vectors` among the settings of a remembered result."""
    return (*vectors.shape, zlib.crc32(np.ascontiguousarray(vectors).data))


def _unit(vectors: Vectors) -> Vectors:
    return vectors if _is_unit(vectors) else normalized(vectors)


def _is_unit(vectors: Vectors) -> bool:
    return np.allclose(np.einsum("ij,ij->i", vectors, vectors), 1)
