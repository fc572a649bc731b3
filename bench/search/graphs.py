"""Compare our index with graph indexes at equal recall@10: speed, bytes and the time to build.

Each side is timed at its best settings, in turns and on one thread. Ours is trained and filled in
each run. The graphs are built once, and cached with the time that they took. A graph that was built
on another number of threads is given its CPU time shared out evenly, as if it scaled perfectly.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace

from bench import datasets, options, peers
from bench.datasets import Dataset
from bench.measure import machine, tuning
from bench.measure.frontier import MODES
from bench.measure.probing import K
from bench.measure.race import Rules
from bench.measure.resident import Meter
from bench.measure.tuning import Entry
from bench.peers import OURS, Graph, Method, OurBuild
from bench.report import results
from bench.report.graph_plot import plot_graphs
from bench.report.results import Row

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
PEERS = ("SymphonyQG", "hnswlib")
TARGETS = (95.0, 99.0)
FINALISTS = 2
OUTLINE = (0.3, 0.55, 1.7)
"""A plotted curve passes through each winning setting with its effort times these."""


def our_spellings(dataset: Dataset, sampled: bool) -> Sequence[str]:
    """Return the strings that suit a set of ours when it is whole, or else a general choice."""
    if dataset.name in SPELLINGS and not sampled:
        return SPELLINGS[dataset.name]
    fewer, more = peers.nlist_choices(dataset)
    return f"IVF{fewer},TQ8", f"IVF{more},TQ8_spill3"


def opened(method: Graph | OurBuild, threads: int) -> Row:
    """Make the index searchable, and return what it takes to keep and to build."""
    meter = Meter()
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
    }


def winners(methods: Sequence[Method], rules: Rules) -> tuning.Rates:
    """Return each family's fastest entry at each target and in each mode, if it has any."""
    groups = []
    for family in dict.fromkeys(method.family for method in methods):
        print(f"tuning {family}", file=sys.stderr)
        members = [method for method in methods if method.family == family]
        for target in rules.targets:
            if family == OURS:
                entries = tuning.our_entries(members, target, rules)
            else:
                entries = [e for m in members if (e := tuning.by_effort(m, {}, target, rules))]
            rates = tuning.heat(entries, rules)
            groups += [[(e, m) for e in tuning.contenders(rates, m, FINALISTS)] for m in MODES]
    runs = [run for group in groups for run in group]
    print(f"final: {len(runs)} timings, {rules.repeats} times each", file=sys.stderr)
    final = tuning.timed(runs, rules)
    best = (max(group, key=final.__getitem__) for group in groups if group)
    return {run: final[run] for run in best}


def curves(won: tuning.Rates, rules: Rules) -> list[Row]:
    """Return points to plot: the winners', and more briefly timed ones on either side of them."""
    runs = []
    for entry, mode in won:
        for factor in OUTLINE:
            nprobe = min(max(1, round(factor * entry.point.nprobe)), entry.method.most_effort)
            point = tuning.point_at(entry.method, nprobe, entry.point.knobs, rules)
            runs.append((Entry(entry.method, point.recall, (point,)), mode))
    tuning.timed(runs, replace(rules, queries=min(rules.queries, rules.batch)))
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
    search = method.searcher(K, point.nprobe, point.knobs)
    unseen = 100 * datasets.recall(search(queries), neighbors, K) if len(queries) else None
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


def ratios(standings: Sequence[Row], indexes: Sequence[Row], targets: Sequence[float]) -> list[Row]:
    """Set our winner against each family's. A side that does not reach the target has no figure."""
    facts = {row["index"]: row for row in indexes}
    won = {(r["family"], r["target"], r["mode"]): {**r, **facts[r["index"]]} for r in standings}
    rows = []
    for family in dict.fromkeys(row["family"] for row in indexes if row["family"] != OURS):
        for target in targets:
            for mode in reversed(MODES):
                we, peer = (won.get((side, target, mode), {}) for side in (OURS, family))
                row = {
                    "against": peer.get("index", family),
                    "recall@10": target,
                    "mode": mode,
                    "our queries/s": we.get("queries/s"),
                    "its queries/s": peer.get("queries/s"),
                }
                if we and peer:
                    row["our speed over its"] = we["queries/s"] / peer["queries/s"]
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
    with machine.threads(arguments.threads):
        spellings = arguments.ours or our_spellings(dataset, arguments.size is not None)
        ours = [] if arguments.build_only else [OurBuild(dataset, s) for s in spellings]
        graphs, absent = cached_graphs(dataset, arguments)
        results.show("Peers left out", [{"peer": p, "why": why} for p, why in absent.items()])
        if arguments.build_only:
            return
        methods: list[Graph | OurBuild] = [*ours, *graphs]
        indexes = [opened(method, arguments.threads) for method in methods]
    count = min(arguments.queries, len(dataset.queries))
    rules = Rules(arguments.recall, count, min(Rules.batch, count), count, arguments.repeats)
    with machine.threads(1):
        won = winners(methods, rules)
        standings = [standing(entry, mode, qps, rules) for (entry, mode), qps in won.items()]
        points = curves(won, rules)
    compared = ratios(standings, indexes, rules.targets)

    results.show(f"{dataset}: bytes a vector, and building, threads: {arguments.threads}", indexes)
    results.show(f"{dataset}: the best settings", standings)
    results.show(f"{dataset}: at equal recall", compared)
    path = arguments.output / f"graphs-{dataset.name}.json"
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
    add("--ours", nargs="+", help="whole factory strings (default: a few that suit the set)")
    add("--peers", nargs="+", choices=peers.GRAPHS, default=PEERS, help="default: the first two")
    add("--recall", nargs="+", type=options.percent, default=TARGETS, help="in percent")
    add("--queries", type=options.positive, default=Rules.queries, help="queries to tune and time")
    add("--rebuild", nargs="+", default=(), metavar="NAME", help="the peers whose names start so")
    options.add_building(parser)
    options.add_threads(parser)
    options.add_repeats(parser, 5)
    arguments = parser.parse_args()
    for name in arguments.datasets:
        compare(datasets.load(name).subset(arguments.size), arguments)
