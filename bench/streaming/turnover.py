"""Run a runbook of clustered inserts and deletes through our index and through hnswlib.

Each index runs alone in a new process, on the wall clock. Every search of the runbook is made at
several efforts, and the time is interpolated to the mean recall@10 that is asked for. The total is
that time and the time of all inserts and deletes. big-ann-benchmarks sends 10,000 queries after
every step, which weighs searching far more; a column projects the total to that.

hnswlib is quickest when it only marks its deleted nodes, and smallest when it reuses them. By
default it marks them, and is charged only for the share of its memory that live nodes ever need.
"""

import argparse
import importlib
import math
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import faiss
import numpy as np

from bench import datasets, options, peers
from bench.datasets import Dataset, Ids, Vectors
from bench.measure import machine
from bench.measure.frontier import Point, fastest
from bench.measure.resident import Meter, in_new_process
from bench.measure.timing import seconds
from bench.report import results, targets
from bench.report.results import Row
from bench.report.targets import Target
from bench.streaming import runbook
from bench.streaming.runbook import Step
from bench.streaming.stream import K

PEER = "hnswlib"
TRACK_QUERIES = 10_000
TOTAL, PROJECTED, PEAK = "total seconds", "at 10,000 queries a step", "peak MB"
CHARGED = "charged MB"


class Runner(Protocol):
    def insert(self, vectors: Vectors, ids: Ids) -> None: ...
    def delete(self, ids: Ids) -> None: ...
    def search(self, queries: Vectors, effort: int) -> Ids: ...


class Ours:
    """An adaptive index with the root of the most live vectors as its lists."""

    def __init__(self, code: str, settings: str, dataset: Dataset, most_live: int) -> None:
        description = f"IVF{math.isqrt(most_live)},{code}_adaptive"
        try:
            self.index: Any = faiss.index_factory(dataset.d, description, dataset.metric)
            faiss.ParameterSpace().set_index_parameters(self.index, settings)  # type: ignore[arg-type]
        except RuntimeError as error:
            raise ValueError(f"cannot make {description} with {settings}: {error}") from error

    def insert(self, vectors: Vectors, ids: Ids) -> None:
        self.index.add_with_ids(vectors, ids)

    def delete(self, ids: Ids) -> None:
        self.index.remove_ids(faiss.IDSelectorBatch(ids))

    def search(self, queries: Vectors, effort: int) -> Ids:
        self.index.nprobe = effort
        return np.asarray(self.index.search(queries, K)[1])


class Hnswlib:
    """With `reuse`, a new vector takes a deleted one's node. Without, deleted nodes stay."""

    def __init__(
        self, links: int, breadth: int, reuse: bool, dataset: Dataset, most_live: int
    ) -> None:
        import hnswlib

        self.reuse = reuse
        self.index = hnswlib.Index("l2" if dataset.metric == faiss.METRIC_L2 else "ip", dataset.d)
        room = most_live if reuse else len(dataset.base)
        self.index.init_index(room, links, breadth, allow_replace_deleted=reuse)
        self.index.set_num_threads(faiss.omp_get_max_threads())

    def insert(self, vectors: Vectors, ids: Ids) -> None:
        self.index.add_items(vectors, ids, replace_deleted=self.reuse)

    def delete(self, ids: Ids) -> None:
        for label in ids.tolist():
            self.index.mark_deleted(label)

    def search(self, queries: Vectors, effort: int) -> Ids:
        self.index.set_ef(effort)
        return np.asarray(self.index.knn_query(queries, K)[0], dtype=np.int64)


Maker = Callable[[Dataset, int], Runner]


def replay(
    make: Maker, efforts: Sequence[int], steps: Sequence[Step], arguments: argparse.Namespace
) -> tuple[Row, list[Point]]:
    """Return what the changes cost, and the mean recall and the speed at each effort."""
    importlib.import_module("faiss_tq")
    dataset = _load(arguments)
    changing, searching = 0.0, dict.fromkeys(efforts, 0.0)
    recalls: dict[int, list[float]] = {effort: [] for effort in efforts}
    with machine.threads(arguments.threads):
        meter = Meter()
        runner = make(dataset, max(step.live for step in steps))
        for step in steps:
            if step.inserts:
                changing += seconds(partial(runner.insert, dataset.base[step.ids], step.ids))
            else:
                changing += seconds(partial(runner.delete, step.ids))
            if step.truth is not None:
                for effort in efforts:
                    start = time.perf_counter()
                    found = runner.search(dataset.queries, effort)
                    searching[effort] += time.perf_counter() - start
                    recalls[effort].append(100 * datasets.recall(found, step.truth, K))
        costs = {
            "change seconds": changing,
            PEAK: meter.peak() / 1e6,
            "final MB": meter.held() / 1e6,
        }
    count = len(dataset.queries) * len(recalls[efforts[0]])
    return costs, [
        Point("", "", 0, effort, float(np.mean(found)), {"batched": count / searching[effort]})
        for effort, found in recalls.items()
    ]


def compare(arguments: argparse.Namespace) -> results.Tables:
    dataset = _load(arguments)
    with machine.threads(arguments.threads):
        steps = runbook.steps(dataset, arguments.searches)
    queries = len(dataset.queries) * sum(step.truth is not None for step in steps)
    most_live = max(step.live for step in steps)
    entrants: dict[str, tuple[Maker, Sequence[int]]] = {
        f"{code}_adaptive": (partial(Ours, code, arguments.settings), arguments.nprobes)
        for code in arguments.ours
    }
    if not arguments.no_peer:
        shape = arguments.links, arguments.ef_construction, arguments.reuse_nodes
        name = f"{PEER} M {shape[0]}, efConstruction {shape[1]}" + shape[2] * ", reusing nodes"
        entrants[name] = partial(Hnswlib, *shape), arguments.efs

    rows: list[Row] = []
    curves: list[Row] = []
    for name, (make, efforts) in entrants.items():
        print(f"running {name}", file=sys.stderr)
        costs, points = in_new_process(partial(replay, make, efforts, steps, arguments))
        curves += [
            {
                "index": name,
                "effort": p.nprobe,
                "recall@10": p.recall,
                "queries/s": p.qps["batched"],
            }
            for p in points
        ]
        row = {"index": name, "best mean recall": max(p.recall for p in points), **costs}
        marks = name.startswith(PEER) and not arguments.reuse_nodes
        row[CHARGED] = costs[PEAK] * (most_live / len(dataset.base) if marks else 1)
        if reading := fastest(points, arguments.recall, "batched"):
            row["search seconds"] = queries / reading.qps
            row[TOTAL] = costs["change seconds"] + queries / reading.qps
            row[PROJECTED] = costs["change seconds"] + len(steps) * TRACK_QUERIES / reading.qps
        rows.append(row)

    ours = rows[: len(arguments.ours)]
    ratios = [_ratios(row, rows[-1]) for row in ours if not arguments.no_peer]
    wanted = [
        Target("best mean recall", least=arguments.recall),
        *(Target(f"{PEER} over ours: {name}", least=1) for name in (TOTAL, PROJECTED, CHARGED)),
    ]
    title = f"{dataset}: {len(steps)} steps, at most {most_live:,} live, {queries:,} queries"
    return {
        "Mean recall and speed at each effort": curves,
        f"{title}, at recall {arguments.recall:g}, threads: {arguments.threads}": rows,
        targets.TITLE: targets.verdicts(wanted, ours + ratios, ["index"]),
    }


def _ratios(ours: Row, peer: Row) -> Row:
    """A figure that the peer lacks, because it did not reach the recall, gets no ratio."""
    return {"index": ours["index"]} | {
        f"{PEER} over ours: {name}": peer[name] / ours[name] if ours.get(name) else None
        for name in (TOTAL, PROJECTED, CHARGED)
        if name in peer
    }


def _load(arguments: argparse.Namespace) -> Dataset:
    return datasets.load(arguments.dataset).subset(arguments.size, arguments.queries, cached=True)


def main() -> None:
    parser = options.base_parser(__doc__)
    parser.add_argument("dataset", nargs="?", default="photo-sift", help=options.DATASET_HELP)
    add = partial(options.add_flag, parser)
    add("--ours", ["TQ8_spill2"], "codes, with any spill", str)
    add("--settings", "taper=1,cascade_margin=3", "ours, as ParameterSpace takes them", str)
    add("--nprobes", [32, 64, 128, 256, 512], "our efforts")
    add("--efs", [48, 96, 192, 384], "hnswlib's efforts")
    add("--links", 16, "hnswlib's M")
    add("--ef-construction", 64, "hnswlib's breadth when it inserts")
    add("--recall", 99.0, "in percent", options.percent)
    add("--searches", 16, "spread evenly over the steps")
    add("--queries", 500, "in each search")
    parser.add_argument("--reuse-nodes", action="store_true", help="hnswlib's replace_deleted")
    parser.add_argument("--no-peer", action="store_true", help="run only ours")
    options.add_threads(parser)
    arguments = parser.parse_args()
    if not arguments.no_peer and (why := peers.why_absent(PEER)):
        raise ValueError(why)
    path = arguments.output / f"runbook-{Path(arguments.dataset).stem}.json"
    results.publish_tables(path, compare(arguments))
