"""A comparison as a table, as JSON and as a plot."""

import argparse
import json
import os
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from faiss_tq.cli._comparison import Comparison, first_reaching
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
        print(json.dumps(_as_json(comparison), indent=2))
    else:
        print(*_heading(comparison), "", *_table(comparison), *_advice(comparison), sep="\n")
    if args.plot is not None:
        _plot(comparison, args.plot)


def _as_json(c: Comparison) -> dict[str, Any]:
    """A point's value goes under the name of its parameter, such as "nprobe"."""
    fields = asdict(c)
    for curve in filter(None, [*fields["indexes"], fields["graph"], fields["built"]]):
        for i, point in enumerate(curve["points"]):
            value = point.pop("value")
            curve["points"][i] = ({curve["parameter"]: value} if curve["parameter"] else {}) | point
    return fields


def _heading(c: Comparison) -> Iterator[str]:
    yield f"{c.source}: {c.indexed_vectors:,} vectors of dimension {c.d}, {c.metric}"
    if c.indexed_vectors + (0 if c.query_file else c.queries) < c.source_vectors:
        yield f"This is a sample of {c.source_vectors:,} vectors; --size takes more."
    if c.query_file:
        queries = f"queries of {c.query_file}"
    else:
        queries = "held-out queries" if c.indexes or c.graph else "of them as queries"
    yield (
        f"{c.queries:,} {queries} in one batch, {c.threads} "
        f"thread{'' if c.threads == 1 else 's'}, {c.kernel} kernel, FAISS {c.faiss_version}"
    )


def _table(c: Comparison) -> Iterator[str]:
    usual = c.curves()[0].parameter
    rows = [["index", "bytes/vector", "build", usual or "", f"recall@{c.k}", "queries/s"]]
    for curve in c.curves():
        build = "" if curve.build_seconds is None else f"{curve.build_seconds:.1f} s"
        index = [curve.factory, f"{curve.bytes_per_vector:,.0f}", build]
        name = "" if curve.parameter == usual else f"{curve.parameter} "
        for p in curve.points:
            value = f"{name}{p.value}" if curve.parameter else ""
            rows.append([*index, value, f"{p.recall:.1%}", f"{p.queries_per_second:,.0f}"])
            index = ["", "", ""]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *numbers in rows:
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])
    yield ""
    yield f"Bytes include the id. A raw float32 vector takes {4 * c.d:,}."
    yield from c.notes


def _advice(c: Comparison) -> Iterator[str]:
    if c.target_recall is None:
        return
    yield ""
    goal = f"recall@{c.k} of {100 * c.target_recall:g}%"
    for curve in filter(None, [c.graph, c.built]):
        if point := first_reaching(curve, c.target_recall):
            setting = f" with {curve.parameter} {point.value}" if curve.parameter else ""
            yield (
                f"{curve.factory} reaches {goal}{setting}: {point.queries_per_second:,.0f} "
                f"queries/s, {curve.bytes_per_vector:,.0f} bytes a vector."
            )
    if c.python is None:
        curves = c.indexes or c.curves()
        recall, factory = max((p.recall, curve.factory) for curve in curves for p in curve.points)
        which = "IVF setting" if c.indexes and len(c.curves()) > len(c.indexes) else "setting"
        yield f"No {which} tried reaches {goal}. The best is {recall:.2%}, by {factory}."
        if c.indexes:
            yield "Try a larger --nprobe, or re-ranking on raw vectors: --codes TQ4s,RFlat"
        return
    if c.choice is not None:
        yield (
            f"For {goal}, use {c.choice.factory} with nprobe {c.choice.nprobe}: "
            f"{c.choice.recall:.1%} at {c.choice.queries_per_second:,.0f} queries/s, "
            f"{c.choice.bytes_per_vector:,.0f} bytes a vector."
        )
    yield ""
    yield c.python


def _plot(c: Comparison, path: Path) -> None:
    # A bare Figure needs no display and touches no global state.
    figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(
        figsize=(8, 5), dpi=150, layout="constrained"
    )
    axes = figure.subplots()
    for curve in c.curves():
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
