"""Finds the settings with which an index reaches a recall the fastest.

Recall is bisected, untimed, so that only the two settings around a target are ever timed. A peer
has one knob. Ours also has the taper and a margin, which are chosen one after the other.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from bench.measure.frontier import MODES, Point, fastest
from bench.measure.probing import measured_recall
from bench.measure.race import Rules
from bench.measure.timing import best_of, search_seconds
from bench.peers.graph import Graph
from bench.peers.method import Knobs, Method

RESOLUTION = 1.08
"""Bisection ends when its two ends are within this factor. Speed is interpolated between them."""
HOPELESS = 8
"""The climb ends at a gain under one part in this many of both the found and the missing recall."""
FIRST_EFFORT = 16
FIXED_NPROBE: Knobs = {"cascade_margin": 2.0, "taper": False}
"""Where tuning starts. It names every knob, since an index keeps the last value of each."""
WIDE_MARGIN, MARGINS = 3.0, (2.5, 1.75, 1.5, 1.25)
HEAT_QUERIES, HEAT_REPEATS = 400, 2
SLACK = 1.2
"""An entry is dropped once another is this much faster in a heat."""


@dataclass(frozen=True, eq=False)
class Entry:
    """One way to reach `target`: a point that does, after one that just fails if there is any."""

    method: Method
    target: float
    points: tuple[Point, ...]

    @property
    def point(self) -> Point:
        return self.points[-1]

    def __str__(self) -> str:
        knobs = [f"{name} {value:g}" for name, value in self.point.knobs.items() if value]
        effort = self.method.setting(self.point.nprobe)
        return ", ".join([str(self.method), effort, *knobs])


Rates = dict[tuple[Entry, str], float]
"""Queries a second at the entry's target, by entry and mode."""


def crossing(
    recall_at: Callable[[int], float], target: float, first: int, efforts: range
) -> dict[int, float]:
    """Return the recall of two efforts that lie close around `target`, the lower one first.

    There is only one if the least of `efforts` suffices, and none if the target is out of reach.
    """
    most = efforts[-1]
    low, high = efforts.start - 1, min(first, most)
    seen = {high: recall_at(high)}
    while seen[high] < target:
        scale = min(target - seen[high], seen[high])
        stalled = low in seen and HOPELESS * (seen[high] - seen[low]) < scale
        if high == most or stalled:
            return {}
        low, high = high, min(2 * high, most)
        seen[high] = recall_at(high)
    while high > max(low + 1, RESOLUTION * low):
        middle = (low + high) // 2
        seen[middle] = recall_at(middle)
        low, high = (low, middle) if seen[middle] >= target else (middle, high)
    return {effort: seen[effort] for effort in (low, high) if effort in seen}


def point_at(method: Method, nprobe: int, knobs: Knobs, rules: Rules) -> Point:
    """Return an untimed point, with its recall."""
    recall = measured_recall(method, nprobe, knobs, rules.queries, rules.k)
    return Point(method.family, str(method), method.bytes_per_vector, nprobe, recall, knobs=knobs)


def by_effort(
    method: Method, knobs: Knobs, target: float, rules: Rules, near: int | None = None
) -> Entry | None:
    """Bisect nprobe, or a graph's ef. `near` is a value that suffices with similar knobs."""
    most = min(method.most_effort, 4 * near) if near else method.most_effort
    # A graph raises an ef below k to k.
    efforts = range(min(rules.k, most) if isinstance(method, Graph) else 1, most + 1)
    points: dict[int, Point] = {}

    def recall_at(effort: int) -> float:
        points[effort] = point_at(method, effort, knobs, rules)
        return points[effort].recall

    around = crossing(recall_at, target, max(near or FIRST_EFFORT, efforts.start), efforts)
    return Entry(method, target, tuple(points[effort] for effort in around)) if around else None


def our_entries(methods: Sequence[Method], target: float, rules: Rules) -> list[Entry]:
    """Return the settings of our indexes that may be the fastest at `target`, in either mode."""
    entries = [entry for method in methods for entry in _stop_rules(method, target, rules)]
    rates = heat(entries, rules)
    leaders = dict.fromkeys(entry for mode in MODES for entry in contenders(rates, mode, 2))
    return [*leaders, *(other for entry in leaders for other in _other_margins(entry, rules))]


def heat(entries: Iterable[Entry], rules: Rules) -> Rates:
    """Time entries briefly, in CPU time, which leaves out the turns of other processes."""
    runs = [(entry, mode) for entry in entries for mode in MODES]
    brief = replace(rules, queries=min(rules.queries, HEAT_QUERIES), repeats=HEAT_REPEATS)
    return timed(runs, brief, time.process_time)


def contenders(rates: Rates, mode: str, count: int) -> list[Entry]:
    """Return the `count` fastest entries in `mode`, less those far behind the first."""
    ranked = sorted((e for e, m in rates if m == mode), key=lambda entry: -rates[entry, mode])
    return [e for e in ranked[:count] if SLACK * rates[e, mode] >= rates[ranked[0], mode]]


def timed(
    runs: Sequence[tuple[Entry, str]], rules: Rules, clock: Callable[[], float] = time.perf_counter
) -> Rates:
    """Time entries in turn, all on the same queries. Each point keeps its own rate in `qps`."""

    def trial(method: Method, point: Point, mode: str) -> float:
        search = method.searcher(rules.k, point.nprobe, point.knobs)
        batch = rules.batch if mode == "batched" else 1
        return search_seconds(search, method.dataset.queries[: rules.queries], batch, clock)

    trials = {
        (point, mode): partial(trial, entry.method, point, mode)
        for entry, mode in runs
        for point in entry.points
    }
    for (point, mode), spent in best_of(trials, rules.repeats).items():
        point.qps[mode] = 1 / spent
    rates = {}
    for entry, mode in runs:
        reading = fastest(entry.points, entry.target, mode)
        assert reading is not None
        rates[entry, mode] = reading.qps
    return rates


def _stop_rules(method: Method, target: float, rules: Rules) -> list[Entry]:
    """Reach the target with a fixed nprobe, and with the taper."""
    for knobs in FIXED_NPROBE, {**FIXED_NPROBE, "cascade_margin": WIDE_MARGIN}:
        if fixed := by_effort(method, knobs, target, rules):
            near = 2 * fixed.point.nprobe
            tapered = by_effort(method, {**knobs, "taper": True}, target, rules, near)
            return [fixed, tapered] if tapered else [fixed]
    return []


def _other_margins(entry: Entry, rules: Rules) -> list[Entry]:
    found = []
    method, point = entry.method, entry.point
    for margin in MARGINS:
        knobs = {**point.knobs, "cascade_margin": margin}
        other = by_effort(method, knobs, entry.target, rules, point.nprobe)
        if other is None:
            break  # A narrower margin loses still more.
        found.append(other)
    return found
