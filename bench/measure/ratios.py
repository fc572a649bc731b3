"""Our speed over the best peer's, at equal recall."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bench.datasets import Dataset
from bench.measure.frontier import MODES, Point, Reading, fastest
from bench.peers import COMPRESSED, RERANKING
from bench.report.results import Row

TARGETS = {"photo-sift": (90.0, 94.0), "text": (88.0, 92.0), "fashion-mnist": (95.0,)}
OTHER_TARGETS = (90.0, 95.0)


@dataclass(frozen=True)
class Rivals:
    """The fastest setting of `families` within `most_bytes` times our bytes is the one to beat."""

    name: str
    families: Sequence[str]
    most_bytes: float
    goals: dict[str, float]


RIVALS = (
    Rivals("compressed", COMPRESSED, 1.3, {"batched": 4.0, "single": 2.0}),
    Rivals("re-ranking", RERANKING, math.inf, {"batched": 1.5, "single": 1.5}),
)


def target_recalls(dataset: Dataset) -> Sequence[float]:
    """Return the values of recall@10, in percent, at which speeds on this set are compared."""
    return TARGETS.get(dataset.name, OTHER_TARGETS)


def ratios(
    points: Sequence[Point], ours: str, targets: Sequence[float], rivals: Sequence[Rivals] = RIVALS
) -> list[Row]:
    """Return a row for each group of rivals, mode and target recall."""
    rows = []
    for group in rivals:
        peers = [point for point in points if point.family in group.families]
        if not peers:
            continue
        for mode, goal in group.goals.items():
            for target in targets:
                we = fastest((point for point in points if point.family == ours), target, mode)
                limit = group.most_bytes * we.point.bytes_per_vector if we else math.inf
                peer = fastest((p for p in peers if p.bytes_per_vector <= limit), target, mode)
                ratio = we.qps / peer.qps if we and peer else None
                rows.append(
                    {
                        "against": group.name,
                        "mode": mode,
                        "recall@10": target,
                        **_columns("our", we),
                        **_columns("peer", peer),
                        "ratio": ratio,
                        "goal": goal,
                    }
                )
    return rows


def standings(points: Sequence[Point], targets: Sequence[float]) -> list[Row]:
    """Return each family's best queries a second at each target, whatever its bytes."""
    rows = []
    for family in dict.fromkeys(point.family for point in points):
        members = [point for point in points if point.family == family]
        row: Row = {"index": family}
        for mode in MODES:
            for target in targets:
                reading = fastest(members, target, mode)
                row[f"{mode} at {target:g}"] = reading.qps if reading else None
        rows.append(row)
    return rows


def _columns(side: str, reading: Reading | None) -> Row:
    setting = "none reaches it"
    if reading:
        nprobes = " to ".join(str(point.nprobe) for point in reading.points)
        setting = reading.point.setting + (
            f", nprobe {nprobes}" if "lists" in reading.point.setting else ""
        )
    return {
        f"{side} setting": setting,
        f"{side} bytes": reading.point.bytes_per_vector if reading else None,
        f"{side} queries/s": reading.qps if reading else None,
    }
