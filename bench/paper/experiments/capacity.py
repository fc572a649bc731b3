"""Capacity against bias: IVF-PQ trained on the first vectors, as many at random, and all.

B - A is the bias of the initial sample, and C - B is what its size costs.
"""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from bench.datasets import Dataset, Vectors
from bench.paper.corpus import fingerprint
from bench.paper.driver import Tables
from bench.paper.indexes import Layout, filled, ivf_flat, ivf_pq
from bench.paper.intervals import interval, paired
from bench.paper.memo import remembered
from bench.paper.scoring import Score, column, score

DEFAULTS = {
    "seeds": [42, 123, 7777],
    "size": 50_000,
    "initial": 10_000,
    "nlist": 100,
    "nprobe": 10,
    "iterations": 10,
}


def trained_on(sample: Vectors, data: Dataset, layout: Layout) -> Score:
    def compute() -> Score:
        centroids = layout.centroids(sample)
        exact = score(filled(ivf_flat(centroids, layout), data.base), data)["recall"]
        return score(filled(ivf_pq(centroids, layout, sample, 2), data.base), data) | {
            "flat": exact
        }

    vectors = [fingerprint(each) for each in (sample, data.base, data.queries)]
    return remembered(("capacity", layout, vectors), compute)


def run(data: Dataset, options: Namespace) -> Tables:
    arms: dict[str, list[Score]] = {"A, first": [], "B, random": [], "C, all": []}
    for seed in options.seeds:
        layout = Layout(options.nlist, options.nprobe, options.iterations, len(data.base), seed)
        random = replace(layout, sample=options.initial).sampled(data.base)
        samples = data.base[: options.initial], random, data.base
        for scores, sample in zip(arms.values(), samples, strict=True):
            scores.append(trained_on(sample, data, layout))
    rows = [
        {
            "trained on": name,
            "PQ": interval(column(scores)),
            "IVF,Flat": interval(column(scores, "flat")),
            "codes a query": round(np.mean(column(scores, "scanned"))),
        }
        for name, scores in arms.items()
    ]
    yield f"PQ{data.d // 2} by training sample", rows
    a, b, c = (column(scores) for scores in arms.values())
    yield "Contributions", [{"bias, B - A": paired(b, a), "capacity, C - B": paired(c, b)}]
