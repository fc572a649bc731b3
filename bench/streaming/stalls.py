"""How long one thread's searches take while another thread changes the index."""

import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from bench.datasets import Vectors
from bench.measure import machine
from bench.measure.timing import seconds
from bench.report.results import Row
from bench.streaming import indexes
from bench.streaming.indexes import Index
from bench.streaming.stream import K, Stream

SHARE = 0.02
"""The part of the lists that a query probes."""


def run(stream: Stream, code: str, batch: int) -> list[Row]:
    """The row with no writer shows the pauses that the machine makes by itself."""
    arrivals, queries = range(stream.initial, len(stream.vectors)), stream.queries["new"]
    adaptive, frozen = indexes.adaptive(stream, code), indexes.frozen(stream, code)
    adaptive.nprobe = frozen.nprobe = max(round(SHARE * stream.nlist), 1)
    feed = partial(indexes.feed, stream=stream, rows=arrivals, batch=batch)
    upkeep = _watch(adaptive, queries, partial(feed, adaptive))
    idle = _watch(adaptive, queries, partial(time.sleep, upkeep["seconds"]))
    adding = _watch(frozen, queries, partial(feed, frozen))
    frozen.refresh()  # Lists of the usual length, so that a slow search means a wait.
    refresh = _watch(frozen, queries, frozen.refresh)
    rows = {"nothing": idle, "add, adaptive": upkeep, "add, frozen": adding, "refresh": refresh}
    return [{"scenario": stream.name, "during": name, **row} for name, row in rows.items()]


def _watch(index: Index, queries: Vectors, work: Callable[[], object]) -> Row:
    done = threading.Event()

    def search_until_done() -> list[float]:
        times: list[float] = []
        with machine.threads(1):
            for query in itertools.cycle(queries[:, None]):
                times.append(seconds(partial(index.search, query, K)))
                if done.is_set():
                    break
        return times

    with ThreadPoolExecutor(1) as pool:
        searches = pool.submit(search_until_done)
        try:
            elapsed = seconds(work)
        finally:
            done.set()
        times = 1e3 * np.array(searches.result())
    return {
        "seconds": elapsed,
        "searches": len(times),
        "median ms": float(np.median(times)),
        "99.9% ms": float(np.quantile(times, 0.999)),
        "slowest ms": float(times.max()),
    }
