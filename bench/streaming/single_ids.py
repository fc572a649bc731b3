"""The time to replace or remove one id through the hashtable map, at two sizes of index."""

import time

import faiss
import numpy as np

from bench.report.results import Row
from bench.streaming import indexes
from bench.streaming.indexes import Index
from bench.streaming.stream import Stream

CALLS = 10_000
"""Enough to take in an adaptive index's upkeep, which a few thousand changes set off."""


def run(stream: Stream, code: str) -> list[Row]:
    rows = []
    total = len(stream.vectors)
    for name, make in (("frozen", indexes.frozen), ("adaptive", indexes.adaptive)):
        index, arrived = make(stream, code), stream.initial
        index.set_direct_map_type(faiss.DirectMap.Hashtable)  # type: ignore[attr-defined]
        for size in (total // 10, total):
            indexes.feed(index, stream, range(arrived, size), size)
            arrived = size
            rows.append({"index": name, "vectors": size, **_time_calls(index, stream, size)})
    return rows


def _time_calls(index: Index, stream: Stream, size: int) -> Row:
    """Leaves the index with the ids that it had."""
    ids = np.random.default_rng(0).choice(size, min(CALLS, size // 10), replace=False)
    vectors = stream.vectors[ids]
    start = time.process_time()
    for i in range(len(ids)):
        index.update_vectors(ids[i : i + 1], vectors[i - 1][None])
    replaced = time.process_time()
    for i in range(len(ids)):
        index.remove_ids(ids[i : i + 1])
    removed = time.process_time()
    index.add_with_ids(vectors, ids)
    return {
        "lists": index.nlist,
        "replace, µs": 1e6 * (replaced - start) / len(ids),
        "remove, µs": 1e6 * (removed - replaced) / len(ids),
    }
