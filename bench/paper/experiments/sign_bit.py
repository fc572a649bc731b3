"""The half-bin sign bit against QJL and against one more Lloyd-Max bit, flat and under IVF."""

from argparse import Namespace

import faiss
import numpy as np

from bench.datasets import Dataset, Vectors, exact_neighbors
from bench.paper.driver import Tables
from bench.paper.indexes import Layout, as_scored, filled, flat_tq, ivf_tq
from bench.paper.intervals import interval, paired
from bench.paper.scoring import K, column, percent
from bench.report.results import Row

DEFAULTS = {
    "size": 20_000,
    "seeds": [42, 123, 7777],
    "bits": [2, 3, 4, 5],
    "nlist": 160,
    "nprobe": 20,
    "iterations": 10,
    "sample": 10_240,
}

SIGN = "sign bit"


def qjl(errors: Vectors, seed: int) -> Vectors:
    """Return the unbiased estimate of each row from its length and the signs of d projections."""
    d = errors.shape[1]
    projections = np.random.default_rng(seed).standard_normal((d, d), dtype=np.float32)
    lengths = np.linalg.norm(errors, axis=1, keepdims=True)
    estimate = np.sqrt(np.pi / 2) / d * lengths * (np.sign(errors @ projections.T) @ projections)
    return np.asarray(estimate, dtype=np.float32)


def trial(data: Dataset, layout: Layout, nbits: int) -> dict[str, dict[str, float]]:
    """Return the recall of each way to spend the extra bit, for each table."""
    plain = as_scored(flat_tq(data.d, layout.seed, nbits, False), data.base)
    corrected = plain + qjl(data.base - plain, layout.seed)
    flat = {
        name: exact_neighbors(vectors, data.queries, faiss.METRIC_INNER_PRODUCT, K)
        for name, vectors in (("no extra bit", plain), ("QJL", corrected))
    }
    ivf = {}
    for name, code in (("one more bit", (nbits + 1, False)), (SIGN, (nbits, True))):
        index = filled(flat_tq(data.d, layout.seed, *code), data.base)
        flat[name] = index.search(data.queries, K)[1]
        index = filled(ivf_tq(layout.centroids(data.base), layout, *code), data.base)
        ivf[name] = index.search(data.queries, K)[1]
    return {
        title: {name: percent(ids, data, k) for name, ids in found.items()}
        for title, found, k in (("Flat", flat, K), ("Flat, recall@1", flat, 1), ("IVF", ivf, K))
    }


def run(data: Dataset, options: Namespace) -> Tables:
    trials = {b: [trial(data, x, b) for x in Layout.each(options)] for b in options.bits}
    for title, ways in trials[options.bits[0]][0].items():
        scores = {b: [each[title] for each in trials[b]] for b in trials}
        rows: list[Row] = [
            {"b": b} | {x: interval(column(scores[b], x)) for x in ways} for b in scores
        ]
        cells = [cell for b in scores for cell in scores[b]]
        leads = {x: paired(column(cells, SIGN), column(cells, x)) for x in ways if x != SIGN}
        yield title, [*rows, {"b": "the sign bit's lead", **leads}]
