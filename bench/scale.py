"""Compare time a scanned code and memory a vector on a set and on one ten times as large.

The large set is derived: the real vectors, and blends of pairs of them that share a list. It gets
four times the lists. Times are for one thread and include the search for each query's lists.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import faiss
import numpy as np
from faiss.contrib.ivf_tools import add_preassigned

from bench import datasets, machine, options, results
from bench.datasets import Dataset, Ids, Vectors
from bench.peers import nlist_choices, trained_index
from bench.resident import Meter, in_new_process
from bench.timing import best_of, search_seconds

NPROBE = 20
QUERIES = 1000
CHUNK = 20_000


def chunks(dataset: Dataset, lists: Ids, copies: int) -> Iterator[tuple[Vectors, Ids]]:
    """Yield the set and `copies - 1` blends of it, with their lists. A cell is convex, so a blend
    of two of its vectors stays in it.
    """
    rng = np.random.default_rng(0)
    members, sizes = np.argsort(lists), np.bincount(lists)
    firsts = np.cumsum(sizes) - sizes
    for copy in range(copies):
        for start in range(0, len(lists), CHUNK):
            vectors, cells = dataset.base[start : start + CHUNK], lists[start : start + CHUNK]
            if copy:
                partners = dataset.base[members[firsts[cells] + rng.integers(sizes[cells])]]
                shares = rng.uniform(0.25, 0.5, (len(vectors), 1)).astype(np.float32)
                vectors = vectors + shares * (partners - vectors)
                if dataset.metric == faiss.METRIC_INNER_PRODUCT:
                    faiss.normalize_L2(vectors)
            yield vectors, cells


def measure(arguments: argparse.Namespace, copies: int) -> results.Row:
    dataset = datasets.load(arguments.dataset).subset(arguments.size, QUERIES)
    nlist = (arguments.nlist or nlist_choices(dataset)[0]) * (4 if copies > 1 else 1)
    coarse, lists = datasets.centroids(dataset, nlist), datasets.assignments(dataset, nlist)
    index = trained_index(arguments.ours, coarse, dataset.base, dataset.metric)
    meter = Meter()
    for vectors, cells in chunks(dataset, lists, copies):
        add_preassigned(index, vectors, cells)  # type: ignore[no-untyped-call]
    resident = meter.growth()

    index.nprobe = NPROBE
    search, queries = partial(index.search, k=10), dataset.queries
    stats = faiss.cvar.indexIVF_stats  # type: ignore[attr-defined]
    stats.reset()
    search(queries)
    codes = stats.ndis / len(queries)
    if not codes:
        raise ValueError(f"{arguments.ours} does not count the codes it scans in indexIVF_stats")
    with machine.threads(1):
        trials = {b: partial(search_seconds, search, queries, b) for b in (len(queries), 1)}
        times = best_of(trials, arguments.repeats)
    return {
        "set": dataset.name if copies == 1 else f"{dataset.name}, derived",
        "vectors": index.ntotal,
        "nlist": nlist,
        "codes a query": codes,
        "ns a code, batched": 1e9 * times[len(queries)] / codes,
        "ns a code, single": 1e9 * times[1] / codes,
        "resident bytes a vector": resident / index.ntotal,
    }


def main() -> None:
    parser = options.index_parser(__doc__, repeats=5)
    parser.add_argument("--copies", type=options.positive, default=10, help="how many times larger")
    arguments = parser.parse_args()
    small, large = (in_new_process(partial(measure, arguments, n)) for n in (1, arguments.copies))
    ratio = {key: large[key] / small[key] for key in small if key != "set"}
    results.publish(
        arguments.output / f"scale-{Path(arguments.dataset).stem}.json",
        f"{arguments.ours} as the set grows, nprobe {NPROBE}",
        [small, large, {"set": "large over small", **ratio}],
    )


if __name__ == "__main__":
    options.run(main)
