"""The adaptive index at the end of a stream, against one rebuilt from the raw vectors."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import faiss
import numpy as np

from bench.datasets import Ids, Vectors
from bench.measure.timing import best_of, search_seconds
from bench.report.results import Row
from bench.report.targets import Target
from bench.streaming import curves, indexes
from bench.streaming.indexes import Index
from bench.streaming.stream import K, Stream

SHARES = (0.02, 0.08)
"""The parts of the index that a query scans, at which recall is compared. Most curves are on their
plateau at the second."""
LEVEL = 0.05
"""Speeds are taken this many points under the lower recall. On a plateau, the last one or two
neighbours come at an nprobe that is a matter of chance."""
TIMED_QUERIES = 1000
SAMPLE = 5000
"""Stored vectors whose error is measured, or that serve as queries."""

TARGETS = (
    Target("gap", least=-1, only=("queries", "new")),
    Target("gap", least=-1, only=("queries", "old")),
    Target("speed ratio", least=0.9),
    Target("error ratio, oldest tenth", most=1.1),
    Target("error ratio, all", most=1.1),
    Target("ingest ratio", least=0.5),
    Target("% self-misses", most=0.5),
    Target("% scanned at nprobe 1", most=5, only=("scenario", "chunks")),
)


@dataclass
class Comparison:
    stream: Stream
    code: str
    repeats: int
    """Of each timing of searches; 0 leaves them out."""
    with_frozen: bool = True

    @cached_property
    def references(self) -> dict[str, Index]:
        """The rebuilt index has the number of lists that the adaptive one aims at."""
        stream, end = self.stream, len(self.stream.vectors)
        nlist = max(stream.nlist, math.isqrt(len(stream.live(end))))
        arms = {"rebuilt": indexes.rebuilt(stream, end, nlist, self.code)[0]}
        if self.with_frozen:
            arms["frozen"] = indexes.frozen(stream, self.code)
            indexes.feed(arms["frozen"], stream, range(stream.initial, end), stream.window or end)
        return arms

    def run(self, batch: int) -> tuple[Row, list[Row]]:
        """Return a row on the index, and a row for each set of queries and share of the codes."""
        stream, rebuilt = self.stream, self.references["rebuilt"]
        adaptive = indexes.adaptive(stream, self.code)
        # The frozen rate is that of the same calls on the rebuilt index's lists.
        pacer = indexes.started(rebuilt, stream)
        ours = theirs = 0.0
        for stage in stream.stages(batch, count=20):
            ours += indexes.feed(adaptive, stream, stage, batch)
            theirs += indexes.feed(pacer, stream, stage, batch)

        label = {"scenario": stream.name, "batch": batch}
        searches = [
            {**label, "queries": age, **row}
            for age, queries in stream.queries.items()
            for row in self._searches({"adaptive": adaptive, **self.references}, queries)
        ]
        health, (misses, scanned) = adaptive.health(), self._own_vectors(adaptive)
        state = {
            **label,
            "vectors": adaptive.ntotal,
            "lists": health.nlist,
            "rebuilt's lists": rebuilt.nlist,
            "imbalance": health.imbalance,
            "held": health.held,
            "vectors/s": (len(stream.vectors) - stream.initial) / ours,
            "ingest ratio": theirs / ours,
            **{
                f"error ratio, {name}": self._error(adaptive, share) / self._error(rebuilt, share)
                for name, share in (("oldest tenth", 0.1), ("all", 1))
            },
            "% self-misses": misses,
            "rebuilt's": self._own_vectors(rebuilt)[0],
            "% scanned at nprobe 1": scanned,
        }
        return state, searches

    def _stored(self, share: float) -> tuple[Ids, Vectors]:
        """Sample the oldest `share` of the vectors that are left."""
        end = len(self.stream.vectors)
        ids, vectors = self.stream.ids(self.stream.oldest(end), end), self.stream.live(end)
        rows = np.random.default_rng(0).permutation(math.ceil(share * len(ids)))[:SAMPLE]
        return ids[rows], vectors[rows]

    def _error(self, index: Index, share: float) -> float:
        ids, vectors = self._stored(share)
        kind = index.direct_map.type
        index.set_direct_map_type(faiss.DirectMap.Hashtable)  # type: ignore[attr-defined]
        error = float(((index.reconstruct_batch(ids) - vectors) ** 2).sum())
        index.set_direct_map_type(kind)
        return error

    def _own_vectors(self, index: Index) -> tuple[float, float]:
        """Search stored vectors at nprobe 1. Return the percent not found, and of codes scanned."""
        ids, vectors = self._stored(1)
        codes, recall = curves.at_nprobe_1(index, vectors, ids[:, None].repeat(K, axis=1))
        return 100 - recall, 100 * codes / index.ntotal

    def _searches(self, arms: Mapping[str, Index], queries: Vectors) -> Iterator[Row]:
        truth = self.stream.neighbors(len(self.stream.vectors), queries)
        size = arms["rebuilt"].ntotal
        sweeps = {
            name: curves.sweep(index, queries, truth, max(SHARES) * size)
            for name, index in arms.items()
        }
        for share in SHARES:
            recalls = {name: curves.recall_at(sweeps[name], share * size) for name in arms}
            row = {"codes": round(share * size), **recalls}
            row["gap"] = recalls["adaptive"] - recalls["rebuilt"]
            if self.repeats:
                # The lower of the two recalls is one that both are known to reach.
                target = min(recalls["adaptive"], recalls["rebuilt"]) - LEVEL
                blends = {n: curves.blend_for(sweeps[n], target) for n in ("adaptive", "rebuilt")}
                speeds = self._speeds(arms, blends, queries[:TIMED_QUERIES])
                row["queries/s"] = speeds["adaptive"]
                row["speed ratio"] = speeds["adaptive"] / speeds["rebuilt"]
            yield row

    def _speeds(
        self, arms: Mapping[str, Index], blends: Mapping[str, dict[int, float]], queries: Vectors
    ) -> dict[str, float]:
        def trial(index: Index, lists: int) -> float:
            search = curves.searcher(index, queries, lists)
            return search_seconds(search, queries, len(queries), time.process_time)

        trials = {(n, p): partial(trial, arms[n], p) for n, blend in blends.items() for p in blend}
        times = best_of(trials, self.repeats)
        return {
            name: math.prod(times[name, lists] ** -weight for lists, weight in blend.items())
            for name, blend in blends.items()
        }
