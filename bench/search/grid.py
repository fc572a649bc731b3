"""Our speed against RaBitQfs5 away from the headline: other d, k, list lengths, batches, filters.

Both use the same centroids and nprobe, on one thread, and each row gives the recall of both. Sets
named "derived" are a real set mapped to another dimension by a random orthonormal matrix.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import faiss
import numpy as np

from bench import datasets, options
from bench.datasets import Dataset, Ids, Vectors
from bench.measure import machine
from bench.measure.timing import Trial, best_of, search_seconds, seconds
from bench.peers import FaissIndex, OurIndex, nlist_choices
from bench.report import results
from bench.report.results import Row

PEER = "RaBitQfs5"
NPROBE = 20
QUERIES = 512
SHORT_LIST = 100
SHORT_LISTS_SIZE = 100_000
DERIVED_SIZES = {100: 100_000, 768: 40_000, 1536: 20_000}
SINGLE_ADDS = 500


@dataclass(frozen=True)
class Case:
    """`passing` is the share of ids that a selector lets through, or None for no selector."""

    name: str
    k: int = 10
    batch: int = QUERIES
    passing: float | None = None


CASES = (
    Case("k = 10"),
    Case("k = 1", k=1),
    Case("k = 100", k=100),
    Case("batches of 8", batch=8),
    Case("batches of 64", batch=64),
    Case("selector passing 1%", passing=0.01),
    Case("selector passing 50%", passing=0.5),
)


class Pair:
    """Our index and the peer's, filled with one set."""

    def __init__(self, dataset: Dataset, ours: str, nlist: int, repeats: int) -> None:
        self.dataset, self.nlist, self.repeats = dataset, nlist, repeats
        self.indexes: dict[str, Any] = {}
        for side, method in (
            ("our", OurIndex(dataset, ours, nlist)),
            ("peer", FaissIndex(dataset, "RaBitQfs", f"RR,{PEER}", nlist)),
        ):
            method.open()
            self.indexes[side] = method.index

    def search(self, case: Case) -> Row:
        dataset, truth = self.dataset, self.dataset.neighbors
        params = faiss.SearchParametersIVF()
        params.nprobe = NPROBE
        if case.passing is not None:
            passes = np.random.default_rng(0).random(len(dataset.base)) < case.passing
            bitmap = np.packbits(passes, bitorder="little")
            selector = faiss.IDSelectorBitmap(len(bitmap), faiss.swig_ptr(bitmap))
            params.sel = selector
            nearest = datasets.exact_neighbors(
                dataset.base[passes], dataset.queries, dataset.metric, case.k
            )
            truth = np.flatnonzero(passes)[nearest]

        def searcher(index: Any) -> Callable[[Vectors], Ids]:
            return lambda queries: index.search(queries, case.k, params=params)[1]

        searchers = {side: searcher(index) for side, index in self.indexes.items()}
        row = self._timed(
            case.name,
            {
                s: partial(search_seconds, f, dataset.queries, case.batch)
                for s, f in searchers.items()
            },
        )
        depth = min(case.k, truth.shape[1])
        for side, search in searchers.items():
            row[f"{side} recall@k"] = 100 * datasets.recall(search(dataset.queries), truth, depth)
        return row

    def add_singly(self) -> Row:
        """This leaves extra vectors in both indexes, so it comes after the searches."""
        rows = self.dataset.queries[:SINGLE_ADDS, None]

        def trial(index: Any) -> float:
            return seconds(lambda: [index.add(row) for row in rows]) / len(rows)

        trials: dict[str, Trial] = {side: partial(trial, i) for side, i in self.indexes.items()}
        return self._timed("add of one vector at a time", trials)

    def _timed(self, name: str, trials: dict[str, Trial]) -> Row:
        with machine.threads(1):
            times = best_of(trials, self.repeats)
        return {
            "case": name,
            "set": str(self.dataset),
            "nlist": self.nlist,
            "our rows/s": 1 / times["our"],
            "peer rows/s": 1 / times["peer"],
            "ratio": times["peer"] / times["our"],
        }


def measure(dataset: Dataset, ours: str, nlist: int, repeats: int) -> Iterator[Row]:
    pair = Pair(dataset, ours, nlist, repeats)
    yield from map(pair.search, CASES)
    yield pair.add_singly()

    sample = dataset.subset(SHORT_LISTS_SIZE)
    pair = Pair(sample, ours, max(1, len(sample.base) // SHORT_LIST), repeats)
    yield pair.search(Case(f"lists of about {SHORT_LIST}"))
    yield pair.search(Case(f"lists of about {SHORT_LIST}, single queries", batch=1))

    for d, size in DERIVED_SIZES.items():
        derived = datasets.with_dimension(dataset.subset(size), d)
        pair = Pair(derived, ours, nlist_choices(derived)[0], repeats)
        yield pair.search(Case(f"d = {d:,}"))
        yield pair.search(Case(f"d = {d:,}, single queries", batch=1))


def main() -> None:
    arguments = options.index_parser(__doc__).parse_args()
    dataset = datasets.load(arguments.dataset).subset(arguments.size, QUERIES)
    nlist = arguments.nlist or nlist_choices(dataset)[0]
    results.publish(
        arguments.output / f"grid-{dataset.name}.json",
        f"{arguments.ours} against {PEER} at nprobe {NPROBE}, one thread",
        list(measure(dataset, arguments.ours, nlist, arguments.repeats)),
    )


if __name__ == "__main__":
    options.run(main)
