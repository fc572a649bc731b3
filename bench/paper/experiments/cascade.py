"""The cascade's recall and speed-up against a full scan of the same codes.

The paper's cascade keeps the best 100 by the top 4 bits. This one reads the top bit and keeps what
comes within a margin of the k-th best. The first seed sweeps --nprobes; the others take --nprobe.
"""

from argparse import Namespace

import numpy as np

from bench.datasets import Dataset
from bench.paper.driver import Tables
from bench.paper.intervals import paired
from bench.paper.large import Tq, queries_a_second
from bench.paper.scoring import K, percent
from bench.report.results import Row

DEFAULTS = {
    "size": 1_000_000,
    "seeds": [42, 43],
    "nlist": 1000,
    "nprobe": 40,
    "nprobes": [10, 20, 40],
    "bits": [4],
    "seconds": 0.3,
}


def compare(method: Tq, nprobe: int, budget: float) -> Row:
    data, search = method.dataset, method.searcher(K, nprobe, {})
    row: Row = {"seed": method.layout.seed, "nprobe": nprobe}
    speeds = []
    for name, cascade in (("full scan", False), ("cascade", True)):
        method.index.cascade = cascade
        row[name] = percent(search(data.queries), data)
        if budget:
            speeds.append(queries_a_second(search, data.queries, budget))
    return row | {"speed-up": speeds[1] / speeds[0] if budget else None}


def run(data: Dataset, options: Namespace) -> Tables:
    means = []
    for nbits in options.bits:
        for paper in (True, False):
            rows = []
            for seed in options.seeds:
                method = Tq(data, options.nlist, seed, nbits, paper)
                method.open()
                nprobes = options.nprobes if seed == options.seeds[0] else [options.nprobe]
                rows += [compare(method, nprobe, options.seconds) for nprobe in nprobes]
            yield f"Cascade, {method.variant}", rows
            change = paired([row["cascade"] for row in rows], [row["full scan"] for row in rows])
            gain = float(np.mean([row["speed-up"] for row in rows])) if options.seconds else None
            means.append({"index": method.variant, "change in recall": change, "speed-up": gain})
    yield "Mean over the conditions", means
