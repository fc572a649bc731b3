"""Makes the indexes, and feeds a stream to them. None of them keeps the raw vectors."""

import time
from functools import lru_cache
from typing import Any

import faiss
import numpy as np

import faiss_tq
from bench.streaming import stock
from bench.streaming.streams import Stream

Index = Any
"""A `faiss.IndexIVF`."""

CODE = "TQ4s"
PQ_TRAINING_VECTORS = 16_384


def adaptive(stream: Stream) -> Index:
    """An adaptive index that is trained on the initial vectors, if any, and holds them."""
    index = faiss_tq.clone_index(_trained_adaptive(stream))
    _add(index, stream, 0, stream.initial)
    return index


def frozen(stream: Stream, code: str = CODE) -> Index:
    """The same, frozen. If the stream starts empty, it is trained on the first arrivals."""
    training = stream.vectors[: stream.initial or 39 * stream.nlist]
    index = _empty(stream, stream.nlist, code)
    index.quantizer.add(stock.centroids(training, stream.metric, stream.nlist)[0])
    # A PQ codebook needs 256 vectors, so a stream that is scaled far down repeats its first ones.
    index.train(np.resize(training, (max(len(training), 256), stream.d)))
    _add(index, stream, 0, stream.initial)
    return index


def rebuilt(stream: Stream, end: int, nlist: int, code: str = CODE) -> tuple[Index, float]:
    """A new index of the raw vectors that are left after `end` arrivals, and its CPU seconds."""
    centroids, clustering = stock.centroids(stream.live(end), stream.metric, nlist)
    index = _empty(stream, nlist, code)
    index.quantizer.add(centroids)
    start = time.process_time()
    index.train(stream.live(end))
    _add(index, stream, stream.oldest(end), end)
    return index, clustering + time.process_time() - start


def pq_code(d: int) -> str:
    """Four bits a coordinate, the nearest to TQ4s's five that a byte a subspace allows."""
    return f"PQ{d // 2 if d % 2 == 0 else d}np"


def feed(index: Index, stream: Stream, ids: range, batch: int) -> float:
    """Add a run of the stream, removing what leaves the window. Returns the CPU seconds."""
    start = time.process_time()
    for first in ids[::batch]:
        end = min(first + batch, ids.stop)
        _add(index, stream, first, end)
        if stream.window:
            index.remove_ids(np.arange(stream.oldest(first), stream.oldest(end)))
    return time.process_time() - start


@lru_cache(maxsize=1)
def _trained_adaptive(stream: Stream) -> Index:
    index = _empty(stream, stream.nlist, f"{CODE}_adaptive")
    if stream.initial:
        index.train(stream.vectors[: stream.initial])
    return index


def _empty(stream: Stream, nlist: int, code: str) -> Index:
    index: Index = faiss_tq.index_factory(stream.d, f"IVF{nlist},{code}", stream.metric)
    if isinstance(index, faiss.IndexIVFPQ):
        index.pq.cp.max_points_per_centroid = PQ_TRAINING_VECTORS // 256
        index.pq.cp.min_points_per_centroid = 1
        index.pq.cp.niter = 10
    if stream.window:
        index.set_direct_map_type(faiss.DirectMap.Hashtable)  # type: ignore[attr-defined]
    return index


def _add(index: Index, stream: Stream, first: int, end: int) -> None:
    index.add_with_ids(stream.vectors[first:end], np.arange(first, end))
