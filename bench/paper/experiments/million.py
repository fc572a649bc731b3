"""The million-scale table: recall, speed and memory of PQ, OPQ, HNSW, ScaNN, RaBitQ and IVF-TQ.

Indexes, and the recall of the peers, are cached, so a second run only repeats the timings.
"""

from argparse import Namespace
from collections.abc import Iterator

from bench.datasets import Dataset
from bench.paper.corpus import fingerprint
from bench.paper.driver import Tables
from bench.paper.indexes import Layout
from bench.paper.large import Hnsw, Pq, Tq, queries_a_second
from bench.paper.memo import remembered
from bench.paper.scoring import K, percent
from bench.peers.catalog import why_absent
from bench.peers.method import Knobs, Method
from bench.peers.rabitq_index import RabitqIndex
from bench.peers.scann_index import ScannIndex
from bench.report.results import Row

DEFAULTS = {
    "size": 1_000_000,
    "methods": ["PQ", "OPQ", "ScaNN", "RaBitQ", "TQ"],
    "seeds": [42],
    "nlist": 1000,
    "nprobes": [20, 40],
    "bits": [4, 6],
    "iterations": 10,
    "sample": 10_240,
    "seconds": 0.3,
}

EF_SEARCH = (64, 256)


def members(family: str, data: Dataset, options: Namespace) -> Iterator[tuple[Method, Knobs]]:
    layout = Layout(options.nlist, 1, options.iterations, options.sample, options.seeds[0])
    if family == "PQ":
        yield from ((Pq(data, layout, width), {}) for width in (2, 1))
    elif family == "OPQ":
        yield Pq(data, layout, 1, optimized=True), {}
    elif family == "HNSW":
        yield Hnsw(data), {}
    elif family == "ScaNN":
        yield ScannIndex(data, 2, options.nlist), {"k_factor": 10}
    elif family == "RaBitQ":
        yield RabitqIndex(data, 5, options.nlist), {"high_accuracy": 1}
    else:
        for paper in (True, False):
            yield from ((Tq(data, options.nlist, layout.seed, b, paper), {}) for b in options.bits)


def measure(method: Method, effort: int, knobs: Knobs, budget: float) -> Row:
    data, search = method.dataset, method.searcher(K, effort, knobs)

    def recall() -> float:
        return percent(search(data.queries), data)

    settings = "million", method.folder, effort, knobs, fingerprint(data.queries)
    return {
        "index": method.variant,
        "nprobe or efSearch": effort,
        "recall": f"{recall() if isinstance(method, Tq) else remembered(settings, recall):.1f}",
        "queries a second": round(queries_a_second(search, data.queries, budget))
        if budget
        else None,
        "bytes a vector": round(method.bytes_per_vector),
    }


def run(data: Dataset, options: Namespace) -> Tables:
    rows: list[Row] = []
    for family in options.methods:
        for method, knobs in members(family, data, options):
            if why := why_absent(method.module):
                rows.append({"index": method.variant, "left out": why})
                continue
            method.open()
            efforts = EF_SEARCH if family == "HNSW" else options.nprobes
            rows += [measure(method, effort, knobs, options.seconds) for effort in efforts]
    yield "Static comparison", rows
