"""Makes the indexes, and feeds a stream to them. None of them keeps the raw vectors."""

import time
from functools import lru_cache
from typing import Any

import faiss
import numpy as np

import faiss_tq
from bench.streaming.stream import Stream

Index = Any
"""A `faiss.IndexIVF`."""

PQ_TRAINING_VECTORS = 16_384


def adaptive(stream: Stream, code: str) -> Index:
    """An adaptive index that is trained on the initial vectors, if any, and holds them."""
    return started(_trained_adaptive(stream, code), stream)


def frozen(stream: Stream, code: str) -> Index:
    """The same, frozen. If the stream starts empty, it is trained on the first arrivals."""
    training = stream.vectors[: stream.initial or 39 * stream.nlist]
    index = empty(stream, f"IVF{stream.nlist},{code}")
    # A PQ codebook needs 256 vectors, so a stream that is scaled far down repeats its first ones.
    index.train(np.resize(training, (max(len(training), 256), stream.d)))
    return started(index, stream)


def rebuilt(stream: Stream, end: int, nlist: int, code: str) -> tuple[Index, float]:
    """A new index of the raw vectors that are left after `end` arrivals, and its CPU seconds."""
    index = empty(stream, f"IVF{nlist},{code}")
    start = time.process_time()
    index.train(stream.live(end))
    _add(index, stream, stream.oldest(end), end)
    return index, time.process_time() - start


def empty(stream: Stream, description: str) -> Index:
    try:
        index: Index = faiss_tq.index_factory(stream.d, description, stream.metric)
    except RuntimeError as error:
        raise ValueError(f"{description} is no factory string: {error}") from error
    if isinstance(index, faiss.IndexIVFPQ):
        index.pq.cp.max_points_per_centroid = PQ_TRAINING_VECTORS // 256
        index.pq.cp.min_points_per_centroid = 1
        index.pq.cp.niter = 10
    if stream.window:
        index.set_direct_map_type(faiss.DirectMap.Hashtable)  # type: ignore[attr-defined]
    return index


def started(template: Index, stream: Stream) -> Index:
    """A copy of an index that holds the stream's initial vectors and no others."""
    index = faiss_tq.clone_index(template)
    if index.ntotal:
        index.reset()
    _add(index, stream, 0, stream.initial)
    return index


def pq_code(d: int) -> str:
    """Four bits a coordinate, the nearest to TQ4s's five that a byte a subspace allows."""
    return f"PQ{d // 2 if d % 2 == 0 else d}np"


def feed(index: Index, stream: Stream, rows: range, batch: int) -> float:
    """Add a run of the stream, removing what leaves the window. Returns the CPU seconds."""
    start = time.process_time()
    if stream.in_place:
        index.update_vectors(
            stream.ids(rows.start, rows.stop), stream.vectors[rows.start : rows.stop]
        )
    else:
        for first in rows[::batch]:
            end = min(first + batch, rows.stop)
            _add(index, stream, first, end)
            if stream.window:
                index.remove_ids(stream.ids(stream.oldest(first), stream.oldest(end)))
    return time.process_time() - start


@lru_cache(maxsize=1)
def _trained_adaptive(stream: Stream, code: str) -> Index:
    index = empty(stream, f"IVF{stream.nlist},{code}_adaptive")
    if stream.initial:
        index.train(stream.vectors[: stream.initial])
    return index


def _add(index: Index, stream: Stream, first: int, end: int) -> None:
    index.add_with_ids(stream.vectors[first:end], stream.ids(first, end))
