"""IVF amplification: flat TQ4s against IVF-TQ4s, in recall and in the error of a score.

The paper predicts that IVF multiplies the mean squared error by 2(1 - E<x, c>).
"""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from bench.datasets import Dataset
from bench.paper.driver import Tables
from bench.paper.indexes import Layout, estimates, filled, flat_tq, ivf_flat, ivf_tq
from bench.paper.intervals import interval, paired
from bench.paper.scoring import column, score

DEFAULTS = {
    "seeds": [42, 123, 7777],
    "nlist": 320,
    "nprobe": 20,
    "iterations": 10,
    "sample": 10_240,
}


def trial(data: Dataset, layout: Layout) -> dict[str, float]:
    centroids = layout.centroids(data.base)
    vectors, queries = layout.sampled(data.base)[:2000], data.queries[:100]
    flat = flat_tq(data.d, layout.seed)
    all_lists = ivf_tq(centroids, replace(layout, nprobe=layout.nlist))
    flat_error, ivf_error = (
        np.mean((estimates(index, vectors, queries) - vectors @ queries.T) ** 2)
        for index in (flat, all_lists)
    )
    indexes = {
        "flat": flat,
        "IVF": ivf_tq(centroids, layout),
        "IVF, default": ivf_tq(centroids, layout, paper=False),
        "IVF,Flat": ivf_flat(centroids, layout),
    }
    return {name: score(filled(x, data.base), data)["recall"] for name, x in indexes.items()} | {
        "predicted": 2 * (1 - (vectors @ centroids.T).max(axis=1).mean()),
        "measured": ivf_error / flat_error,
    }


def run(data: Dataset, options: Namespace) -> Tables:
    trials = [trial(data, layout) for layout in Layout.each(options)]
    recalls = {x: interval(column(trials, x)) for x in ("flat", "IVF", "IVF, default", "IVF,Flat")}
    yield (
        "Recall",
        [recalls | {"IVF - flat": paired(column(trials, "IVF"), column(trials, "flat"))}],
    )
    ratios = {x: interval(column(trials, x), ".3f") for x in ("predicted", "measured")}
    yield "Squared error of a score, IVF over flat", [ratios]
