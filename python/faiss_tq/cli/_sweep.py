"""Recall and speed of one index as nprobe grows."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

import faiss

from faiss_tq.cli._progress import Progress
from faiss_tq.cli._task import Task

_TIMING_SECONDS = 0.2
_LEVEL_GAIN = 0.002


@dataclass(frozen=True)
class Point:
    nprobe: int
    recall: float
    queries_per_second: float


class Sweep:
    """Searches `index`, which holds the base of `task`, timing it on `threads` threads."""

    def __init__(
        self, index: faiss.Index, label: str, task: Task, threads: int, progress: Progress
    ) -> None:
        self._index, self._label, self._task = index, label, task
        self._threads, self._progress = threads, progress
        self._ivf = faiss.extract_index_ivf(index)

    def points(self, nprobes: Sequence[int] | None, target: float | None) -> list[Point]:
        """Measure `nprobes`, or else powers of two until recall levels off.

        Unless `nprobes` is given, the least nprobe that reaches `target` is among the points.
        """
        if nprobes:
            return [self._measure(nprobe) for nprobe in nprobes]
        nlist = self._ivf.nlist
        points = [self._measure(1)]
        while points[-1].nprobe < nlist and not _is_level(points, nlist, target):
            points.append(self._measure(min(2 * points[-1].nprobe, nlist)))
        if target is not None:
            self._insert_least(points, target)
        return points

    def _insert_least(self, points: list[Point], target: float) -> None:
        first = next((i for i, point in enumerate(points) if point.recall >= target), 0)
        if first > 0:
            between = range(points[first - 1].nprobe + 1, points[first].nprobe)
            least = bisect_left(between, target, key=self._recall)
            if least < len(between):
                points.insert(first, self._measure(between[least]))

    def _recall(self, nprobe: int) -> float:
        self._select(nprobe)
        return self._task.recall(self._index.search(self._task.queries, self._task.k)[1])

    def _measure(self, nprobe: int) -> Point:
        """Time all the queries as one batch, taking the best of as many runs as fit a moment."""
        self._select(nprobe)
        seconds: list[float] = []
        with _omp_threads(self._threads):
            while not seconds or sum(seconds) < _TIMING_SECONDS:
                start = perf_counter()
                _, found = self._index.search(self._task.queries, self._task.k)
                seconds.append(perf_counter() - start)
        return Point(nprobe, self._task.recall(found), len(found) / min(seconds))

    def _select(self, nprobe: int) -> None:
        self._ivf.nprobe = nprobe
        done = math.log(nprobe) / math.log(max(self._ivf.nlist, nprobe) + 1)
        self._progress.show(f"{self._label}: searching, nprobe {nprobe}", done)


def _is_level(points: Sequence[Point], nlist: int, target: float | None) -> bool:
    """Whether more probes would show nothing new."""
    last = points[-1]
    if last.recall == 1:
        return True
    if len(points) < 3:
        return False
    gain = last.recall - points[-2].recall
    if gain >= _LEVEL_GAIN or gain > points[-2].recall - points[-3].recall:
        return False
    # Gains shrink from here, so the remaining doublings add at most this much each.
    ceiling = last.recall + _LEVEL_GAIN * math.ceil(math.log2(nlist / last.nprobe))
    return target is None or not last.recall < target <= ceiling


@contextmanager
def _omp_threads(count: int) -> Iterator[None]:
    previous = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(count)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(previous)
