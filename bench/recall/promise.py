"""The recalls that an index is asked for, and how close to them it should come."""

import argparse
from dataclasses import dataclass
from typing import Any

import faiss

import faiss_tq
from bench import options
from bench.datasets import Dataset, Ids, Vectors, recall
from bench.peers.method import Search
from bench.peers.our_stream import AUTO
from bench.report.results import Row
from bench.report.targets import Target

UNDER, OVER = 1, 4
"""The points by which recall may fall short of its target, and pass it."""


@dataclass(frozen=True)
class Ask:
    """A recall in percent, of the k nearest."""

    percent: int
    k: int = 10

    def __str__(self) -> str:
        return f"{self.percent} at k = {self.k}"

    def searcher(self, index: Any) -> Search:
        params = faiss_tq.SearchParametersIVFTQ(recall_target=self.percent / 100)
        return lambda queries: index.search(queries, self.k, params=params)[1]

    def recall(self, index: Any, queries: Vectors, truth: Ids) -> float:
        return 100 * recall(self.searcher(index)(queries), truth, self.k)


ASKS = (Ask(90), Ask(95), Ask(99), Ask(95, k=1), Ask(95, k=100))
TARGETS = tuple(Target(str(ask), ask.percent - UNDER, ask.percent + OVER) for ask in ASKS)


def recalls(index: Any, queries: Vectors, truth: Ids) -> Row:
    """Return the recall for each of `ASKS` whose k the truth covers."""
    return {str(ask): ask.recall(index, queries, truth) for ask in ASKS if ask.k <= truth.shape[1]}


def fill(index: Any, vectors: Vectors) -> None:
    """Add the vectors and search once, since the first calibration may wait for a search."""
    index.add(vectors)
    index.search(vectors[:1], 1)


def claims(index: Any) -> Row:
    """Return what `health` says of the recall, in percent. It says nothing before a calibration."""
    health = index.health()
    shares = {"expected": health.expected_recall, "ceiling": health.recall_ceiling}
    return {name: None if share is None else 100 * share for name, share in shares.items()}


def empty_index(dataset: Dataset, description: str) -> Any:
    try:
        return faiss.index_factory(dataset.d, description, dataset.metric)
    except RuntimeError as error:
        raise ValueError(f"{description} is no factory string: {error}") from error


def parser(description: str | None, queries: int) -> argparse.ArgumentParser:
    """Return a parser with the options of every benchmark of a recall target."""
    made = options.base_parser(description)
    options.add_flag(made, "--ours", AUTO, "a factory string with a target and no training", str)
    options.add_flag(made, "--queries", queries, "that measure recall")
    options.add_threads(made)
    return made
