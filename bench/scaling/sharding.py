"""Compare batched search on two one-thread Dask workers with one, and both with a plain index.

The set is the real vectors and blends of them, as in `bench scale`: sharding is for large sets.
"""

import argparse
from contextlib import ExitStack
from functools import partial
from typing import Any

import faiss
import numpy as np
from distributed import Client, LocalCluster

from bench import datasets, options
from bench.measure import machine
from bench.measure.timing import best_of, search_seconds
from bench.peers import nlist_choices, trained_index
from bench.report import results
from bench.scaling.scale import chunks
from faiss_tq.distributed import ShardedIndex

K = 10


def local_client(stack: ExitStack, workers: int) -> Any:
    cluster = LocalCluster(  # type: ignore[no-untyped-call]
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
    )
    stack.enter_context(cluster)
    return stack.enter_context(Client(cluster))  # type: ignore[no-untyped-call]


def measure(arguments: argparse.Namespace, stack: ExitStack) -> list[results.Row]:
    dataset = datasets.load(arguments.dataset).subset(arguments.size)
    nlist = arguments.nlist or nlist_choices(dataset)[0]
    coarse, lists = datasets.centroids(dataset, nlist), datasets.assignments(dataset, nlist)
    plain = trained_index(arguments.ours, coarse, dataset.base, dataset.metric)
    plain.nprobe = arguments.nprobe
    indexes: dict[str, Any] = {
        "1 worker": ShardedIndex(local_client(stack, 1), plain),
        "2 workers": ShardedIndex(local_client(stack, 2), plain),
        "no Dask": plain,
    }
    for vectors, _ in chunks(dataset, lists, arguments.copies):
        ids = np.arange(len(vectors)) + plain.ntotal
        for index in indexes.values():
            index.add_with_ids(vectors, ids)

    queries = dataset.queries
    searches = {name: partial(index.search, k=K) for name, index in indexes.items()}
    with machine.threads(1):
        expected = plain.search(queries, K)[1]
        trials = {n: partial(search_seconds, s, queries, len(queries)) for n, s in searches.items()}
        batched = best_of(trials, arguments.repeats)
        trials = {n: partial(search_seconds, s, queries[:20], 1) for n, s in searches.items()}
        single = best_of(trials, arguments.repeats)
    return [
        {
            "index": name,
            "vectors": plain.ntotal,
            "file bytes a vector": len(faiss.serialize_index(plain)) / plain.ntotal,
            "same results, %": 100 * datasets.recall(search(queries)[1], expected, K),
            "queries/s, batched": 1 / batched[name],
            "over 1 worker": batched["1 worker"] / batched[name],
            "ms a lone query": 1000 * single[name],
        }
        for name, search in searches.items()
    ]


def main() -> None:
    parser = options.index_parser(__doc__, repeats=5)
    parser.add_argument("--copies", type=options.positive, default=3, help="how many times larger")
    parser.add_argument("--nprobe", type=options.positive, default=40)
    arguments = parser.parse_args()
    with ExitStack() as stack:
        rows = measure(arguments, stack)
    title = f"{arguments.ours} on Dask, nprobe {arguments.nprobe}"
    results.publish(arguments.output / "sharding.json", title, rows)


if __name__ == "__main__":
    options.run(main)
