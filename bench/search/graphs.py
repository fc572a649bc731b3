"""Compare our index with graph indexes at equal recall: speed, bytes and the time to build.

Ours is filled in calls of 1,000, and only its `recall_target` is set, which is swept to draw its
curve. Each graph has its best variant and breadth. Speeds are read off at the true recall, and are
timed in turns on one thread. FAISS_TQ_KERNEL=avx2 holds our side alone to AVX2.

The graphs are built once, and cached with the time that they took. A graph that was built on
another number of threads is given its CPU time shared out evenly, as if it scaled perfectly.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cache, partial

from bench import datasets, options, peers
from bench.datasets import Dataset
from bench.measure import machine, tuning
from bench.measure.frontier import MODES
from bench.measure.probing import K
from bench.measure.race import Rules
from bench.measure.resident import Meter
from bench.measure.tuning import Entry
from bench.peers import OURS, Graph, Method, OurStream
from bench.peers.our_stream import AUTO
from bench.report import results
from bench.report.graph_plot import plot_graphs
from bench.report.results import Row

PEERS = ("SymphonyQG", "hnswlib")
TARGETS = (95.0, 99.0)
FLOORS = {
    ("minilm", 10): {95.0: 1.35, 99.0: 1.6},
    ("text", 10): {95.0: 2.0, 99.0: 2.0},
    ("fashion-mnist", 10): {95.0: 1.2, 99.0: 1.3},
    ("photo-sift", 10): {95.0: 1.0, 99.0: 0.85},
    **{(name, k): {95.0: 1.0} for name in ("minilm-1m", "mpnet") for k in (10, 100)},
}
"""The least speed that ours should have over SymphonyQG's, by whole set and k, and by recall."""
SPEED = "our speed over its"
FINALISTS = 2
FINAL_SECONDS, FEWEST_REPEATS = 25, 2
"""The final has fewer repeats where it would take longer than this."""
OUTLINE = (0.3, 0.55, 1.7)
"""A plotted curve passes through each winning setting with its effort times these."""


def opened(method: Graph | OurStream, threads: int) -> Row:
    """Make the index searchable, and return what it takes to keep and to build."""
    meter, saved = Meter(), method.is_built
    method.open()
    method.searcher(K, 1, {})(method.dataset.queries[:1])  # It may prepare itself lazily.
    held, spent = meter.held(), method.build_cost()
    return {
        "family": method.family,
        "index": str(method),
        "file bytes": method.bytes_per_vector,
        "memory bytes": held / len(method.dataset.base),
        "build seconds": spent.seconds_on(threads),
        "CPU seconds": spent.cpu,
        "built on threads": spent.threads,
        "read from a file": saved,
    }


def winners(methods: Sequence[Method], rules: Rules) -> tuning.Rates:
    """Return each family's fastest entry at each target and in each mode, if it has any."""
    groups, heats = [], {}
    for family in dict.fromkeys(method.family for method in methods):
        print(f"tuning {family}", file=sys.stderr)
        members = [method for method in methods if method.family == family]
        for target in rules.targets:
            entries = [e for m in members if (e := tuning.by_effort(m, {}, target, rules))]
            rates = tuning.heat(entries, rules)
            heats.update(rates)
            groups += [[(e, m) for e in tuning.contenders(rates, m, FINALISTS)] for m in MODES]
    runs = [run for group in groups for run in group]
    a_round = sum(rules.queries * len(entry.points) / heats[entry, mode] for entry, mode in runs)
    affordable = int(FINAL_SECONDS / a_round) if runs else 0
    repeats = min(rules.repeats, max(affordable, FEWEST_REPEATS))
    print(f"final: {len(runs)} timings, {repeats} times each", file=sys.stderr)
    final = tuning.timed(runs, replace(rules, repeats=repeats))
    best = (max(group, key=final.__getitem__) for group in groups if group)
    return {run: final[run] for run in best}


def curves(won: tuning.Rates, rules: Rules) -> list[Row]:
    """Return points to plot: the winners', and more briefly timed ones on either side of them."""
    runs, point_at = [], cache(partial(tuning.point_at, knobs={}, rules=rules))
    for entry, mode in won:
        for factor in OUTLINE:
            effort = min(max(1, round(factor * entry.point.nprobe)), entry.method.most_effort)
            point = point_at(entry.method, effort)
            runs.append((Entry(entry.method, point.recall, (point,)), mode))
    repeats = min(rules.repeats, FEWEST_REPEATS)
    tuning.timed(runs, replace(rules, queries=rules.batch, repeats=repeats))
    return [
        asdict(replace(point, qps={mode: point.qps[mode]}))
        for entry, mode in [*won, *runs]
        for point in entry.points
    ]


def standing(entry: Entry, mode: str, qps: float, rules: Rules) -> Row:
    """Describe a winner. The queries that it was not tuned on show whether its recall is luck."""
    method, point = entry.method, entry.point
    others = slice(rules.queries, 2 * rules.queries)
    queries, neighbors = method.dataset.queries[others], method.dataset.neighbors[others]
    search = method.searcher(rules.k, point.nprobe, point.knobs)
    unseen = 100 * datasets.recall(search(queries), neighbors, rules.k) if len(queries) else None
    return {
        "family": method.family,
        "target": entry.target,
        "mode": mode,
        "queries/s": qps,
        "index": str(method),
        "setting": str(entry).removeprefix(f"{method}, "),
        "its recall": point.recall,
        "on other queries": unseen,
    }


def ratios(
    standings: Sequence[Row],
    indexes: Sequence[Row],
    targets: Sequence[float],
    floors: Mapping[float, float],
) -> list[Row]:
    """Set our winner against each family's. A side that does not reach the target has no figure.

    A graph's recall is well above the target where even its narrowest search, of k, passes that.
    """
    facts = {row["index"]: row for row in indexes}
    won = {(r["family"], r["target"], r["mode"]): {**r, **facts[r["index"]]} for r in standings}
    rows = []
    for family in dict.fromkeys(row["family"] for row in indexes if row["family"] != OURS):
        for target in targets:
            for mode in reversed(MODES):
                we, peer = (won.get((side, target, mode), {}) for side in (OURS, family))
                row = {
                    "against": peer.get("index", family),
                    "recall": target,
                    "mode": mode,
                    "our queries/s": we.get("queries/s"),
                    "its queries/s": peer.get("queries/s"),
                    "its recall": peer.get("its recall"),
                }
                if we and peer:
                    row[SPEED] = we["queries/s"] / peer["queries/s"]
                if family == "SymphonyQG" and target in floors:
                    row["floor"] = floors[target]
                    row["met"] = row[SPEED] >= floors[target] if SPEED in row else bool(we)
                if we and peer:
                    for name in "file bytes", "memory bytes", "build seconds":
                        row[f"its {name} over ours"] = peer[name] / we[name] if we[name] else None
                rows.append(row)
    return rows


def cached_graphs(
    dataset: Dataset, arguments: argparse.Namespace
) -> tuple[list[Graph], dict[str, str]]:
    """Build the graphs that the arguments ask for. Return them, and the reasons for the rest."""
    graphs, absent = peers.graph_lineup(dataset, arguments.peers)
    for prefix in arguments.rebuild:
        if not any(str(graph).startswith(prefix) for graph in graphs):
            raise ValueError(f"--rebuild got {prefix!r}; choose from {[str(g) for g in graphs]}")
    for graph in graphs:
        if stale := str(graph).startswith(tuple(arguments.rebuild)):
            graph.forget()
        if stale or not arguments.no_build:
            graph.ensure_built()
        elif not graph.is_built:
            absent[str(graph)] = "not built yet"
    return [graph for graph in graphs if graph.is_built], absent


def compare(dataset: Dataset, arguments: argparse.Namespace) -> None:
    if arguments.k > (known := dataset.neighbors.shape[1]):
        raise ValueError(f"--k is {arguments.k}; {dataset} has {known} true neighbours a query")
    with machine.threads(arguments.threads):
        ours = OurStream(dataset, arguments.ours, arguments.keep)
        graphs, absent = cached_graphs(dataset, arguments)
        results.show("Peers left out", [{"peer": p, "why": why} for p, why in absent.items()])
        if arguments.build_only:
            return
        methods: list[Graph | OurStream] = [ours, *graphs]
        indexes = [opened(method, arguments.threads) for method in methods]
    count = min(arguments.queries, len(dataset.queries))
    batch = min(Rules.batch, count)
    rules = Rules(arguments.recall, count, batch, count, arguments.repeats, k=arguments.k)
    with machine.threads(1), warnings.catch_warnings():
        # The sweep may ask for more than the codes can give, and goes by the true recall.
        warnings.filterwarnings("ignore", "recall_target is")
        won = winners(methods, rules)
        standings = [standing(entry, mode, qps, rules) for (entry, mode), qps in won.items()]
        points = curves(won, rules)
    floors = {} if arguments.size else FLOORS.get((dataset.name, rules.k), {})
    compared = ratios(standings, indexes, rules.targets, floors)

    results.show(f"{dataset}: bytes a vector, and building, threads: {arguments.threads}", indexes)
    results.show(f"{dataset}: the best settings", standings)
    results.show(f"{dataset}: at equal recall@{rules.k}", compared)
    parts = dataset.name, rules.k != K and f"k{rules.k}", os.environ.get("FAISS_TQ_KERNEL")
    path = arguments.output / f"graphs-{'-'.join(part for part in parts if part)}.json"
    results.save(
        path,
        {
            "dataset": str(dataset),
            "rules": asdict(rules),
            "build_threads": arguments.threads,
            "indexes": indexes,
            "left_out": absent,
            "standings": standings,
            "ratios": compared,
            "points": points,
        },
    )
    if points:
        plot_graphs(path)


def main() -> None:
    parser = options.base_parser(__doc__)
    add = parser.add_argument
    add("datasets", nargs="+", metavar="DATASET", help=options.DATASET_HELP)
    options.add_flag(parser, "--ours", AUTO, "a factory string with a target and no training", str)
    options.add_flag(parser, "--k", K, "the neighbours that a query asks for")
    add("--peers", nargs="+", choices=peers.GRAPHS, default=PEERS, help="default: the first two")
    add("--recall", nargs="+", type=options.percent, default=TARGETS, help="in percent")
    add("--queries", type=options.positive, default=Rules.queries, help="queries to tune and time")
    add("--rebuild", nargs="+", default=(), metavar="NAME", help="the peers whose names start so")
    options.add_building(parser)
    options.add_keep(parser)
    options.add_threads(parser)
    options.add_repeats(parser, 5)
    arguments = parser.parse_args()
    for name in arguments.datasets:
        compare(datasets.load(name).subset(arguments.size), arguments)
