"""Checks the rows of an add, and deals them to the shards. Dask may run these on any worker."""

from typing import Any

import numpy as np

from faiss_tq.distributed._worker import Ids, Vectors

_LONGEST = 0.99e18  # Just under what a shard refuses, so that rounding cannot split a batch.


def check_shape(x: Any, d: int) -> None:
    if x.ndim != 2 or x.shape[1] != d:
        raise ValueError(f"the vectors have shape {x.shape}; the index has dimension {d}")


def check_ids(ids: Any, rows: int | None = None) -> None:
    if ids.ndim != 1 or (rows is not None and ids.shape[0] != rows):
        wanted = "one dimension" if rows is None else f"shape ({rows},), one for each vector"
        raise ValueError(f"the ids have shape {ids.shape}; they must have {wanted}")
    if ids.size and not np.issubdtype(ids.dtype, np.integer):
        raise TypeError(f"the ids are {ids.dtype}; they must be integers")


def check_values(x: Any, first_row: int) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        vectors = np.asarray(x, np.float32)
        bad = np.flatnonzero(~(np.einsum("ij,ij->i", vectors, vectors) <= _LONGEST**2))
    if len(bad):
        raise ValueError(f"row {first_row + bad[0]} holds NaN or infinity, or has a norm of 1e18")


def quotas(sizes: list[int], rows: int) -> list[int]:
    """Share out `rows` so that the smallest shards fill first."""
    order = np.argsort(sizes, kind="stable").tolist()
    while max(sizes[i] for i in order) * len(order) > rows + sum(sizes[i] for i in order):
        order.pop()
    level, extra = divmod(rows + sum(sizes[i] for i in order), len(order))
    shares = [0] * len(sizes)
    for rank, i in enumerate(order):
        shares[i] = level + (rank < extra) - sizes[i]
    return shares


def deal(x: Any, ids: Any, begin: int, end: int) -> tuple[Vectors, Ids]:
    """Take cards `begin` to `end` of a fixed shuffle, so that every shard sees the same mix."""
    rows = np.sort(np.random.default_rng(0).permutation(len(x))[begin:end])
    return np.asarray(x[rows], np.float32), np.asarray(ids[rows], np.int64)
