"""Measure the recall for queries that are unlike the stored vectors, with and without `calibrate`.

The default set searches WordNet's definitions by their headwords. Recall is never measured on the
queries that calibrate. Base vectors that are held out of the index serve as the control.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bench import datasets, options
from bench.datasets import Vectors
from bench.datasets.dataset import hold_out
from bench.measure import machine
from bench.recall import promise
from bench.report import results, targets

TARGETS = [replace(target, only=("calibrated", True)) for target in promise.TARGETS]


def main() -> None:
    parser = promise.parser(__doc__, queries=2000)
    parser.add_argument("dataset", nargs="?", default="wordnet", help=options.DATASET_HELP)
    options.add_flag(parser, "--sample", 1000, "further queries, which calibrate")
    arguments = parser.parse_args()
    dataset = datasets.load(arguments.dataset).subset(arguments.size, cached=True)
    if arguments.sample >= len(dataset.queries):
        raise ValueError(f"--sample must be under the {len(dataset.queries)} queries of {dataset}")
    sample, rest = np.split(dataset.queries, [arguments.sample])
    unlike = rest[: arguments.queries]
    stored, held_out = hold_out(len(dataset.base), min(len(unlike), len(dataset.base) // 10))
    base, like = dataset.base[stored], dataset.base[held_out]

    rows = []

    def measure(case: str, index: Any, queries: Vectors, calibrated: bool) -> None:
        truth = datasets.cached_neighbors(base, queries, dataset.metric)
        recalls = promise.recalls(index, queries, truth)
        rows.append({"queries": case, "calibrated": calibrated, **recalls, **promise.claims(index)})

    with machine.threads(arguments.threads):
        index, grown = (promise.empty_index(dataset, arguments.ours) for _ in range(2))
        index.add(base)
        measure("like the stored", index, like, calibrated=False)
        measure("unlike", index, unlike, calibrated=False)
        index.calibrate(sample)
        measure("unlike", index, unlike, calibrated=True)
        grown.add(base[: len(base) // 4])
        grown.calibrate(sample)
        grown.add(base[len(base) // 4 :])
        measure("unlike, after growing fourfold", grown, unlike, calibrated=True)
    verdicts = targets.verdicts(TARGETS, rows, ["queries"])
    results.publish_tables(
        arguments.output / f"unlike-queries-{dataset.name}.json",
        {f"{dataset}: {arguments.ours}, recall for each target": rows, targets.TITLE: verdicts},
    )
