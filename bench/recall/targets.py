"""Ask for recalls, and measure what the index gives and how fast, on held-out queries.

Recall is measured at several sizes of each set. At the largest, the speed is held against the same
index at the fixed nprobe that gives the same recall, and at the default target against an index
that is tuned with the truth in hand. Searches are timed on one thread. Our build time includes one
search, which may run the first calibration. SymphonyQG's is the one that is cached with its graph.
"""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

import faiss_tq
from bench import datasets, options, peers
from bench.datasets import Dataset, Ids, Vectors
from bench.measure import machine, tuning
from bench.measure.frontier import MODES, Point, fastest
from bench.measure.probing import K
from bench.measure.race import Rules
from bench.measure.timing import Cost, Trial, best_of, cost, search_seconds
from bench.peers import OurBuild, nlist_choices
from bench.peers.method import Search
from bench.peers.our_build import saved_bytes
from bench.recall import promise
from bench.recall.promise import ASKS, Ask
from bench.report import results, targets
from bench.report.results import Row
from bench.report.targets import Target

TIMED_QUERIES = 1000
TARGETS = (
    *promise.TARGETS,
    *(Target(f"over fixed nprobe, {mode}", least=1) for mode in MODES),
    *(Target(f"over tuned, {mode}", least=0.8) for mode in MODES),
    Target("SymphonyQG's build over ours", least=4),
)
SPELLINGS = {
    "minilm": (
        "IVF2000,TQ6_spill2",
        "IVF2000,TQ6_spill3",
        "IVF1000,TQ8_spill3",
        "IVF2000,TQ8_spill3",
    ),
    "text": ("IVF4000,TQ6_spill3", "IVF4000,TQ8_spill3", "IVF4000,TQ8_spill4"),
    "photo-sift": ("IVF2000,TQ6", "IVF4000,TQ8_spill2"),
    "fashion-mnist": ("IVF250,TQ5", "IVF500,TQ5", "IVF250,TQ8", "IVF500,TQ8_spill2"),
}


def our_spellings(dataset: Dataset, sampled: bool) -> Sequence[str]:
    """Return the strings that suit a set of ours when it is whole, or else a general choice."""
    if dataset.name in SPELLINGS and not sampled:
        return SPELLINGS[dataset.name]
    fewer, more = nlist_choices(dataset)
    return f"IVF{fewer},TQ8", f"IVF{more},TQ8_spill3"


def against_fixed(index: Any, dataset: Dataset, ask: Ask, repeats: int) -> Row:
    """Time a target against the two values of nprobe whose recalls lie around its own."""
    reached = ask.recall(index, dataset.queries, dataset.neighbors)

    def fixed(nprobe: int) -> Search:
        params = faiss_tq.SearchParametersIVFTQ(recall_target=0, nprobe=nprobe)
        return lambda queries: index.search(queries, ask.k, params=params)[1]

    def recall_at(nprobe: int) -> float:
        return 100 * datasets.recall(fixed(nprobe)(dataset.queries), dataset.neighbors, ask.k)

    around = tuning.crossing(recall_at, reached, tuning.FIRST_EFFORT, range(1, index.nlist + 1))
    rivals = {
        Point("", "", 0, nprobe, recall): partial(fixed, nprobe)
        for nprobe, recall in around.items()
    }
    row: Row = {"asked": str(ask), "recall": reached, "nprobe": max(around, default=None)}
    for mode in MODES:
        row |= _race(ask.searcher(index), reached, rivals, "fixed nprobe", mode, dataset, repeats)
    return row


def against_tuned(index: Any, dataset: Dataset, tuned: list[OurBuild], repeats: int) -> Row:
    """Time the index as it comes against the fastest setting of `tuned` at the same recall."""

    def search(queries: Vectors) -> Ids:
        return np.asarray(index.search(queries, K)[1])

    reached = 100 * datasets.recall(search(dataset.queries), dataset.neighbors, K)
    rules = Rules([reached], len(dataset.queries))
    rates = tuning.heat(tuning.our_entries(tuned, reached, rules), rules)
    row: Row = {"recall": reached}
    for mode in MODES:
        best = tuning.contenders(rates, mode, 1)
        rivals = {
            point: partial(entry.method.searcher, K, point.nprobe, point.knobs)
            for entry in best
            for point in entry.points
        }
        row |= _race(search, reached, rivals, "tuned", mode, dataset, repeats)
        row[f"tuned, {mode}"] = str(best[0]) if best else None
    return row


def _race(
    search: Search,
    recall: float,
    rivals: Mapping[Point, Callable[[], Search]],
    name: str,
    mode: str,
    dataset: Dataset,
    repeats: int,
) -> Row:
    """Rivals that do not reach the recall leave no ratio."""
    queries = dataset.queries[:TIMED_QUERIES]

    def trial(searcher: Callable[[], Search]) -> float:
        return search_seconds(searcher(), queries, len(queries) if mode == "batched" else 1)

    trials: dict[Point | None, Trial] = {None: partial(trial, lambda: search)}
    times = best_of(trials | {p: partial(trial, make) for p, make in rivals.items()}, repeats)
    row = {f"queries/s, {mode}": 1 / times[None]}
    for point in rivals:
        point.qps[mode] = 1 / times[point]
    if reading := fastest(rivals, recall, mode):
        row[f"over {name}, {mode}"] = 1 / times[None] / reading.qps
    return row


def building(index: Any, spent: Cost, dataset: Dataset, arguments: argparse.Namespace) -> Row:
    row = {"bytes a vector": saved_bytes(index) / index.ntotal, "build seconds": spent.wall}
    for graph in peers.graph_lineup(dataset, ["SymphonyQG"])[0][:1]:
        if graph.is_built or arguments.build_graph:
            theirs = graph.build_cost().seconds_on(spent.threads)
            row["SymphonyQG's build over ours"] = theirs / spent.wall
    return row


def measure(name: str, arguments: argparse.Namespace) -> tuple[list[Row], list[Row], list[Row]]:
    """Return one set's rows for the three tables."""
    whole = datasets.load(name).subset(arguments.size, arguments.queries, cached=True)
    sizes = sorted(size for size in arguments.sizes if size < len(whole.base))
    recalls = []
    for dataset in *(whole.subset(size, cached=True) for size in sizes), whole:
        print(dataset, file=sys.stderr)
        index = promise.empty_index(dataset, arguments.ours)
        spent = cost(partial(promise.fill, index, dataset.base))
        label = {"set": dataset.name, "vectors": len(dataset.base)}
        row = promise.recalls(index, dataset.queries, dataset.neighbors)
        recalls.append({**label, "lists": index.nlist, **row, **promise.claims(index)})
    if arguments.recall_only:
        return recalls, [], []

    built = building(index, spent, whole, arguments)
    spellings = arguments.tuned or our_spellings(whole, arguments.size is not None)
    tuned = [OurBuild(whole, spelling) for spelling in spellings]
    for method in tuned:
        method.open()
    with machine.threads(1):
        fixed = [label | against_fixed(index, whole, ask, arguments.repeats) for ask in ASKS]
        default = label | against_tuned(index, whole, tuned, arguments.repeats) | built
    return recalls, fixed, [default]


def main() -> None:
    parser = promise.parser(__doc__, queries=2000)
    add = parser.add_argument
    add("datasets", nargs="*", default=[*SPELLINGS], metavar="DATASET", help=options.DATASET_HELP)
    options.add_flag(parser, "--sizes", [300, 5000, 100_000], "of samples, beside the whole set")
    add("--tuned", nargs="+", metavar="STRING", help="to tune (default: those of `graphs`)")
    add("--build-graph", action="store_true", help="build SymphonyQG if it is not cached")
    add("--recall-only", action="store_true", help="time nothing")
    options.add_repeats(parser, 3)
    arguments = parser.parse_args()
    with machine.threads(arguments.threads):
        parts = [measure(name, arguments) for name in arguments.datasets]
    titles = f"{arguments.ours}: recall for each target", "Against a fixed nprobe", "As it comes"
    tables = {title: [row for part in parts for row in part[i]] for i, title in enumerate(titles)}
    rows = [row for table in tables.values() for row in table]
    tables[targets.TITLE] = targets.verdicts(TARGETS, rows, ["set", "vectors", "asked"])
    results.publish_tables(arguments.output / "targets.json", tables)
