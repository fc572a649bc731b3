"""Draws the timeline: a column for each scenario, with recall above and upkeep below."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from bench.report.results import Row
from bench.streaming.timeline import SHARE

STYLES: dict[str, dict[str, Any]] = {
    "frozen": {"label": "frozen", "color": "#777777", "marker": "s"},
    "refresh": {"label": "refresh from codes", "color": "#f77f00", "marker": "^"},
    "adaptive": {"label": "adaptive", "color": "#c1121f", "marker": "o", "linewidth": 2.8},
    "rebuilt": {"label": "rebuilt from raw vectors", "color": "black", "marker": "x", "ls": ":"},
    "pq-stale": {"label": "IVF-PQ, stale", "color": "#17becf", "marker": "v", "ls": "--"},
    "pq-retrained": {"label": "IVF-PQ, retrained", "color": "#1f77b4", "marker": "D", "ls": "--"},
}


def draw(rows: Sequence[Row], path: Path) -> None:
    scenarios = list(dict.fromkeys(row["scenario"] for row in rows))
    figure = Figure(figsize=(2 + 4.5 * len(scenarios), 6.5), layout="constrained")
    panels = figure.subplots(2, len(scenarios), sharex="col", squeeze=False)
    for column, scenario in zip(panels.T, scenarios, strict=True):
        for panel, quantity in zip(column, ("recall", "upkeep seconds"), strict=True):
            for arm, style in STYLES.items():
                if line := [r for r in rows if (r["scenario"], r["arm"]) == (scenario, arm)]:
                    panel.plot([r["arrived"] for r in line], [r[quantity] for r in line], **style)
            panel.grid(alpha=0.25)
        column[0].set_title(scenario)
        column[1].set_xlabel("vectors arrived")
        column[1].xaxis.set_major_formatter(EngFormatter(sep=""))
    panels[0, 0].set_ylabel(f"recall@10 (%) at {SHARE:.0%} of the codes")
    panels[1, 0].set_ylabel("cumulative upkeep (CPU seconds)")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
