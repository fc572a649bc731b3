"""Measure our bytes a vector, in the file and in memory, and the scratch memory of `add`.

Bytes a vector leave out the empty index, which is mostly centroids. Scratch is the peak of
resident memory during the adds, less what is resident after them.
"""

import argparse
from functools import partial
from pathlib import Path

from bench import datasets, options
from bench.measure.resident import Meter, in_new_process
from bench.peers import nlist_choices, trained_index
from bench.peers.our_build import saved_bytes
from bench.report import results

BATCHES = (1000, 100_000, None)
WARM_UP = 8192


def measure(arguments: argparse.Namespace, batch: int | None) -> results.Row:
    """Add the set `batch` vectors at a time, or all at once for None."""
    dataset = datasets.load(arguments.dataset).subset(arguments.size, queries=1)
    base, batch = dataset.base, min(batch or len(dataset.base), len(dataset.base))
    coarse = datasets.centroids(dataset, arguments.nlist or nlist_choices(dataset)[0])
    # Threads and BLAS buffers appear at the first add, and belong to no index.
    trained_index(arguments.ours, coarse, base, dataset.metric).add(base[:WARM_UP])
    index = trained_index(arguments.ours, coarse, base, dataset.metric)
    empty = saved_bytes(index)

    meter = Meter()
    for start in range(0, len(base), batch):
        index.add(base[start : start + batch])
    resident, peak = meter.growth(), meter.peak()
    saved = saved_bytes(index) - empty
    return {
        "set": str(dataset),
        "vectors an add": batch,
        "file bytes a vector": saved / len(base),
        "resident bytes a vector": resident / len(base),
        "resident over file": resident / saved,
        "scratch MB": (peak - resident) / 1e6,
        "empty index MB": empty / 1e6,
    }


def main() -> None:
    arguments = options.index_parser(__doc__, repeats=None).parse_args()
    rows = [in_new_process(partial(measure, arguments, batch)) for batch in BATCHES]
    path = arguments.output / f"memory-{Path(arguments.dataset).stem}.json"
    results.publish(path, f"Memory of {arguments.ours}", rows)


if __name__ == "__main__":
    options.run(main)
