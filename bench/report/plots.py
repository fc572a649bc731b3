"""Plot recall@10 against speed from the JSON files of `bench sweep` and `bench graphs`."""

import argparse
import json
import sys
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bench import options
from bench.measure.frontier import MODES, Point, pareto_front
from bench.peers import FAMILIES, RERANKING
from bench.report.graph_plot import plot_graphs

OUR_COLORS = ("#c1121f", "#f77f00", "#6a040f", "#e0b000", "#ff70a6")
PEER_COLORS = (
    "#1f77b4 #17becf #2ca02c #8c8c1a #8c564b #e377c2 #9467bd #444444 #999999 #003f5c".split()
)
PEER_MARKERS = "s^vD<>PX*h"
TITLES = {"batched": "Batches of {batch:,}", "single": "One query a call"}


def plot_sweep(source: Path, suffix: str = ".png") -> Path:
    """Draw each family's Pareto front, a panel for each mode, in a file beside `source`."""
    sweep = json.loads(source.read_text())
    if "points" not in sweep:
        raise ValueError(f"{source} was not written by `bench sweep`: it has no points")
    points = [Point(**point) for point in sweep["points"]]
    families = list(dict.fromkeys(point.family for point in points))
    targets = sweep["rules"]["targets"]
    left = min(min(targets) - 15, max(point.recall for point in points) - 5)

    figure = Figure(figsize=(12, 5.4), layout="constrained")
    panels = figure.subplots(1, len(MODES), sharey=True)
    for panel, mode in zip(panels, MODES, strict=True):
        for place, family in enumerate(families):
            members = [point for point in points if point.family == family]
            front = pareto_front(members, mode)
            # One point past the edge lets the line run up to it.
            front = front[max(sum(point.recall < left for point in front) - 1, 0) :]
            panel.plot(
                [point.recall for point in front],
                [point.qps[mode] for point in front],
                label=_label(family, members),
                markersize=4,
                **_style(family, place),
            )
        for target in targets:
            panel.axvline(target, color="black", linewidth=0.6, linestyle=":")
        panel.set(xlim=(left, 100), xlabel="recall@10 (%)", yscale="log")
        panel.set_title(TITLES[mode].format(**sweep["rules"]))
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        panel.yaxis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.25)
    panels[0].set_ylabel("queries a second, one thread")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    machine = sweep["machine"]
    kernel = f", {machine['kernel']} kernel" if machine["kernel"] else ""
    figure.suptitle(f"{sweep['dataset']} on {machine['cpu']}{kernel}")
    path = source.with_suffix(suffix)
    figure.savefig(path, dpi=110)
    print(f"wrote {path}", file=sys.stderr)
    return path


def _label(family: str, members: list[Point]) -> str:
    sizes = [round(point.bytes_per_vector) for point in members]
    span = f"{min(sizes):,}" + (f" to {max(sizes):,}" if max(sizes) > min(sizes) else "")
    return f"{family} ({span} bytes)"


def _style(family: str, place: int) -> dict[str, object]:
    if family not in FAMILIES:
        color = OUR_COLORS[place % len(OUR_COLORS)]
        return {"color": color, "marker": "o", "linewidth": 1.5 if place else 2.8, "zorder": 3}
    number = FAMILIES.index(family)
    line = "--" if family in RERANKING else "-"
    return {"color": PEER_COLORS[number], "marker": PEER_MARKERS[number], "linestyle": line}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench plots", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="JSON")
    parser.add_argument("--format", choices=("png", "svg"), default="png")
    arguments = parser.parse_args()
    for source in arguments.files:
        plot = plot_graphs if "standings" in json.loads(source.read_text()) else plot_sweep
        plot(source, f".{arguments.format}")


if __name__ == "__main__":
    options.run(main)
