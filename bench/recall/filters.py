"""Search under FAISS's selectors at the default target, beside IndexFlat and FAISS's HNSW.

Recall is among the vectors that pass, and a short row is one with fewer than 10 results. Speeds are
on one thread, and for single queries unless they say otherwise. HNSW widens its search until it
reaches the wanted recall, if it can; it is built once and cached. The topic is the hundredth of the
set nearest to one vector.

The first table has one selector for all queries. In the second, each call has a new selector, which
passes other vectors than the last call's did, so nothing that an index kept of a filter could help.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import faiss
import numpy as np

from bench import datasets, options
from bench.datasets import Dataset, Ids, Vectors
from bench.measure import machine
from bench.measure.probing import K
from bench.measure.timing import Trial, best_of, search_seconds
from bench.peers.hnsw_index import FaissHnswIndex
from bench.peers.method import Search
from bench.recall import promise
from bench.report import results, targets
from bench.report.results import Row
from bench.report.targets import Target

SHARES = (0.5, 0.1, 0.01, 0.001)
RECALL = 93
BREADTHS = (32, 128, 512, 2048)
GRAPH_QUERIES = 200
CHANGING_QUERIES, FLAT_QUERIES = 200, 48
"""Calls with a selector of their own: ours, and those of the slower IndexFlat."""
SECONDS = 0.2
"""A timing takes as many queries as fit in this."""
BITMAP = ("selector", "bitmap")
TARGETS = (
    Target("recall@10", least=RECALL, only=BITMAP),
    Target("over IndexFlat", least=2, only=BITMAP),
    Target("recall@10", least=RECALL),
    Target("% short rows", most=0),
)


@dataclass(frozen=True, eq=False)
class Filter:
    name: str
    passes: str
    selector: Callable[[], faiss.IDSelector]
    """Makes a new one at each call."""
    ids: Ids


def bitmap_selector(ids: Ids, size: int) -> faiss.IDSelector:
    passes = np.zeros(size, bool)
    passes[ids] = True
    bits = np.packbits(passes, bitorder="little")
    return faiss.IDSelectorBitmap(bits)  # type: ignore[arg-type, call-arg]


def filters(dataset: Dataset, seed: int = 0) -> Iterator[Filter]:
    """Yield bitmaps of each share, and then FAISS's other selectors at one share in a hundred."""
    size = len(dataset.base)
    order = np.random.default_rng(seed).permutation(size)
    bitmap = partial(bitmap_selector, size=size)
    for share in SHARES:
        ids = order[: max(round(share * size), K)]
        yield Filter("bitmap", f"{100 * share:g}%", partial(bitmap, ids), ids)
    count = max(size // 100, K)
    (topic,) = datasets.exact_neighbors(
        dataset.base, dataset.base[order[:1]], dataset.metric, count
    )
    yield Filter("bitmap", "one topic, 1%", partial(bitmap, topic), topic)

    few, rest, half = order[:count], order[count:], count // 2
    start = int(order[0]) % (size - count + 1)
    span = np.arange(start, start + count)
    yield Filter("range", "1%", partial(faiss.IDSelectorRange, start, start + count), span)
    others: dict[str, Callable[[], faiss.IDSelector]] = {
        "batch": lambda: faiss.IDSelectorBatch(few),
        "array": lambda: faiss.IDSelectorArray(few),
        "not": lambda: faiss.IDSelectorNot(bitmap(rest)),
        "and": lambda: faiss.IDSelectorAnd(bitmap(order[: size // 2]), bitmap(few)),
        "or": lambda: faiss.IDSelectorOr(bitmap(few[:half]), bitmap(few[half:])),
        "xor": lambda: faiss.IDSelectorXOr(bitmap(order), bitmap(rest)),
    }
    yield from (Filter(name, "1%", selector, few) for name, selector in others.items())


def measure(case: Filter, dataset: Dataset, ours: Any, flat: Any, graph: Any, repeats: int) -> Row:
    queries, selector = dataset.queries, case.selector()
    truth = _truth(case, dataset, queries)
    searches = {
        "ours": searcher(ours, faiss.SearchParametersIVF, sel=selector),
        "flat": searcher(flat, faiss.SearchParameters, sel=selector),
    }
    found = searches["ours"](queries)
    peer: Row = {}
    for ef in BREADTHS if graph else ():
        search = searcher(graph, faiss.SearchParametersHNSW, sel=selector, efSearch=ef)
        searches["graph"] = search
        recall = 100 * datasets.recall(search(queries[:GRAPH_QUERIES]), truth[:GRAPH_QUERIES], K)
        peer = {"HNSW's ef": ef, "its recall": recall}
        if recall >= RECALL:
            break
    with machine.threads(1):
        trials = {name: _trial(search, queries) for name, search in searches.items()}
        trials["batched"] = partial(search_seconds, searches["ours"], queries, len(queries))
        times = best_of(trials, repeats)
    if graph:
        peer["over HNSW"] = times["graph"] / times["ours"]
    return _row(case, found, truth, times) | {"queries/s, batched": 1 / times["batched"]} | peer


def measure_changing(
    draws: Sequence[Filter], dataset: Dataset, ours: Any, flat: Any, repeats: int
) -> Row:
    """The queries take the draws in turn. Making their selectors is not timed."""
    queries = dataset.queries[:CHANGING_QUERIES]
    truth, found = np.empty((2, len(queries), K), np.int64)
    for first, case in enumerate(draws[: len(queries)]):
        truth[first :: len(draws)] = _truth(case, dataset, queries[first :: len(draws)])

    def trial(index: Any, kind: type, labels: Ids) -> float:
        made = [kind(sel=draws[row % len(draws)].selector()) for row in range(len(labels))]
        start = time.perf_counter()
        for row, params in enumerate(made):
            labels[row] = index.search(queries[row : row + 1], K, params=params)[1]
        return (time.perf_counter() - start) / len(labels)

    trials = {
        "ours": partial(trial, ours, faiss.SearchParametersIVF, found),
        "flat": partial(trial, flat, faiss.SearchParameters, found[:FLAT_QUERIES].copy()),
    }
    with machine.threads(1):
        times = best_of(trials, repeats)
    return _row(draws[0], found, truth, times)


def _truth(case: Filter, dataset: Dataset, queries: Vectors) -> Ids:
    return case.ids[datasets.exact_neighbors(dataset.base[case.ids], queries, dataset.metric, K)]


def _row(case: Filter, found: Ids, truth: Ids, times: dict[str, float]) -> Row:
    return {
        "selector": case.name,
        "passes": case.passes,
        "recall@10": 100 * datasets.recall(found, truth, K),
        "% short rows": 100 * float((found < 0).any(axis=1).mean()),
        "queries/s": 1 / times["ours"],
        "over IndexFlat": times["flat"] / times["ours"],
    }


def searcher(index: Any, kind: type, **fields: object) -> Search:
    params = kind(**fields)
    return lambda queries: index.search(queries, K, params=params)[1]


def _trial(search: Search, queries: Vectors) -> Trial:
    count = max(int(SECONDS / search_seconds(search, queries[:1], 1)), 4)
    return partial(search_seconds, search, queries[:count], 1)


def main() -> None:
    parser = promise.parser(__doc__, queries=1000)
    parser.add_argument("dataset", nargs="?", default="minilm", help=options.DATASET_HELP)
    parser.add_argument("--no-build", action="store_true", help="leave out HNSW unless cached")
    options.add_flag(parser, "--draws", 16, "sets of passing vectors that the calls take in turn")
    options.add_repeats(parser, 3)
    arguments = parser.parse_args()
    dataset = datasets.load(arguments.dataset).subset(arguments.size, arguments.queries, True)
    with machine.threads(arguments.threads):
        ours, flat = (promise.empty_index(dataset, name) for name in (arguments.ours, "Flat"))
        promise.fill(ours, dataset.base)
        flat.add(dataset.base)
        graph = FaissHnswIndex(dataset, "HNSW", "HNSW32", dataset.metric)
        if graph.is_built or not arguments.no_build:
            graph.open()
        same, changing = [], []
        for draws in zip(*(filters(dataset, s) for s in range(arguments.draws)), strict=True):
            same.append(measure(draws[0], dataset, ours, flat, graph.index, arguments.repeats))
            row = measure_changing(draws, dataset, ours, flat, arguments.repeats)
            changing.append(row | {"over one selector": row["queries/s"] / same[-1]["queries/s"]})
    cases = [*same, *(row | {"calls": "changing"} for row in changing)]
    results.publish_tables(
        arguments.output / f"filters-{dataset.name}.json",
        {
            f"{dataset}: {arguments.ours}, one selector for all queries": same,
            "A new selector for each call": changing,
            targets.TITLE: targets.verdicts(TARGETS, cases, ["selector", "passes", "calls"]),
        },
    )
