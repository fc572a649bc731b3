"""A rejected idea: TQ6s for the vectors that queries often find, and TQ2s for the rest.

A tenth of the queries are popular and make 80% of the traffic. The oracle's hot vectors are their
true best 50. The discovered ones are at most as many: those that uniform TQ4s returns most often in
a warm-up of 5,000 queries, whose rare queries are not the ones tested.
"""

from argparse import Namespace

import faiss
import numpy as np

from bench.datasets import Dataset, Ids, recall
from bench.paper.driver import Tables
from bench.paper.indexes import Layout, filled, ivf_tq
from bench.paper.intervals import interval
from bench.paper.scoring import K, Score, column
from bench.report.results import Row

DEFAULTS = {
    "seeds": [42, 123, 7777],
    "nlist": 320,
    "nprobe": 20,
    "iterations": 10,
    "sample": 10_240,
}

HOT_BITS, UNIFORM_BITS, COLD_BITS = 6, 4, 2
POPULAR_TRAFFIC = 0.8
WARM_UP = 5000
ORACLE_DEPTH = 50


def two_tier_search(data: Dataset, layout: Layout, hot: Ids) -> Ids:
    """Search one partition with wide codes for the `hot` vectors and narrow ones for the rest."""
    tiers = faiss.IndexShards(data.d)
    tiers.successive_ids = False
    cold = np.setdiff1d(np.arange(len(data.base)), hot)
    for ids, nbits in ((hot, HOT_BITS), (cold, COLD_BITS)):
        tier = ivf_tq(layout.centroids(data.base), layout, nbits)
        tier.add_with_ids(data.base[ids], ids)
        tiers.add_shard(tier)
    return np.asarray(tiers.search(data.queries, K)[1])


def trial(data: Dataset, layout: Layout) -> dict[str, Score]:
    rng = np.random.default_rng(layout.seed)
    count = len(data.queries)
    popular, rare, earlier = np.split(rng.permutation(count), [count // 10, count * 11 // 20])

    def outcome(found: Ids, bits: float) -> Score:
        often, seldom = (
            100 * recall(found[rows], data.neighbors[rows]) for rows in (popular, rare)
        )
        weighted = POPULAR_TRAFFIC * often + (1 - POPULAR_TRAFFIC) * seldom
        return {"b, mean": bits, "popular": often, "rare": seldom, "weighted": weighted}

    index = filled(ivf_tq(layout.centroids(data.base), layout, UNIFORM_BITS), data.base)
    uniform = index.search(data.queries, K)[1]
    is_popular = rng.random(WARM_UP) < POPULAR_TRAFFIC
    asked = np.where(is_popular, rng.choice(popular, WARM_UP), rng.choice(earlier, WARM_UP))
    seen, hits = np.unique(uniform[asked][uniform[asked] >= 0], return_counts=True)
    oracle = np.unique(data.neighbors[popular, :ORACLE_DEPTH])
    discovered = seen[np.argsort(-hits, kind="stable")[: len(oracle)]]
    outcomes = {"uniform": outcome(uniform, UNIFORM_BITS)}
    for name, hot in (("oracle", oracle), ("discovered", discovered)):
        bits = COLD_BITS + (HOT_BITS - COLD_BITS) * len(hot) / len(data.base)
        outcomes[name] = outcome(two_tier_search(data, layout, hot), bits)
    return outcomes


def run(data: Dataset, options: Namespace) -> Tables:
    if len(data.queries) < 10:
        raise ValueError(f"there are {len(data.queries)} queries; a popular tenth needs 10")
    trials = [trial(data, layout) for layout in Layout.each(options)]
    rows: list[Row] = [
        {"bits": name} | {x: interval(column([t[name] for t in trials], x)) for x in figures}
        for name, figures in trials[0].items()
    ]
    yield "Bits by query frequency", rows
