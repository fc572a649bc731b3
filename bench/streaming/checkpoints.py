"""The recall that an index gives for its targets as a stream goes by.

The queries are held out from the stream itself. At each checkpoint the "stored" ones lie among all
the vectors that are left, and the "new" ones among the newest quarter of them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bench.datasets.dataset import NEIGHBORS
from bench.recall import promise
from bench.report.results import Row
from bench.streaming import indexes
from bench.streaming.stream import Stream

KEPT = 15
"""Rows of the stream for each one that is held out."""
TARGETS = [
    replace(target, only=("queries", age))
    for age in ("stored", "new")
    for target in promise.TARGETS
]


def run(whole: Stream, description: str, batch: int, most_queries: int) -> Iterator[Row]:
    def kept(count: int) -> int:
        return count - count // (KEPT + 1)

    taken = np.s_[KEPT :: KEPT + 1]
    held_out = whole.vectors[taken]
    stream = replace(
        whole,
        vectors=np.delete(whole.vectors, taken, axis=0),
        initial=kept(whole.initial),
        window=whole.window and kept(whole.window),
    )
    index = indexes.started(indexes.empty(stream, description), stream)
    for stage in stream.stages(batch):
        indexes.feed(index, stream, stage, batch)
        live = held_out[stream.oldest(stage.stop) // KEPT : stage.stop // KEPT]
        for age, pool in ("stored", live), ("new", live[3 * len(live) // 4 :]):
            queries = np.random.default_rng(0).permutation(pool)[:most_queries]
            truth = stream.neighbors(stage.stop, queries, NEIGHBORS)
            label = {"scenario": stream.name, "arrived": stage.stop, "queries": age}
            yield {**label, "count": len(queries), **promise.recalls(index, queries, truth)}
