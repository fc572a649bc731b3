"""Sweep nprobe for our index and its peers, and compare their speed at equal recall@10.

Every index with lists gets the same choice of nlist and, but for ScaNN, the same centroids. Peers
are built once and cached. Timings are on one thread, batched and one query a call. Among our
spellings, "+taper" turns that setting on, and "+tuned" searches for the best margin and stop rule.
"""

import argparse
from collections.abc import Sequence
from dataclasses import asdict

from bench import datasets, options, peers
from bench.datasets import Dataset
from bench.measure import machine, tuning
from bench.measure.frontier import MODES
from bench.measure.probing import measured_recall
from bench.measure.race import Rules, race
from bench.measure.ratios import ratios, standings, target_recalls
from bench.peers import Method, OurIndex, RabitqIndex
from bench.report import results
from bench.report.plots import plot_sweep

OURS = ("TQ4s", "TQ4s+taper", "TQ4s+tuned", "TQ4s_spill2+tuned", "TQ4s_spill3+tuned")
PARITY_NPROBES = (20, 80)
PARITY_BITS = 5


def recall_parity(methods: Sequence[Method], ours: str) -> list[results.Row]:
    """Set our recall beside that of rabitqlib at 5 bits: the same lists, probes and all queries."""
    rivals = {m.nlist: m for m in methods if isinstance(m, RabitqIndex) and m.bits == PARITY_BITS}
    rows = []
    for method in methods:
        if method.family != ours or method.nlist not in rivals:
            continue
        rival, count = rivals[method.nlist], len(method.dataset.queries)
        for nprobe in PARITY_NPROBES:
            our = measured_recall(method, nprobe, method.knobs[0], count)
            their = max(measured_recall(rival, nprobe, knobs, count) for knobs in rival.knobs)
            rows.append(
                {
                    "nlist": method.nlist,
                    "nprobe": nprobe,
                    ours: our,
                    rival.variant: their,
                    "difference": our - their,
                }
            )
    return rows


def tune(methods: Sequence[Method], rules: Rules) -> None:
    """Leave each of our indexes with the knobs that win for it at some target, in some mode."""
    best = []
    for target in rules.targets:
        rates = tuning.heat(tuning.our_entries(methods, target, rules), rules)
        best += [entry for mode in MODES for entry in tuning.contenders(rates, mode, 1)]
    for method in methods:
        distinct = {str(e.point.knobs): e.point.knobs for e in best if e.method is method}
        method.knobs = list(distinct.values()) or [tuning.FIXED_NPROBE]


def sweep(dataset: Dataset, arguments: argparse.Namespace) -> None:
    nlists = arguments.nlist or peers.nlist_choices(dataset)
    wanted = arguments.only or [*arguments.ours, *peers.FAMILIES]
    ours = [spelling for spelling in arguments.ours if spelling in wanted]
    rivals, absent = peers.lineup(dataset, nlists, [f for f in peers.FAMILIES if f in wanted])
    if arguments.no_build:
        absent.update({str(rival): "not built yet" for rival in rivals if not rival.is_built})
        rivals = [rival for rival in rivals if rival.is_built]
    results.show("Peers left out", [{"peer": peer, "why": why} for peer, why in absent.items()])
    if arguments.build_only:
        for rival in rivals:
            rival.ensure_built()
        return

    methods = [*(OurIndex(dataset, s, nlist) for s in ours for nlist in nlists), *rivals]
    if not methods:
        raise ValueError(f"none of {', '.join(wanted)} can run on {dataset}")
    for method in methods:
        method.open()
    rules = Rules(
        targets=arguments.recall or target_recalls(dataset),
        queries=min(arguments.queries, len(dataset.queries)),
        batch=min(arguments.batch, len(dataset.queries)),
        repeats=arguments.repeats,
    )
    with machine.threads(1):
        for spelling in ours:
            if spelling.endswith("+tuned"):
                tune([method for method in methods if method.family == spelling], rules)
    points = race(methods, rules)
    first_partition = [method for method in methods if method.nlist == nlists[0]]
    parity = recall_parity(first_partition, ours[0]) if ours else []
    compared = {spelling: ratios(points, spelling, rules.targets) for spelling in ours}

    results.show(f"{dataset}: queries a second", standings(points, rules.targets))
    for spelling, rows in compared.items():
        results.show(f"{dataset}: {spelling} at equal recall", rows)
    results.show(f"{dataset}: recall@10 at equal nprobe", parity)
    path = arguments.output / f"sweep-{dataset.name}.json"
    results.save(
        path,
        {
            "dataset": str(dataset),
            "rules": asdict(rules),
            "indexes": {str(method): method.bytes_per_vector for method in methods},
            "left_out": absent,
            "ratios": compared,
            "recall_parity": parity,
            "points": [asdict(point) for point in points],
        },
    )
    plot_sweep(path)


def main() -> None:
    parser = options.base_parser(__doc__)
    add, positive = parser.add_argument, options.positive
    add("datasets", nargs="+", metavar="DATASET", help=options.DATASET_HELP)
    add("--ours", nargs="+", default=OURS, help=f"our spellings (default: {' '.join(OURS)})")
    add("--only", nargs="+", help=f"some of our spellings and of: {' '.join(peers.FAMILIES)}")
    add("--nlist", nargs="+", type=positive, help="the numbers of lists that each index may use")
    add("--recall", nargs="+", type=options.percent, help="compare at these recalls, in percent")
    add("--queries", type=positive, default=Rules.queries, help="queries that measure recall")
    add("--batch", type=positive, default=Rules.batch, help="queries in a timed batch")
    options.add_building(parser)
    options.add_repeats(parser, Rules.repeats)
    arguments = parser.parse_args()
    known = [*arguments.ours, *peers.FAMILIES]
    for name in arguments.only or ():
        if name not in known:
            parser.error(f"--only got {name!r}; choose from {' '.join(known)}")
    for name in arguments.datasets:
        sweep(datasets.load(name).subset(arguments.size), arguments)


if __name__ == "__main__":
    options.run(main)
