"""The entry for ann-benchmarks. Copy this folder into its `ann_benchmarks/algorithms/`."""

import math
import os
from typing import Any

import faiss
import numpy as np
from ann_benchmarks.algorithms.base.module import BaseANN  # type: ignore[import-not-found]
from numpy.typing import NDArray

import faiss_tq

_METRICS = {"euclidean": faiss.METRIC_L2, "angular": faiss.METRIC_INNER_PRODUCT}
_TRAINING_PER_LIST = 100
_ADD_ROWS, _STREAM_ROWS = 16_384, 1000
_STATS = faiss.cvar.indexIVF_stats  # type: ignore[attr-defined]


class _Entry(BaseANN):  # type: ignore[misc]
    def __init__(self, metric: str) -> None:
        if metric not in _METRICS:
            raise ValueError(f"the metric is {metric!r}; it must be one of {list(_METRICS)}")
        self._metric = metric
        # A container gets one CPU from the harness, but --local pins none.
        faiss.omp_set_num_threads(1)

    # The harness times only the second of these three, which is the whole search and no more.

    def prepare_query(self, vector: NDArray[Any], k: int) -> None:
        # A query's length does not change its ranking by inner product, so it stays as it is.
        self._query, self._k = np.ascontiguousarray(vector[None], dtype=np.float32), k

    def run_prepared_query(self) -> None:
        self._found = self._index.search(self._query, self._k)

    def get_prepared_query_results(self) -> NDArray[np.int64]:
        labels = self._found[1][0]
        return np.asarray(labels[labels >= 0])

    def query(self, vector: NDArray[Any], k: int) -> NDArray[np.int64]:
        self.prepare_query(vector, k)
        self.run_prepared_query()
        return self.get_prepared_query_results()

    def batch_query(self, vectors: NDArray[Any], k: int) -> None:
        faiss.omp_set_num_threads(len(os.sched_getaffinity(0)))
        try:
            self._labels = self._index.search(vectors, k)[1]
        finally:
            faiss.omp_set_num_threads(1)

    def get_batch_results(self) -> list[NDArray[np.int64]]:
        return [labels[labels >= 0] for labels in self._labels]

    def get_additional(self) -> dict[str, int]:
        return {"dist_comps": _STATS.ndis + _STATS.nq * self._ivf.nlist}

    def _create(self, d: int, factory: str) -> None:
        self._factory = factory
        self._index = faiss_tq.index_factory(d, factory, _METRICS[self._metric])
        self._ivf = faiss.extract_index_ivf(self._index)

    def _add(self, vectors: NDArray[Any], rows: int) -> None:
        for row in range(0, len(vectors), rows):
            self._index.add(self._prepared(vectors[row : row + rows]))

    def _set(self, settings: str) -> None:
        faiss.ParameterSpace().set_index_parameters(self._index, settings)  # type: ignore[arg-type]
        self.name = f"FaissTQ({self._factory}, {settings})"
        _STATS.reset()

    def _prepared(self, vectors: NDArray[Any]) -> NDArray[np.float32]:
        """A copy, since the harness measures the results against its own array."""
        copy = np.array(vectors, dtype=np.float32, order="C")
        if self._metric == "angular":
            faiss.normalize_L2(copy)
        return copy


class FaissTQ(_Entry):
    """`IVF<n>,<code>`, where n is `lists_per_root` times the square root of the set's size."""

    def __init__(self, metric: str, code: str, lists_per_root: float) -> None:
        super().__init__(metric)
        self._code, self._lists_per_root = code, lists_per_root

    def fit(self, vectors: NDArray[Any]) -> None:
        size, d = vectors.shape
        nlist = min(size, round(self._lists_per_root * math.sqrt(size)))
        self._create(d, f"IVF{nlist},{self._code}")
        self._set("taper=1")
        sample = np.random.default_rng(0).permutation(size)[: _TRAINING_PER_LIST * nlist]
        self._index.train(self._prepared(vectors[sample]))
        self._add(vectors, _ADD_ROWS)
        self.set_query_arguments(1)

    def set_query_arguments(
        self, nprobe: int, margin: float = 2.0, k_factor: float | None = None
    ) -> None:
        """`margin` is the cascade's. `k_factor` is for a code that re-ranks, like `TQ4,RFlat`."""
        reranking = "" if k_factor is None else f",k_factor_rf={k_factor}"
        self._set(f"nprobe={nprobe},cascade_margin={margin}{reranking}")


class FaissTQAuto(_Entry):
    """`IVFauto,<code>`, filled in calls of 1,000 with no training, and searched by a recall."""

    def __init__(self, metric: str, code: str) -> None:
        super().__init__(metric)
        self._code = code

    def fit(self, vectors: NDArray[Any]) -> None:
        self._create(vectors.shape[1], f"IVFauto,{self._code}")
        self._add(vectors, _STREAM_ROWS)
        # The first calibration may wait for a search, and its time belongs to the build.
        self.query(vectors[0], 1)
        self.name = f"FaissTQ({self._factory})"

    def set_query_arguments(self, recall_target: float) -> None:
        self._set(f"recall_target={recall_target}")
