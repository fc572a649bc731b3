"""Several indexes measured on one task, and the one to choose. The fields are those of --json."""

from collections.abc import Sequence
from dataclasses import dataclass

import faiss

import faiss_tq
from faiss_tq.cli import _candidates
from faiss_tq.cli._progress import Progress
from faiss_tq.cli._sweep import Point, Sweep
from faiss_tq.cli._task import Task


@dataclass(frozen=True)
class Curve:
    """`k_factor` is None unless the index re-ranks."""

    factory: str
    k_factor: float | None
    bytes_per_vector: float
    build_seconds: float
    points: list[Point]


@dataclass(frozen=True)
class Choice:
    factory: str
    nprobe: int
    k_factor: float | None
    recall: float
    queries_per_second: float
    bytes_per_vector: float


@dataclass(frozen=True)
class Comparison:
    source: str
    source_vectors: int
    indexed_vectors: int
    queries: int
    d: int
    metric: str
    k: int
    threads: int
    kernel: str
    faiss_version: str
    indexes: list[Curve]
    target_recall: float | None
    choice: Choice | None


@dataclass(frozen=True)
class Plan:
    """Each of `codes` follows "IVF<nlist>," in a factory string."""

    codes: Sequence[str]
    nlist: int
    nprobes: Sequence[int] | None = None
    target_recall: float | None = None
    threads: int = 1


def compare(
    source: str, source_vectors: int, task: Task, plan: Plan, progress: Progress
) -> Comparison:
    """Build and measure the indexes one at a time, so that only one is ever in memory."""
    progress.show(f"k-means, {plan.nlist:,} lists")
    centroids = _candidates.train_centroids(task, plan.nlist)
    curves = []
    for code in plan.codes:
        factory = _candidates.factory_string(task.metric, plan.nlist, code)
        index, size, seconds = _candidates.build(task, factory, centroids, progress)
        sweep = Sweep(index, factory, task, plan.threads, progress)
        points = sweep.points(plan.nprobes, plan.target_recall)
        curves.append(Curve(factory, getattr(index, "k_factor", None), size, seconds, points))
        del index, sweep
    return Comparison(
        source=source,
        source_vectors=source_vectors,
        indexed_vectors=len(task.base),
        queries=len(task.queries),
        d=task.base.shape[1],
        metric=task.metric,
        k=task.k,
        threads=plan.threads,
        kernel=faiss_tq.kernel(),
        faiss_version=faiss.__version__,
        indexes=curves,
        target_recall=plan.target_recall,
        choice=None if plan.target_recall is None else choose(curves, plan.target_recall),
    )


def choose(curves: Sequence[Curve], target: float) -> Choice | None:
    """Return the smallest index that reaches `target` at half the best speed there, or more."""
    reaching = []
    for curve in curves:
        point = next((point for point in curve.points if point.recall >= target), None)
        if point is not None:
            reaching.append(
                Choice(
                    curve.factory,
                    point.nprobe,
                    curve.k_factor,
                    point.recall,
                    point.queries_per_second,
                    curve.bytes_per_vector,
                )
            )
    fastest = max((choice.queries_per_second for choice in reaching), default=0.0)
    return min(
        (choice for choice in reaching if 2 * choice.queries_per_second >= fastest),
        key=lambda choice: (round(choice.bytes_per_vector), -choice.queries_per_second),
        default=None,
    )
