"""Recall against scanned codes, which compares partitions whatever their lists look like."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import faiss

from bench.datasets import Ids, Vectors, recall
from bench.peers.method import Search
from bench.streaming.indexes import Index
from bench.streaming.stream import K

STEP = 1.3
_STATS = faiss.cvar.indexIVF_stats  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Point:
    lists: int
    codes: float
    """Scanned for each query."""
    recall: float
    """In percent."""


def searcher(index: Index, queries: Vectors, lists: int) -> Search:
    """Return a search of `lists` lists.

    On an adaptive index that has grown, a unit of nprobe is several lists. It then takes the least
    nprobe that suffices, and `max_lists_num` cuts that short.
    """

    def probed(nprobe: int) -> int:
        _STATS.reset()
        index.search(queries[:1], K, params=_parameters(nprobe=nprobe))
        return int(_STATS.nlist)

    nprobe = 1 + bisect_left(range(1, lists), min(lists, index.nlist), key=probed)
    params = _parameters(nprobe=nprobe, max_lists_num=lists if probed(nprobe) > lists else 0)
    return lambda rows: index.search(rows, K, params=params)[1]


def sweep(index: Index, queries: Vectors, neighbors: Ids, codes: float) -> list[Point]:
    """Probe more and more lists, from one until a query scans `codes`, or every list."""
    points: list[Point] = []
    lists = 1
    while not points or (points[-1].codes < codes and points[-1].lists < index.nlist):
        points.append(Point(lists, *_scan(searcher(index, queries, lists), queries, neighbors)))
        lists = max(lists + 1, round(lists * STEP))
    return points


def at_nprobe_1(index: Index, queries: Vectors, neighbors: Ids) -> tuple[float, float]:
    """Return the codes that a query scans, and the recall in percent."""
    params = _parameters(nprobe=1)
    return _scan(lambda rows: index.search(rows, K, params=params)[1], queries, neighbors)


def _scan(search: Search, queries: Vectors, neighbors: Ids) -> tuple[float, float]:
    _STATS.reset()
    found = search(queries)
    return _STATS.ndis / len(queries), 100 * recall(found, neighbors, K)


def _parameters(**fields: int) -> faiss.SearchParametersIVF:
    return faiss.SearchParametersIVF(**fields)


def recall_at(points: Sequence[Point], codes: float) -> float:
    """Interpolate in the logarithm of the codes.

    Where a single list is already too long, the index gets the recall of answering only the share
    of the queries that `codes` pays for.
    """
    above = next((i for i, point in enumerate(points) if point.codes >= codes), None)
    if above is None:
        raise ValueError(f"the sweep stops at {points[-1].codes:,.0f} codes, short of {codes:,.0f}")
    high = points[above]
    if above == 0 or points[above - 1].codes == 0:
        return high.recall * codes / high.codes
    low = points[above - 1]
    share = math.log(codes / low.codes) / math.log(high.codes / low.codes)
    return low.recall + share * (high.recall - low.recall)


def blend_for(points: Sequence[Point], target: float) -> dict[int, float]:
    """The one or two counts of lists around a recall that the sweep reaches, with their weights."""
    above = next(i for i, point in enumerate(points) if point.recall >= target)
    if above == 0:
        return {points[0].lists: 1.0}
    low, high = points[above - 1], points[above]
    share = (target - low.recall) / (high.recall - low.recall)
    return {low.lists: 1 - share, high.lists: share}
