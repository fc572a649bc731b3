"""The paper's protocol: train on the first vectors, add the rest in batches, and measure."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from time import process_time
from typing import Any

import numpy as np
from scipy.stats import ortho_group

from bench.datasets import Dataset, Vectors
from bench.datasets.dataset import normalized
from bench.paper import corpus
from bench.paper.indexes import Layout, filled, ivf_flat, ivf_pq, ivf_tq
from bench.paper.intervals import interval, paired
from bench.paper.memo import remembered
from bench.paper.scoring import Score, column, score
from bench.report.results import Row

DEFAULTS = {
    "seeds": [42, 123, 7777],
    "initial": 20_000,
    "batches": 2,
    "trajectory": False,
    "nlist": 160,
    "nprobe": 10,
    "iterations": 10,
    "sample": 10_240,
}

Runs = list[list[Score]]
"""One arm's scores, by seed and then by checkpoint."""


@dataclass(frozen=True, eq=False)
class Stream:
    """Batch i ends before row `ends[i]`; batch 0 is trained on. Each checkpoint is an end."""

    data: Dataset
    layout: Layout
    ends: tuple[int, ...]
    trajectory: bool
    rerank: bool = False

    @classmethod
    def each(cls, data: Dataset, options: argparse.Namespace) -> list["Stream"]:
        """Return the set in its own order, once for each seed."""
        if options.initial + options.batches > len(data.base):
            raise ValueError(
                f"--initial {options.initial} leaves no room for {options.batches} batches "
                f"in {len(data.base)} vectors"
            )
        ends = np.linspace(options.initial, len(data.base), options.batches + 1, dtype=int).tolist()
        return [cls(data, each, tuple(ends), options.trajectory) for each in Layout.each(options)]

    @property
    def initial(self) -> Vectors:
        return self.data.base[: self.ends[0]]

    @cached_property
    def checkpoints(self) -> dict[int, Dataset]:
        """The vectors so far, with their exact neighbours, wherever recall is measured."""
        base, queries = self.data.base, self.data.queries
        return {
            end: replace(
                self.data, base=base[:end], neighbors=corpus.neighbors(base[:end], queries)
            )
            for end in (self.ends if self.trajectory else (self.ends[0], self.ends[-1]))
        }

    def with_vectors(self, base: Vectors, queries: Vectors) -> "Stream":
        return replace(self, data=replace(self.data, base=base, queries=queries))

    def shuffled(self) -> "Stream":
        base = np.random.default_rng(self.layout.seed).permutation(self.data.base)
        return self.with_vectors(base, self.data.queries)

    def mean_shifted(self, shift: float) -> "Stream":
        """Move each batch further in one random direction, the last by `shift`. Queries stay."""
        direction = normalized(
            np.random.default_rng(self.layout.seed).normal(size=(1, self.data.d))
        )
        base = self.data.base.copy()
        for batch, (start, end) in enumerate(pairwise(self.ends), 1):
            distance = shift * batch / (len(self.ends) - 1)
            base[start:end] = normalized(base[start:end] + distance * direction)
        return self.with_vectors(base, self.data.queries)

    def rotated(self) -> "Stream":
        """Turn the queries, and all vectors after the initial ones, by one random rotation."""
        rotation = ortho_group.rvs(self.data.d, random_state=self.layout.seed).astype(np.float32)
        base = np.concatenate([self.initial, self.data.base[self.ends[0] :] @ rotation])
        return self.with_vectors(base, self.data.queries @ rotation)

    def replay(
        self, index: Any, upkeep: Callable[[Any, Vectors], Any] | None = None
    ) -> list[Score]:
        """Feed an empty index, and score it at each checkpoint.

        `upkeep(index, vectors so far)` follows each later batch and returns the index to go on
        with. A score's `upkeep` is the CPU time that it has taken until then.
        """
        scores, spent = [], 0.0
        for start, end in pairwise((0, *self.ends)):
            index.add(self.data.base[start:end])
            if upkeep and start:
                began = process_time()
                index = upkeep(index, self.data.base[:end])
                spent += process_time() - began
            if end in self.checkpoints:
                scores.append(score(index, self.checkpoints[end], self.rerank) | {"upkeep": spent})
        return scores

    def exact(self) -> list[Score]:
        """Replay `IVF,Flat`, whose only loss is the lists that a query does not probe."""
        return remembered(
            ("flat", self._settings), lambda: self.replay(ivf_flat(self._centroids, self.layout))
        )

    def tq(self, upkeep: Callable[[Any, Vectors], Any] | None = None, **kind: Any) -> list[Score]:
        return self.replay(ivf_tq(self._centroids, self.layout, **kind), upkeep)

    def pq(self, width: int, bits: int, retrain: bool) -> list[Score]:
        """Replay IVF-PQ. Retraining makes new lists and a new codebook, and encodes all anew."""

        def rebuilt(_: Any, seen: Vectors) -> Any:
            return filled(ivf_pq(self.layout.cluster(seen), self.layout, seen, width, bits), seen)

        def compute() -> list[Score]:
            index = ivf_pq(self._centroids, self.layout, self.initial, width, bits)
            return self.replay(index, rebuilt if retrain else None)

        return remembered(("pq", width, bits, retrain, self._settings), compute)

    @cached_property
    def _centroids(self) -> Vectors:
        return self.layout.centroids(self.initial)

    @cached_property
    def _settings(self) -> tuple[object, ...]:
        vectors = corpus.fingerprint(self.data.base), corpus.fingerprint(self.data.queries)
        return vectors, self.layout, self.ends, self.trajectory, self.rerank


def at(runs: Runs, checkpoint: int, name: str = "recall") -> list[float]:
    """Return one figure of one checkpoint, for each seed."""
    return column([scores[checkpoint] for scores in runs], name)


def summary(arms: dict[str, Runs], streams: Sequence[Stream]) -> list[Row]:
    """Return a row for each arm, and for IVF-PQ a second one with its codes ranked by L2."""
    rows = []
    for arm, runs in arms.items():
        row: Row = {"index": arm, **_recalls(runs, streams[0], "recall")}
        if streams[0].rerank:
            row["re-ranked"] = interval(at(runs, -1, "reranked"))
        row["codes a query"] = round(np.mean(at(runs, -1, "scanned")))
        if any(upkeep := at(runs, -1, "upkeep")):
            row["upkeep, CPU s"] = interval(upkeep)
        rows.append(row)
        if "by_l2" in runs[0][0]:
            rows.append({"index": f"{arm}, by L2", **_recalls(runs, streams[0], "by_l2")})
    return rows


def contrast(arms: dict[str, Runs], one: str, other: str) -> Row:
    """Return the paired difference in final recall between two arms."""
    return {
        "pair": f"{one} - {other}",
        "difference": paired(at(arms[one], -1), at(arms[other], -1)),
    }


def _recalls(runs: Runs, stream: Stream, name: str) -> Row:
    row = {f"at {end:,}": interval(at(runs, i, name)) for i, end in enumerate(stream.checkpoints)}
    return row | {"change": paired(at(runs, -1, name), at(runs, 0, name))}
