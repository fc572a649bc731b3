"""Six ways to follow a stream: the recall of each after every stage, and what its upkeep cost."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from bench.datasets.dataset import fingerprint
from bench.measure.timing import seconds
from bench.paper.memo import remembered
from bench.report.results import Row
from bench.streaming import curves, indexes
from bench.streaming.indexes import Index
from bench.streaming.stream import Stream

SHARE = 0.02
"""The part of the index that a query scans."""

States = Iterator[tuple[Index, float]]
"""After each stage, the index and the CPU seconds of that stage's upkeep."""


def left_alone(stream: Stream, code: str) -> States:
    index = indexes.frozen(stream, code)
    for stage in stream.stages():
        indexes.feed(index, stream, stage, len(stage))
        yield index, 0.0


def refreshed(stream: Stream, code: str) -> States:
    for index, _ in left_alone(stream, code):
        yield index, seconds(index.refresh, time.process_time)


def adapting(stream: Stream, code: str) -> States:
    """Upkeep is part of `add`, so it is counted as the time beyond a frozen index's."""
    index, frozen = indexes.adaptive(stream, code), indexes.frozen(stream, code)
    for stage in stream.stages():
        ours, theirs = (indexes.feed(each, stream, stage, len(stage)) for each in (index, frozen))
        yield index, ours - theirs


def rebuilding(stream: Stream, code: str) -> States:
    for stage in stream.stages():
        yield indexes.rebuilt(stream, stage.stop, stream.nlist, code)


ARMS: dict[str, Callable[[Stream, str], States]] = {
    "frozen": left_alone,
    "refresh": refreshed,
    "adaptive": adapting,
    "rebuilt": rebuilding,
    "pq-stale": left_alone,
    "pq-retrained": rebuilding,
}


def run(stream: Stream, code: str, arms: Sequence[str]) -> list[Row]:
    rows = []
    for arm in arms:
        if arm.startswith("pq-"):
            contents = fingerprint(stream.vectors, stream.queries["new"])
            follow = partial(_follow, stream, indexes.pq_code(stream.d), arm)
            rows += remembered((arm, stream.name, contents, stream.metric), follow)
        else:
            rows += _follow(stream, code, arm)
    return rows


def _follow(stream: Stream, code: str, arm: str) -> list[Row]:
    rows, upkeep, queries = [], 0.0, stream.queries["new"]
    for stage, (index, spent) in zip(stream.stages(), ARMS[arm](stream, code), strict=True):
        upkeep += spent
        codes = SHARE * index.ntotal
        points = curves.sweep(index, queries, stream.neighbors(stage.stop, queries), codes)
        rows.append(
            {
                "scenario": stream.name,
                "arm": arm,
                "arrived": stage.stop,
                "code bytes": index.code_size,
                "recall": curves.recall_at(points, codes),
                "upkeep seconds": upkeep,
            }
        )
    return rows
