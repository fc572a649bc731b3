"""Time a selective filter after a write, with hashed ids, and under And and Not.

Every case passes the same vectors, and is set against a plain selector of its own kind on an index
with consecutive ids that has just served it. A write removes one vector that does not pass and adds
it again, before each query, and is not timed. Queries come one a call, on one thread.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import faiss
import numpy as np

from bench import datasets, options
from bench.datasets import Dataset, Ids
from bench.measure import machine
from bench.measure.probing import K
from bench.measure.timing import best_of, seconds
from bench.recall import promise
from bench.recall.filters import bitmap_selector, searcher
from bench.report import results, targets
from bench.report.results import Row
from bench.report.targets import Target

PLAIN, RATIO = "plain", "over a plain warm one"
TARGETS = (Target(RATIO, most=2),)
HASH = 0x1E3779B97F4A7C15
"""Odd, so its multiples are distinct in their low 63 bits."""


@dataclass(frozen=True, eq=False)
class Labelled:
    """An index that holds row i of the set under `ids[i]`."""

    index: Any
    ids: Ids


@dataclass(frozen=True, eq=False)
class Case:
    kind: str
    name: str
    store: Labelled
    selector: faiss.IDSelector
    writes: bool = False


def labelled(dataset: Dataset, description: str, ids: Ids) -> Labelled:
    index = promise.empty_index(dataset, description)
    index.add_with_ids(dataset.base, ids)
    return Labelled(index, ids)


def cases(consecutive: Labelled, hashed: Labelled, few: Ids, rest: Ids) -> Iterator[Case]:
    """Each selector passes the rows `few`, and not the `rest`."""
    batch, bitmap = faiss.IDSelectorBatch, partial(bitmap_selector, size=len(consecutive.ids))
    extra, half = rest[: len(few)], np.concatenate([few, rest[len(rest) // 2 :]])
    wider = np.concatenate([few, extra])
    for case in (
        Case("batch", PLAIN, consecutive, batch(few)),
        Case("batch", "hashed ids", hashed, batch(hashed.ids[few])),
        Case(
            "batch",
            "And with Not",
            consecutive,
            faiss.IDSelectorAnd(batch(wider), faiss.IDSelectorNot(batch(extra))),
        ),
        Case("bitmap", PLAIN, consecutive, bitmap(few)),
        Case("bitmap", "And", consecutive, faiss.IDSelectorAnd(bitmap(half), bitmap(few))),
        Case("bitmap", "Not", consecutive, faiss.IDSelectorNot(bitmap(rest))),
    ):
        yield case
        yield replace(case, name=f"{case.name}, after a write", writes=True)


def measure(
    dataset: Dataset, consecutive: Labelled, hashed: Labelled, percent: float, repeats: int
) -> list[Row]:
    order = np.random.default_rng(0).permutation(len(dataset.base))
    few, rest = np.split(order, [max(round(percent / 100 * len(order)), K)])
    queries = dataset.queries
    truth = few[datasets.exact_neighbors(dataset.base[few], queries, dataset.metric, K)]
    recalls = {}

    def trial(case: Case) -> float:
        index, ids = case.store.index, case.store.ids
        search = searcher(index, faiss.SearchParametersIVF, sel=case.selector)
        recalls[case] = 100 * datasets.recall(search(queries), ids[truth], K)
        total = 0.0
        for query, row in zip(queries[:, None], np.resize(rest, (len(queries), 1)), strict=True):
            if case.writes:
                index.remove_ids(ids[row])
                index.add_with_ids(dataset.base[row], ids[row])
            total += seconds(partial(search, query))
        return total / len(queries)

    trials = {case: partial(trial, case) for case in cases(consecutive, hashed, few, rest)}
    times = best_of(trials, repeats)
    plain = {case.kind: spent for case, spent in times.items() if case.name == PLAIN}
    return [
        {
            "passes": f"{percent:g}%",
            "selector": case.kind,
            "case": case.name,
            "recall@10": recalls[case],
            "µs a query": 1e6 * spent,
            RATIO: spent / plain[case.kind],
        }
        for case, spent in times.items()
    ]


def main() -> None:
    parser = promise.parser(__doc__, queries=100)
    parser.add_argument("dataset", nargs="?", default="photo-sift", help=options.DATASET_HELP)
    options.add_flag(parser, "--passing", [0.1, 1.0], "percent of the vectors, up to 25", float)
    options.add_repeats(parser, 3)
    arguments = parser.parse_args()
    if not all(0 < percent <= 25 for percent in arguments.passing):
        raise ValueError(f"--passing is {arguments.passing}; each must be above 0 and at most 25")
    dataset = datasets.load(arguments.dataset).subset(arguments.size, arguments.queries)
    numbers = np.arange(len(dataset.base))
    with machine.threads(arguments.threads):
        consecutive = labelled(dataset, arguments.ours, numbers)
        hashed = labelled(dataset, arguments.ours, numbers * HASH & np.iinfo(np.int64).max)
    with machine.threads(1):
        rows = [
            row
            for percent in arguments.passing
            for row in measure(dataset, consecutive, hashed, percent, arguments.repeats)
        ]
    results.publish_tables(
        arguments.output / f"filter-costs-{dataset.name}.json",
        {
            f"{dataset}: {arguments.ours}": rows,
            targets.TITLE: targets.verdicts(TARGETS, rows, ["passes", "selector", "case"]),
        },
    )
