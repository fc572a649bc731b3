"""Measure how well an index follows a stream, on one thread and in CPU time.

parts:
  compare     adaptive against rebuilt from raw vectors, and its ingest rate against frozen
  timeline    six ways to follow a stream, with the upkeep time of each, as a plot
  memory      resident memory under the sliding window
  stalls      the slowest search from another thread, during upkeep and refresh (wall clock)
  single-ids  the time to replace or remove one id, at two sizes

Exact neighbours, k-means centroids and the IVF-PQ arms are cached, with their times, in the
folder "streaming" of the data cache.
"""

import argparse
import shlex
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from bench import options
from bench.datasets import cache_dir
from bench.measure import machine
from bench.report import results
from bench.report.results import Row
from bench.streaming import memory, plot, single_ids, stalls, streams, timeline
from bench.streaming.comparison import Comparison
from bench.streaming.streams import Scenarios, Stream

Tables = dict[str, list[Row]]
"""Rows under their titles."""


def _shortened(scenarios: Scenarios, name: str) -> Stream:
    """For the parts that rebuild again and again. The swap is short as it is."""
    return replace(scenarios, scale=scenarios.scale * (1 if name == "swap" else 0.4)).stream(name)


def _compare(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    ingests, searches = [], []
    for name in args.scenarios or streams.NAMES:
        stream = scenarios.stream(name)
        comparison = Comparison(stream, args.repeats, "frozen" in args.arms)
        for batch in args.batches:
            print(f"{name}, in batches of {batch:,}", file=sys.stderr)
            ingest, rows = comparison.run(batch)
            ingests.append(ingest)
            searches += rows
    return {"Recall@10 at equal codes, and speed at equal recall": searches, "Ingest": ingests}


def _timeline(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    names = args.scenarios or ("rotation", "swap")
    rows = [row for name in names for row in timeline.run(_shortened(scenarios, name), args.arms)]
    plot.draw(rows, args.output / "streaming-timeline.png")
    last = {(row["scenario"], row["arm"]): row for row in rows}
    return {"After each stage": rows, "At the end of the stream": list(last.values())}


def _memory(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    return {"Resident memory": [memory.run(scenarios, batch) for batch in args.batches]}


def _stalls(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    names, batch = args.scenarios or ("rotation",), max(args.batches)
    rows = [row for name in names for row in stalls.run(_shortened(scenarios, name), batch)]
    return {"Searches from another thread": rows}


def _single_ids(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    return {"One id a call": single_ids.run(scenarios.growth_from_empty())}


PARTS: dict[str, Callable[[Scenarios, argparse.Namespace], Tables]] = {
    "compare": _compare,
    "timeline": _timeline,
    "memory": _memory,
    "stalls": _stalls,
    "single-ids": _single_ids,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m bench streaming",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="default: all")
    add(
        "--scenarios",
        nargs="+",
        choices=streams.NAMES,
        help="default: all for compare, rotation and swap for timeline, rotation for stalls",
    )
    add(
        "--arms",
        nargs="+",
        choices=timeline.ARMS,
        default=list(timeline.ARMS),
        help="the timeline's arms (default: all); compare leaves out frozen if this does",
    )
    add("--batches", nargs="+", type=options.positive, default=[100, 100_000], metavar="SIZE")
    add("--scale", type=float, default=1.0, help="multiply every count of vectors by this")
    add("--queries", type=options.positive, default=Scenarios.queries)
    add("--repeats", type=int, default=3, help="of each search timing; 0 measures recall only")
    for name in ("images", "text", "old_encoder"):
        flag = "--" + name.replace("_", "-")
        add(flag, default=getattr(Scenarios, name), metavar="SET", help="default: %(default)s")
    add("--output", type=Path, default=cache_dir() / "results", help="default: %(default)s")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _parser()
    args = parser.parse_args(words)
    if not args.scale >= 0.001:
        parser.error(f"--scale is {args.scale}; it must be at least 0.001")
    scenarios = Scenarios(args.scale, args.queries, args.images, args.text, args.old_encoder)
    for part in args.parts:
        with machine.threads(1):
            tables = PARTS[part](scenarios, args)
        text = "".join(f"### {title}\n\n{results.table(r)}\n\n" for title, r in tables.items())
        print(text, end="", flush=True)
        path = args.output / f"streaming-{part}.json"
        results.save(path, {"command": f"{parser.prog} {shlex.join(words)}", "tables": tables})
        path.with_suffix(".md").write_text(text, encoding="utf-8")
