"""The figure of `bench graphs`: speed against recall, with memory and build time beside it."""

import json
import sys
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from bench.measure.frontier import Point, pareto_front
from bench.peers import GRAPHS, OURS

COLORS = dict(
    zip((OURS, *GRAPHS), ("#c1121f", "#1f77b4", "#666666", "#2ca02c", "#9467bd"), strict=True)
)
TITLES = {"single": "One query a call", "batched": "Batches of {batch:,}"}
LEAD_IN = 5
"""The points of recall that are shown below the lowest target."""


def plot_graphs(source: Path, suffix: str = ".png") -> Path:
    """Draw the figure in a file beside `source`.

    A family's bars are those of its fastest index for single queries at the lowest target.
    """
    run = json.loads(source.read_text())
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    panels = figure.subplot_mosaic(
        [["single", "batched", "memory"], ["single", "batched", "build"]], width_ratios=(3, 3, 2)
    )
    panels["batched"].sharey(panels["single"])
    for mode in TITLES:
        _draw_curves(panels[mode], run, mode)
    panels["single"].set_ylim(bottom=0)
    panels["single"].set_ylabel("queries a second, one thread")
    panels["single"].legend()

    facts = {row["index"]: row for row in run["indexes"]}
    shown: dict[str, Any] = {}
    for row in sorted(run["standings"], key=lambda row: row["target"]):
        if row["mode"] == "single":
            shown.setdefault(row["family"], facts[row["index"]])
    threads = run["build_threads"]
    memory = {family: row["memory bytes"] for family, row in shown.items()}
    _draw_bars(panels["memory"], "Bytes a vector in memory", memory, {})
    build = {family: row["build seconds"] for family, row in shown.items()}
    notes = {f: " (from CPU time)" for f, r in shown.items() if r["built on threads"] != threads}
    _draw_bars(panels["build"], f"Seconds to build, threads: {threads}", build, notes)

    machine = run["machine"]
    figure.suptitle(f"{run['dataset']} on {machine['cpu']}, {machine['kernel']} kernel")
    path = source.with_suffix(suffix)
    figure.savefig(path, dpi=110)
    print(f"wrote {path}", file=sys.stderr)
    return path


def _draw_curves(panel: Axes, run: dict[str, Any], mode: str) -> None:
    points = [Point(**point) for point in run["points"]]
    ours = next(row["index"] for row in run["indexes"] if row["family"] == OURS)
    left = min(run["rules"]["targets"]) - LEAD_IN
    for family in dict.fromkeys(point.family for point in points):
        front = pareto_front((point for point in points if point.family == family), mode)
        # One point past the edge lets the line run up to it.
        front = front[max(sum(point.recall < left for point in front) - 1, 0) :]
        panel.plot(
            [point.recall for point in front],
            [point.qps[mode] for point in front],
            label=f"{family}: {ours}" if family == OURS else family,
            color=COLORS[family],
            linewidth=2.8 if family == OURS else 1.5,
            marker="o",
            markersize=4,
        )
    for target in run["rules"]["targets"]:
        panel.axvline(target, color="black", linewidth=0.6, linestyle=":")
    recall = f"recall@{run['rules'].get('k', 10)} (%)"
    panel.set(xlim=(left, 100), xlabel=recall, title=TITLES[mode].format(**run["rules"]))
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    panel.grid(alpha=0.25)


def _draw_bars(panel: Axes, title: str, values: dict[str, float], notes: dict[str, str]) -> None:
    bars = panel.barh(list(values), list(values.values()), color=[COLORS[f] for f in values])
    labels = [f"{v:,.{int(v < 100)}f}{notes.get(family, '')}" for family, v in values.items()]
    panel.bar_label(bars, labels, padding=3, fontsize=9)
    panel.invert_yaxis()
    panel.margins(x=0.3)
    panel.set(title=title, xticks=[])
    panel.spines[["top", "right", "bottom"]].set_visible(False)
