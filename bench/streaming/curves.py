"""Recall against scanned codes, which compares partitions whatever their lists look like."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import faiss

from bench.datasets import Ids, Vectors, recall
from bench.streaming.indexes import Index
from bench.streaming.stock import K

STEP = 1.3


@dataclass(frozen=True)
class Point:
    nprobe: int
    codes: float
    """Scanned for each query."""
    recall: float
    """In percent."""


def sweep(index: Index, queries: Vectors, neighbors: Ids, codes: float) -> list[Point]:
    """Raise nprobe from 1 until a query scans `codes`, or every list."""
    stats = faiss.cvar.indexIVF_stats  # type: ignore[attr-defined]
    points: list[Point] = []
    nprobe = 1
    while not points or (points[-1].codes < codes and points[-1].nprobe < index.nlist):
        index.nprobe = nprobe
        stats.reset()
        found = index.search(queries, K)[1]
        points.append(Point(nprobe, stats.ndis / len(queries), 100 * recall(found, neighbors, K)))
        nprobe = max(nprobe + 1, round(nprobe * STEP))
    return points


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
    """The one or two nprobes around a recall that the sweep reaches, with their weights."""
    above = next(i for i, point in enumerate(points) if point.recall >= target)
    if above == 0:
        return {points[0].nprobe: 1.0}
    low, high = points[above - 1], points[above]
    share = (target - low.recall) / (high.recall - low.recall)
    return {low.nprobe: 1 - share, high.nprobe: share}
