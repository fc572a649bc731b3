"""A comparison as a table, as JSON and as a plot."""

import argparse
import json
import os
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from faiss_tq.cli._comparison import Comparison
from faiss_tq.cli._extras import import_extra

_PLOT_FORMATS = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"also draw speed against recall, as {', '.join(_PLOT_FORMATS)}",
    )


def check(args: argparse.Namespace) -> None:
    """Refuse a plot that cannot be made, before the measuring starts."""
    if args.plot is None:
        return
    if args.plot.suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"cannot plot to {args.plot}: it must end in {', '.join(_PLOT_FORMATS)}")
    if not (args.plot.parent.is_dir() and os.access(args.plot.parent, os.W_OK)):
        raise ValueError(f"cannot plot to {args.plot}: {args.plot.parent} is not a writable folder")
    import_extra("matplotlib", "plot", "--plot")


def write(comparison: Comparison, args: argparse.Namespace) -> None:
    if args.json:
        print(json.dumps(asdict(comparison), indent=2))
    else:
        print(*_heading(comparison), "", *_table(comparison), *_advice(comparison), sep="\n")
    if args.plot is not None:
        _plot(comparison, args.plot)


def _heading(c: Comparison) -> Iterator[str]:
    yield f"{c.source}: {c.indexed_vectors:,} vectors of dimension {c.d}, {c.metric}"
    if c.indexed_vectors + c.queries < c.source_vectors:
        yield f"This is a sample of {c.source_vectors:,} vectors; --size takes more."
    yield (
        f"{c.queries:,} held-out queries in one batch, {c.threads} "
        f"thread{'' if c.threads == 1 else 's'}, {c.kernel} kernel, FAISS {c.faiss_version}"
    )


def _table(c: Comparison) -> Iterator[str]:
    rows = [["index", "bytes/vector", "build", "nprobe", f"recall@{c.k}", "queries/s"]]
    for curve in c.indexes:
        index = [curve.factory, f"{curve.bytes_per_vector:,.0f}", f"{curve.build_seconds:.1f} s"]
        for p in curve.points:
            rows.append([*index, str(p.nprobe), f"{p.recall:.1%}", f"{p.queries_per_second:,.0f}"])
            index = ["", "", ""]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *numbers in rows:
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])
    yield ""
    yield f"Bytes include the id. A raw float32 vector takes {4 * c.d:,}."


def _advice(c: Comparison) -> Iterator[str]:
    if c.target_recall is None:
        return
    yield ""
    goal = f"recall@{c.k} of {100 * c.target_recall:g}%"
    if c.choice is None:
        recall, factory = max(
            (p.recall, curve.factory) for curve in c.indexes for p in curve.points
        )
        yield f"No setting tried reaches {goal}. The best is {recall:.2%}, by {factory}."
        yield "Try a larger --nprobe, or re-ranking on raw vectors: --codes TQ4s,RFlat"
        return
    metric = "METRIC_L2" if c.metric == "l2" else "METRIC_INNER_PRODUCT"
    yield (
        f"For {goal}, use {c.choice.factory} with nprobe {c.choice.nprobe}: "
        f"{c.choice.recall:.1%} at {c.choice.queries_per_second:,.0f} queries/s."
    )
    yield ""
    yield f'    index = faiss.index_factory({c.d}, "{c.choice.factory}", faiss.{metric})'
    yield f"    faiss.extract_index_ivf(index).nprobe = {c.choice.nprobe}"
    if c.choice.k_factor is not None:
        yield f"    index.k_factor = {c.choice.k_factor:g}"


def _plot(c: Comparison, path: Path) -> None:
    # A bare Figure needs no display and touches no global state.
    figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(
        figsize=(8, 5), dpi=150, layout="constrained"
    )
    axes = figure.subplots()
    for curve in c.indexes:
        axes.plot(
            [100 * point.recall for point in curve.points],
            [point.queries_per_second for point in curve.points],
            "o-" if ",TQ" in curve.factory else "s--",
            markersize=4,
            label=f"{curve.factory} ({curve.bytes_per_vector:,.0f} bytes)",
        )
    if c.target_recall is not None:
        axes.axvline(100 * c.target_recall, color="grey", linestyle=":")
    axes.set(xlabel=f"recall@{c.k}, %", ylabel="queries a second", yscale="log")
    axes.set_title(next(_heading(c)), parse_math=False, wrap=True)
    axes.grid(which="both", alpha=0.3)
    axes.legend()
    figure.savefig(path)
