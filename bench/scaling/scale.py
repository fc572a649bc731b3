"""Measure training, memory a vector and queries as a set grows, or as its dimension does.

A larger set is derived: the real vectors, and blends of pairs of them that share a cell. It gets
four times the lists for ten times the vectors. A set of another dimension is the real one under a
random orthonormal map. Searches are on one thread, and include the search for each query's lists.
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import faiss
import numpy as np

from bench import datasets, options
from bench.datasets import Dataset, Ids, Vectors
from bench.measure import machine, tuning
from bench.measure.frontier import MODES
from bench.measure.probing import K
from bench.measure.race import Rules
from bench.measure.resident import Meter, in_new_process
from bench.measure.tuning import Entry
from bench.peers import OurBuild, nlist_choices
from bench.report import results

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


def enlarged(dataset: Dataset, copies: int) -> Dataset:
    """Return the set and its blends, with their own true neighbours."""
    cells = datasets.assignments(dataset, nlist_choices(dataset)[0])
    base, filled = np.empty((copies * len(dataset.base), dataset.d), np.float32), 0
    for vectors, _ in chunks(dataset, cells, copies):
        base[filled : filled + len(vectors)] = vectors
        filled += len(vectors)
    neighbors = datasets.exact_neighbors(base, dataset.queries, dataset.metric, K)
    return Dataset(f"{dataset.name}, derived", base, dataset.queries, neighbors, dataset.metric)


def settings(ours: OurBuild, rules: Rules) -> dict[str, Entry]:
    """Return for each mode the best way to the rules' recall, or `NPROBE` if they name none."""
    if not rules.targets:
        point = tuning.point_at(ours, NPROBE, {}, rules)
        return dict.fromkeys(MODES, Entry(ours, point.recall, (point,)))
    rates = tuning.heat(tuning.our_entries([ours], rules.targets[0], rules), rules)
    if not rates:
        raise ValueError(f"{ours} does not reach {rules.targets[0]:g} on {ours.dataset}; add bits")
    return {mode: tuning.contenders(rates, mode, 1)[0] for mode in MODES}


def scanned_codes(entry: Entry) -> float:
    queries = entry.method.dataset.queries
    stats = faiss.cvar.indexIVF_stats  # type: ignore[attr-defined]
    stats.reset()
    entry.method.searcher(K, entry.point.nprobe, entry.point.knobs)(queries)
    if not stats.ndis:
        raise ValueError(f"{entry.method} does not count the codes it scans in indexIVF_stats")
    return float(stats.ndis / len(queries))


def measure(arguments: argparse.Namespace, copies: int, d: int | None) -> results.Row:
    dataset = datasets.load(arguments.dataset).subset(arguments.size, QUERIES)
    nlist = round((arguments.nlist or nlist_choices(dataset)[0]) * 4 ** math.log10(copies))
    dataset = datasets.with_dimension(dataset, d or dataset.d)
    if copies > 1:
        dataset = enlarged(dataset, copies)
    with machine.threads(arguments.threads):
        ours = OurBuild(dataset, f"IVF{nlist},{arguments.ours}")
        meter = Meter()
        ours.open()
        resident = meter.held()

    count = len(dataset.queries)
    rules = Rules([arguments.recall] if arguments.recall else [], count, count, count)
    with machine.threads(1):
        entries = settings(ours, rules)
        runs = [(entry, mode) for mode, entry in entries.items()]
        rates = tuning.timed(runs, replace(rules, repeats=arguments.repeats))
        codes = {mode: scanned_codes(entry) for mode, entry in entries.items()}
    return {
        "set": dataset.name,
        "vectors": len(dataset.base),
        "d": dataset.d,
        "nlist": nlist,
        "train seconds": ours.training.wall,
        "add seconds": ours.adding.wall,
        "file bytes a vector": ours.bytes_per_vector,
        "resident bytes a vector": resident / len(dataset.base),
        "setting, single": str(entries["single"]).removeprefix(f"{ours}, "),
        "recall@10": entries["single"].point.recall,
        "codes a query": codes["single"],
        **{f"µs a query, {mode}": 1e6 / qps for (_, mode), qps in rates.items()},
        **{f"ns a code, {mode}": 1e9 / qps / codes[mode] for (_, mode), qps in rates.items()},
    }


def main() -> None:
    parser = options.index_parser(__doc__, repeats=5)
    grow, positive = parser.add_mutually_exclusive_group().add_argument, options.positive
    grow("--copies", nargs="+", type=positive, default=[10], help="how many times larger")
    grow("--dimensions", nargs="+", type=positive, help="keep the size, and map to each of these")
    parser.add_argument(
        "--recall", type=options.percent, help=f"tune to this recall (default: nprobe {NPROBE})"
    )
    options.add_threads(parser)
    arguments = parser.parse_args()
    cases: list[tuple[int, int | None]] = [(copies, None) for copies in arguments.copies]
    name, change = f"scale-{Path(arguments.dataset).stem}", "the set grows"
    if arguments.dimensions:
        cases = [(1, d) for d in arguments.dimensions]
        name, change = f"{name}-dimensions", "the dimension grows"
    rows = [in_new_process(partial(measure, arguments, *case)) for case in [(1, None), *cases]]
    first, last = rows[0], rows[-1]
    ratio = {k: last[k] / v for k, v in first.items() if v and not isinstance(v, str)}
    results.publish(
        arguments.output / f"{name}.json",
        f"{arguments.ours} as {change}, threads that build: {arguments.threads}",
        [*rows, {"set": "last over first", **ratio}],
    )


if __name__ == "__main__":
    options.run(main)
