"""The adaptive index at the end of a stream, against one rebuilt from the raw vectors."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

from bench.datasets import Vectors
from bench.measure.timing import best_of, search_seconds
from bench.report.results import Row
from bench.streaming import curves, indexes, stock
from bench.streaming.indexes import Index
from bench.streaming.streams import Stream

SHARES = (0.02, 0.08)
"""The parts of the index that a query scans, at which recall is compared."""
TIMED_QUERIES = 1000


@dataclass
class Comparison:
    stream: Stream
    repeats: int
    """Of each timing of searches; 0 leaves them out."""
    with_frozen: bool = True

    @cached_property
    def rebuilt(self) -> Index:
        """With the number of lists that the adaptive index aims at."""
        end = len(self.stream.vectors)
        nlist = max(self.stream.nlist, math.isqrt(len(self.stream.live(end))))
        return indexes.rebuilt(self.stream, end, nlist)[0]

    def run(self, batch: int) -> tuple[Row, list[Row]]:
        """Return a row on the ingest, and a row for each set of queries and share of the codes."""
        stream = self.stream
        arms = {"adaptive": indexes.adaptive(stream)}
        if self.with_frozen:
            arms["frozen"] = indexes.frozen(stream)
        seconds = dict.fromkeys(arms, 0.0)
        for stage in stream.stages(batch, count=20):
            for name, index in arms.items():
                seconds[name] += indexes.feed(index, stream, stage, batch)

        health = arms["adaptive"].health()
        arms["rebuilt"] = self.rebuilt

        label = {"scenario": stream.name, "batch": batch}
        arrivals = len(stream.vectors) - stream.initial
        ingest = {
            **label,
            "vectors": arms["adaptive"].ntotal,
            "lists, spelled": stream.nlist,
            "lists, adaptive": health.nlist,
            "lists, rebuilt": self.rebuilt.nlist,
            "imbalance, adaptive": health.imbalance,
            "imbalance, rebuilt": arms["rebuilt"].health().imbalance,
            "held": health.held,
            **{f"vectors/s, {name}": arrivals / spent for name, spent in seconds.items()},
        }
        if self.with_frozen:
            ingest["rate ratio"] = seconds["frozen"] / seconds["adaptive"]
        searches = [
            {**label, "queries": age, **row}
            for age, queries in stream.queries.items()
            for row in self._searches(arms, queries)
        ]
        return ingest, searches

    def _searches(self, arms: Mapping[str, Index], queries: Vectors) -> Iterator[Row]:
        truth = stock.neighbors(self.stream, len(self.stream.vectors), queries)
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
                target = min(recalls["adaptive"], recalls["rebuilt"])
                blends = {n: curves.blend_for(sweeps[n], target) for n in ("adaptive", "rebuilt")}
                speeds = self._speeds(arms, blends, queries[:TIMED_QUERIES])
                row.update({f"queries/s, {name}": speed for name, speed in speeds.items()})
                row["speed ratio"] = speeds["adaptive"] / speeds["rebuilt"]
            yield row

    def _speeds(
        self, arms: Mapping[str, Index], blends: Mapping[str, dict[int, float]], queries: Vectors
    ) -> dict[str, float]:
        def trial(index: Index, nprobe: int) -> float:
            index.nprobe = nprobe
            search = partial(index.search, k=stock.K)
            return search_seconds(search, queries, len(queries), time.process_time)

        trials = {(n, p): partial(trial, arms[n], p) for n, blend in blends.items() for p in blend}
        times = best_of(trials, self.repeats)
        return {
            name: math.prod(times[name, nprobe] ** -weight for nprobe, weight in blend.items())
            for name, blend in blends.items()
        }
