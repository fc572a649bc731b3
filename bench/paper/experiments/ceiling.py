"""The recall ceiling: where IVF-PQ and IVF-TQ level off as more lists are probed."""

from argparse import Namespace
from functools import partial
from typing import Any

from bench.datasets import Dataset
from bench.paper.corpus import fingerprint
from bench.paper.driver import Tables
from bench.paper.indexes import Layout, ivf_flat, ivf_pq, ivf_tq
from bench.paper.intervals import interval
from bench.paper.memo import remembered
from bench.paper.scoring import Score, column, score
from bench.report.results import Row

DEFAULTS = {
    "seeds": [42],
    "nlist": 320,
    "nprobes": [20, 40, 80],
    "iterations": 10,
    "sample": 10_240,
    "subspaces": [16, 8, 4, 2, 1],
}


def run(data: Dataset, options: Namespace) -> Tables:
    layouts = [
        Layout(options.nlist, 1, options.iterations, options.sample, s) for s in options.seeds
    ]

    def sweep(index: Any) -> list[Score]:
        index.add(data.base)
        scores = []
        for nprobe in options.nprobes:
            index.nprobe = nprobe
            scores.append(score(index, data))
        return scores

    def pq_sweep(layout: Layout, width: int) -> list[Score]:
        return sweep(ivf_pq(layout.centroids(data.base), layout, data.base, width))

    def row(name: str, bits: float, runs: list[list[Score]], figure: str = "recall") -> Row:
        return {"index": name, "bits a coordinate": bits} | {
            f"nprobe {nprobe}": interval(column([scores[i] for scores in runs], figure))
            for i, nprobe in enumerate(options.nprobes)
        }

    rows = []
    settings = "ceiling", fingerprint(data.base), fingerprint(data.queries), options.nprobes
    for width in options.subspaces:
        runs = [remembered((settings, x, width), partial(pq_sweep, x, width)) for x in layouts]
        rows.append(row(f"PQ{data.d // width}", 8 / width, runs))
        rows.append(row(f"PQ{data.d // width}, by L2", 8 / width, runs, "by_l2"))
    for name, bits, make in (
        ("paper's TQ4s", 5, ivf_tq),
        ("default TQ4s", 5, partial(ivf_tq, paper=False)),
        ("IVF,Flat", 32, ivf_flat),
    ):
        rows.append(row(name, bits, [sweep(make(x.centroids(data.base), x)) for x in layouts]))
    yield "Recall ceiling", rows
