"""Compare our k-means with FAISS's: seconds to train, and codes to scan at equal recall@10.

The codes are those in a query's nearest lists, and the recall is the share of its true neighbours
that lie there, so neither depends on a codec. FAISS's centroids and their time are cached. A time
that was taken on another number of threads is its CPU time shared out evenly.
"""

import argparse
import importlib
from dataclasses import asdict, dataclass
from typing import Any

import faiss
import numpy as np

from bench import datasets, options
from bench.datasets import Dataset, Ids, Vectors, exact_neighbors
from bench.datasets.cache import staged
from bench.measure import machine
from bench.measure.probing import K
from bench.measure.timing import Cost, cost
from bench.peers import nlist_choices
from bench.report import results

TARGETS = (90.0, 95.0, 99.0)


@dataclass(frozen=True)
class Clustering:
    """Trained centroids, the nearest of them to each base vector, and what the training took."""

    centroids: Vectors
    lists: Ids
    cost: Cost


def clustering(dataset: Dataset, description: str) -> Clustering:
    """Train the index that a factory string spells, with its default settings."""
    index: Any = faiss.index_factory(dataset.d, description, dataset.metric)
    spent = cost(lambda: index.train(dataset.base))
    centroids = index.quantizer.reconstruct_n(0, index.nlist)
    lists = exact_neighbors(centroids, dataset.base, dataset.metric, k=1).ravel()
    return Clustering(centroids, lists, spent)


def faiss_clustering(dataset: Dataset, nlist: int, rebuild: bool = False) -> Clustering:
    """Return what FAISS trains for `IVF<nlist>,Flat`, cached on disk."""
    path = datasets.cache_dir() / "training" / f"{dataset.key}-{nlist}-{faiss.__version__}.npz"
    if rebuild or not path.exists():
        made = clustering(dataset, f"IVF{nlist},Flat")
        with staged(path) as draft:
            np.savez(draft, centroids=made.centroids, lists=made.lists, **asdict(made.cost))
    with np.load(path) as saved:
        spent = Cost(float(saved["wall"]), float(saved["cpu"]), int(saved["threads"]))
        return Clustering(saved["centroids"], saved["lists"], spent)


def codes_to_scan(dataset: Dataset, made: Clustering, targets: list[float]) -> list[float]:
    """Return the codes a query scans for each recall, interpolated between values of nprobe."""
    nlist = len(made.centroids)
    order = exact_neighbors(made.centroids, dataset.queries, dataset.metric, k=nlist)
    codes = np.bincount(made.lists, minlength=nlist)[order].mean(axis=0).cumsum()
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, np.arange(nlist), axis=1)
    needed = np.take_along_axis(ranks, made.lists[dataset.neighbors[:, :K]], axis=1)
    recalls = 100 * np.bincount(needed.ravel(), minlength=nlist).cumsum() / needed.size
    # The first nprobe to reach each recall: further lists that add no neighbour are not needed.
    recalls, firsts = np.unique(recalls, return_index=True)
    return [float(np.interp(target, recalls, codes[firsts])) for target in targets]


def compare(dataset: Dataset, nlist: int, arguments: argparse.Namespace) -> list[results.Row]:
    if nlist > len(dataset.base):
        raise ValueError(f"nlist is {nlist}; for {dataset} it must be 1 to {len(dataset.base)}")
    importlib.import_module("faiss_tq")
    with machine.threads(arguments.threads):
        sides = {
            "FAISS": faiss_clustering(dataset, nlist, arguments.rebuild),
            "ours": clustering(dataset, f"IVF{nlist},{arguments.ours}"),
        }
    figures = {}
    for side, made in sides.items():
        codes = codes_to_scan(dataset, made, arguments.recall)
        figures[side] = {
            "seconds": made.cost.seconds_on(arguments.threads),
            "CPU seconds": made.cost.cpu,
            **{f"codes at {t:g}": count for t, count in zip(arguments.recall, codes, strict=True)},
        }
    ratio = {key: figures["ours"][key] / value for key, value in figures["FAISS"].items()}
    rows: list[results.Row] = [
        {
            "k-means": side,
            **figures[side],
            "empty lists": nlist - len(np.unique(made.lists)),
            "timed on threads": made.cost.threads,
        }
        for side, made in sides.items()
    ]
    return [*rows, {"k-means": "ours over FAISS", **ratio}]


def main() -> None:
    parser = options.index_parser(__doc__, repeats=None, lists="four times the root")
    add = parser.add_argument
    add("--recall", nargs="+", type=options.percent, default=TARGETS, help="in percent")
    add("--rebuild", action="store_true", help="train and time FAISS's k-means again")
    options.add_threads(parser)
    arguments = parser.parse_args()
    dataset = datasets.load(arguments.dataset).subset(arguments.size)
    nlist = arguments.nlist or nlist_choices(dataset)[1]
    results.publish(
        arguments.output / f"training-{dataset.name}.json",
        f"{dataset}: k-means for {nlist:,} lists, threads: {arguments.threads}",
        compare(dataset, nlist, arguments),
    )
