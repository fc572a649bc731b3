"""Measure how well an index follows a stream, on one thread and in CPU time.

parts:
  compare     adaptive against rebuilt from raw vectors: recall, speed, error, ingest, self-misses
  memory      resident memory over twenty turns of the sliding window
  target      the recall that IVFauto gives for its targets, at every checkpoint
  timeline    six ways to follow a stream, with the upkeep time of each, as a plot
  stalls      the slowest search from another thread, during upkeep and refresh (wall clock)
  single-ids  the time to replace or remove one id, at two sizes

At --scale 1 the longest streams have a million vectors. Exact neighbours are cached, and so are
the IVF-PQ arms with their times.
"""

import argparse
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from bench import options
from bench.datasets import cache_dir
from bench.measure import machine
from bench.peers.our_stream import AUTO
from bench.report import results, targets
from bench.report.results import Tables
from bench.streaming import checkpoints, comparison, memory, plot, single_ids, stalls, timeline
from bench.streaming.scenarios import NAMES, Scenarios

SHOW_DEFAULT = "default: %(default)s"
LABELS = ("scenario", "batch", "arrived", "queries", "codes")


def _compare(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    states, searches = [], []
    for name in args.scenarios or NAMES:
        stream = scenarios.stream(name)
        compared = comparison.Comparison(stream, args.ours, args.repeats, "frozen" in args.arms)
        for batch in [stream.initial] if stream.in_place else args.batches:
            print(f"{name}, in batches of {batch:,}", file=sys.stderr)
            state, rows = compared.run(batch)
            states.append(state)
            searches += rows
    return {
        f"{args.ours}: recall@10 at equal codes, and speed at equal recall": searches,
        "The adaptive index at the end": states,
        targets.TITLE: targets.verdicts(comparison.TARGETS, searches + states, LABELS),
    }


def _memory(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    rows = [memory.run(scenarios, args.ours, batch) for batch in args.batches]
    verdicts = targets.verdicts(memory.TARGETS, rows, LABELS)
    return {f"{args.ours}: resident megabytes": rows, targets.TITLE: verdicts}


def _target(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    rows: list[results.Row] = []
    for name in args.scenarios or NAMES:
        print(name, file=sys.stderr)
        rows += checkpoints.run(scenarios.stream(name), args.auto, args.batches[0], args.queries)
    verdicts = targets.verdicts(checkpoints.TARGETS, rows, LABELS)
    return {f"{args.auto}: recall for each target": rows, targets.TITLE: verdicts}


def _timeline(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    streams = map(scenarios.stream, args.scenarios or ("rotation", "swap"))
    rows = [row for stream in streams for row in timeline.run(stream, args.ours, args.arms)]
    plot.draw(rows, args.output / "streaming-timeline.png")
    last = {(row["scenario"], row["arm"]): row for row in rows}
    return {"After each stage": rows, "At the end of the stream": list(last.values())}


def _stalls(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    streams = map(scenarios.stream, args.scenarios or ("rotation",))
    rows = [row for stream in streams for row in stalls.run(stream, args.ours, max(args.batches))]
    return {"Searches from another thread": rows}


def _single_ids(scenarios: Scenarios, args: argparse.Namespace) -> Tables:
    return {"One id a call": single_ids.run(scenarios.growth_from_empty(), args.ours)}


PARTS: dict[str, Callable[[Scenarios, argparse.Namespace], Tables]] = {
    "compare": _compare,
    "memory": _memory,
    "target": _target,
    "timeline": _timeline,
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
    add("--parts", nargs="+", choices=PARTS, default=["compare", "memory"], help=SHOW_DEFAULT)
    add("--ours", default="TQ4s", help="the code and any spill, as in TQ8_spill2 (default: TQ4s)")
    add("--auto", default=AUTO, help="the factory string for target (default: %(default)s)")
    add(
        "--scenarios",
        nargs="+",
        choices=NAMES,
        help="default: all, but rotation and swap for timeline, and rotation for stalls",
    )
    add(
        "--arms",
        nargs="+",
        choices=timeline.ARMS,
        default=list(timeline.ARMS),
        help="the timeline's arms (default: all); compare leaves out frozen if this does",
    )
    add("--batches", nargs="+", type=options.positive, default=[1000], metavar="SIZE")
    add("--scale", type=float, default=Scenarios.scale, help=f"of every count; {SHOW_DEFAULT}")
    add("--queries", type=options.positive, default=Scenarios.queries)
    add("--repeats", type=int, default=3, help="of each search timing; 0 measures recall only")
    for name in ("images", "text", "old_encoder"):
        flag = "--" + name.replace("_", "-")
        add(flag, default=getattr(Scenarios, name), metavar="SET", help=SHOW_DEFAULT)
    add("--output", type=Path, default=cache_dir() / "results", help=SHOW_DEFAULT)
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _parser()
    args = parser.parse_args(words)
    if not args.scale >= 0.001:
        parser.error(f"--scale is {args.scale}; it must be at least 0.001")
    scenarios = Scenarios(args.scale, args.queries, args.images, args.text, args.old_encoder)
    verdicts = []
    for part in args.parts:
        with machine.threads(1):
            tables = PARTS[part](scenarios, args)
        texts = {title: f"### {title}\n\n{results.table(r)}\n\n" for title, r in tables.items()}
        print(*(texts[title] for title in texts if title != targets.TITLE), sep="", flush=True)
        path = args.output / f"streaming-{part}.json"
        results.save(path, {"command": f"{parser.prog} {shlex.join(words)}", "tables": tables})
        path.with_suffix(".md").write_text("".join(texts.values()), encoding="utf-8")
        verdicts += tables.get(targets.TITLE, [])
    results.show(targets.TITLE, verdicts)
