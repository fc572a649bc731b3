"""Clustered inserts and deletes, in the manner of the streaming track of big-ann-benchmarks."""

from dataclasses import dataclass

import numpy as np

from bench import datasets
from bench.datasets import Dataset, Ids
from bench.streaming.stream import K

CLUSTERS = 32
ROUND_WEIGHTS = (100, 15, 10, 5, 3)
"""A cluster's vectors are shared among the rounds by a Dirichlet draw with these, in any order."""
DELETED = (0.5, 0.9)
"""The least and the most of a cluster's live vectors that a round deletes."""


@dataclass(frozen=True, eq=False)
class Step:
    """Inserts or deletes `ids`, which are rows of the set. A search follows if it has `truth`."""

    inserts: bool
    ids: Ids
    live: int
    truth: Ids | None


def steps(dataset: Dataset, searches: int) -> list[Step]:
    """Each round inserts into one cluster after another, and then deletes the oldest of each."""
    changes = _changes(datasets.assignments(dataset, CLUSTERS))
    if searches > len(changes):
        raise ValueError(f"--searches is {searches}; the runbook has {len(changes)} steps")
    searched = {int((i + 0.5) * len(changes) / searches) for i in range(searches)}
    present = np.zeros(len(dataset.base), bool)
    runbook = []
    for number, (inserts, ids) in enumerate(changes):
        present[ids] = inserts
        live, truth = np.flatnonzero(present), None
        if number in searched and len(live) >= K:
            base = dataset.base[live]
            truth = live[datasets.cached_neighbors(base, dataset.queries, dataset.metric, K)]
        runbook.append(Step(inserts, ids, len(live), truth))
    return runbook


def _changes(clusters: Ids) -> list[tuple[bool, Ids]]:
    rng = np.random.default_rng(0)
    rounds: list[tuple[list[Ids], list[Ids]]] = [([], []) for _ in ROUND_WEIGHTS]
    for cluster in range(CLUSTERS):
        members = rng.permutation(np.flatnonzero(clusters == cluster))
        shares = rng.permutation(rng.dirichlet(ROUND_WEIGHTS))
        ends = np.rint(shares.cumsum() * len(members)).astype(int)
        oldest = start = 0
        for (inserts, deletes), end in zip(rounds, ends, strict=True):
            gone = int(rng.uniform(*DELETED) * (end - oldest))
            inserts.append(members[start:end])
            deletes.append(members[oldest : oldest + gone])
            oldest, start = oldest + gone, end
    return [
        (kind, ids)
        for phases in rounds
        for kind, phase in zip((True, False), phases, strict=True)
        for ids in phase
        if len(ids)
    ]
