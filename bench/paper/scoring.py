"""Recall of an index, in percent."""

from typing import Any

import faiss
import numpy as np

from bench.datasets import Dataset, Ids, recall
from bench.paper.indexes import decompressed

K = 10
RERANKED = 50

Score = dict[str, float]


def percent(found: Ids, data: Dataset, k: int = K) -> float:
    return 100 * recall(found, data.neighbors, k)


def score(index: Any, data: Dataset, rerank: bool = False) -> Score:
    """Return `recall`, the codes `scanned` for a query, and on request recall when `reranked`.

    IVF-PQ also gets `by_l2`: the same codes in the same lists, ranked by distance. Unit vectors
    rank alike either way, but their reconstructions do not.
    """
    is_pq = isinstance(index, faiss.IndexIVFPQ)
    if is_pq:
        index = decompressed(index)
    variables: Any = faiss.cvar
    variables.indexIVF_stats.reset()
    result = {"recall": percent(index.search(data.queries, K)[1], data)}
    result["scanned"] = variables.indexIVF_stats.ndis / len(data.queries)
    if rerank:
        result["reranked"] = percent(reranked(index.search(data.queries, RERANKED)[1], data), data)
    if is_pq:
        index.metric_type = faiss.METRIC_L2
        result["by_l2"] = percent(index.search(data.queries, K)[1], data)
    return result


def reranked(candidates: Ids, data: Dataset) -> Ids:
    """Order each query's candidates by their raw vectors. A missing result, -1, goes last."""
    exact = np.einsum("qkd,qd->qk", data.base[candidates], data.queries)
    order = np.argsort(np.where(candidates < 0, np.inf, -exact), axis=1)
    return np.take_along_axis(candidates, order, axis=1)


def column(scores: list[Score], name: str = "recall") -> list[float]:
    return [entry[name] for entry in scores]
