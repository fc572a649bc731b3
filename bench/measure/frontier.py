"""Speed at a given recall, read off measured points."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

MODES = ("batched", "single")


@dataclass(eq=False)
class Point:
    """One index at one nprobe. Points with the same `setting` differ in one knob alone.

    `recall` is in percent, and `qps` holds queries a second for each of `MODES`.
    """

    family: str
    setting: str
    bytes_per_vector: float
    nprobe: int
    recall: float
    qps: dict[str, float] = field(default_factory=dict)
    knobs: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading:
    """Queries a second at a recall, and the one or two points that they come from."""

    qps: float
    points: tuple[Point, ...]

    @property
    def point(self) -> Point:
        """The point that reaches the recall."""
        return self.points[-1]


def pareto_front(points: Iterable[Point], mode: str) -> list[Point]:
    """Return the points timed in `mode` that no other beats on both counts, by rising recall."""
    front: list[Point] = []
    timed = (point for point in points if mode in point.qps)
    for point in sorted(timed, key=lambda point: (-point.recall, -point.qps[mode])):
        if not front or point.qps[mode] > front[-1].qps[mode]:
            front.append(point)
    return front[::-1]


def readings(points: Iterable[Point], recall: float, mode: str) -> list[Reading]:
    """Return a reading for each setting that reaches `recall`, fastest first.

    The logarithm of speed is interpolated along the setting's Pareto front, never extrapolated.
    """
    settings = defaultdict(list)
    for point in points:
        settings[point.family, point.setting].append(point)
    found = []
    for members in settings.values():
        front = pareto_front(members, mode)
        place = sum(point.recall < recall for point in front)
        if place == len(front):
            continue
        if place == 0:
            found.append(Reading(front[0].qps[mode], (front[0],)))
            continue
        low, high = front[place - 1], front[place]
        share = (recall - low.recall) / (high.recall - low.recall)
        qps = low.qps[mode] * math.pow(high.qps[mode] / low.qps[mode], share)
        found.append(Reading(qps, (low, high)))
    return sorted(found, key=lambda reading: -reading.qps)


def fastest(points: Iterable[Point], recall: float, mode: str) -> Reading | None:
    """Return the best setting's reading at `recall`, or None if no setting reaches it."""
    return next(iter(readings(points, recall, mode)), None)
