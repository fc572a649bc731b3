"""Timing that holds up on a noisy machine."""

import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import faiss

from bench.datasets import Vectors

Key = TypeVar("Key", bound=Hashable)

Trial = Callable[[], float]
"""Does its own set-up, then returns the seconds that the measured work took."""


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    start = clock()
    work()
    return clock() - start


@dataclass(frozen=True)
class Cost:
    """The seconds that some work took on the clock and on the processor, on `threads` threads."""

    wall: float
    cpu: float
    threads: int

    def seconds_on(self, threads: int) -> float:
        """The wall time if it ran on those several threads, or else its CPU time shared out evenly.

        On one thread the two differ only by the machine's other work.
        """
        return self.wall if 1 < threads == self.threads else self.cpu / threads


def cost(work: Callable[[], object]) -> Cost:
    """Time work that uses as many threads as FAISS has."""
    start = time.process_time()
    wall = seconds(work)
    return Cost(wall, time.process_time() - start, faiss.omp_get_max_threads())


def search_seconds(
    search: Callable[[Vectors], object],
    queries: Vectors,
    batch: int,
    clock: Callable[[], float] = time.perf_counter,
) -> float:
    """Return the seconds a query when `search` is called on `batch` rows at a time."""
    batches = [queries[start : start + batch] for start in range(0, len(queries), batch)]
    search(queries[-min(batch, 2) :])
    return seconds(lambda: [search(rows) for rows in batches], clock) / len(queries)


def best_of(trials: Mapping[Key, Trial], repeats: int) -> dict[Key, float]:
    """Run the trials in turn, `repeats` times over, and return the least time of each.

    Taking turns spreads a slow spell of the machine over all trials, and noise only adds time.
    """
    if repeats < 1:
        raise ValueError(f"repeats is {repeats}; it must be at least 1")
    rounds = [{key: trial() for key, trial in trials.items()} for _ in range(repeats)]
    return {key: min(times[key] for times in rounds) for key in trials}
