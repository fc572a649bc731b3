"""Times indexes against each other near given recalls, on one thread.

Recall comes first and is exact. A short heat then times every point, and only the points that can
decide a result go on to the final, whose timings are the only ones reported. A slow point is timed
on as many queries as fit its share of time.
"""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from bench.measure import machine
from bench.measure.frontier import MODES, Point, pareto_front, readings
from bench.measure.probing import K, measured_recall, probe
from bench.measure.timing import Trial, best_of, search_seconds
from bench.peers.method import Knobs, Method

PILOT_QUERIES = 8
HEAT_QUERIES = {"batched": 96, "single": 32}
SLOW_SECONDS = 1e-3
"""A point that takes longer than this for a query is ranked on its pilot alone."""
DECISIVE_SECONDS, OUTLINE_SECONDS = 0.5, 0.15
FEWEST_QUERIES = 32
SLACK = 1.3
"""A setting reaches the final unless one of its family, and no larger, is this much faster."""
CURVE_POINTS = 5


@dataclass(frozen=True)
class Rules:
    """`queries` measure recall; the first `batch` are timed as one call, `singles` one by one."""

    targets: Sequence[float]
    queries: int = 2000
    batch: int = 1000
    singles: int = 200
    repeats: int = 3
    modes: Sequence[str] = MODES
    k: int = K


def race(methods: Sequence[Method], rules: Rules) -> list[Point]:
    """Return the timed points of methods that are already open."""
    entrants: dict[Point, tuple[Method, Knobs]] = {}
    for method in methods:
        for knobs in method.knobs:
            entrants.update((point, (method, knobs)) for point in _points(method, knobs, rules))

    def trial(point: Point, mode: str, count: int, clock: Callable[[], float]) -> Trial:
        method, knobs = entrants[point]
        queries = method.dataset.queries[:count]
        batch = count if mode == "batched" else 1
        return lambda: search_seconds(
            method.searcher(rules.k, point.nprobe, knobs), queries, batch, clock
        )

    def heat(point: Point, mode: str) -> float:
        # CPU time does not count the moments when another process has the core.
        pilot = trial(point, mode, PILOT_QUERIES, time.process_time)()
        if pilot > SLOW_SECONDS:
            return pilot
        return trial(point, mode, HEAT_QUERIES[mode], time.process_time)()

    with machine.threads(1):
        print(f"heat: {len(entrants)} points", file=sys.stderr)
        final = {}
        for mode in rules.modes:
            for point in entrants:
                point.qps[mode] = 1 / heat(point, mode)
            for point, decisive in finalists(list(entrants), rules.targets, mode).items():
                count = rules.batch if mode == "batched" else rules.singles
                budget = DECISIVE_SECONDS if decisive else OUTLINE_SECONDS
                count = min(count, max(FEWEST_QUERIES, int(budget * point.qps[mode])))
                final[point, mode] = trial(point, mode, count, time.perf_counter)
        print(f"final: {len(final)} timings, {rules.repeats} times each", file=sys.stderr)
        times = best_of(final, rules.repeats)
    timed = (
        replace(point, qps={m: 1 / times[point, m] for m in rules.modes if (point, m) in times})
        for point in entrants
    )
    return [point for point in timed if point.qps]


def finalists(points: Sequence[Point], targets: Sequence[float], mode: str) -> dict[Point, bool]:
    """Pick each family's contenders at each target (True), and an outline of its curve (False).

    The points of a setting come in order of nprobe.
    """
    chosen: dict[Point, bool] = {}
    for family in dict.fromkeys(point.family for point in points):
        members = [point for point in points if point.family == family]
        for target in targets:
            contenders = readings(members, target, mode)
            for reading in contenders:
                size = 1.05 * reading.point.bytes_per_vector
                rivals = (other for other in contenders if other.point.bytes_per_vector <= size)
                if max(other.qps for other in rivals) < SLACK * reading.qps:
                    # Recall alone picks the two points, so a noisy heat cannot widen the gap.
                    curve = [point for point in members if point.setting == reading.point.setting]
                    reaches = next(i for i, point in enumerate(curve) if point.recall >= target)
                    chosen.update(dict.fromkeys(curve[max(reaches - 1, 0) : reaches + 1], True))
        front = pareto_front(members, mode)
        lowest, highest = min(min(targets) - 15, front[-1].recall - 5), front[-1].recall
        for step in range(CURVE_POINTS):
            # The steps close in on the top, where speed changes fastest, and stop just short.
            level = highest - (highest - lowest) * ((step + 0.5) / (CURVE_POINTS - 0.5)) ** 2
            chosen.setdefault(next(point for point in front if point.recall >= level), False)
    return chosen


def _points(method: Method, knobs: Knobs, rules: Rules) -> list[Point]:
    recall_at = partial(measured_recall, method, knobs=knobs, count=rules.queries, k=rules.k)
    setting = ", ".join([str(method), *(f"{name} {value:g}" for name, value in knobs.items())])
    return [
        Point(method.family, setting, method.bytes_per_vector, nprobe, recall)
        for nprobe, recall in probe(recall_at, method.most_effort, rules.targets).items()
    ]
