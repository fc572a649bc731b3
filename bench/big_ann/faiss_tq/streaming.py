"""The entry for big-ann-benchmarks. Copy this folder into its `neurips23/streaming/`."""

import math
from typing import Any

import faiss
import numpy as np
from neurips23.streaming.base import BaseStreamingANN  # type: ignore[import-not-found]
from numpy.typing import NDArray

import faiss_tq

_METRICS = {
    "euclidean": faiss.METRIC_L2,
    "ip": faiss.METRIC_INNER_PRODUCT,
    "angular": faiss.METRIC_INNER_PRODUCT,
}
# A step can insert millions of one-byte vectors, which take four times the memory as floats.
_ADD_ROWS = 65_536


class FaissTQ(BaseStreamingANN):  # type: ignore[misc]
    """An adaptive index: the track has no training step, and this index needs none."""

    def __init__(self, metric: str, arguments: dict[str, str]) -> None:
        if metric not in _METRICS:
            raise ValueError(f"the metric is {metric!r}; it must be one of {list(_METRICS)}")
        self._metric, self._code = metric, arguments["code"]

    def setup(self, dtype: str, max_pts: int, ndims: int) -> None:
        """Every `dtype` becomes float32 on its way in."""
        normalise = "L2norm," if self._metric == "angular" else ""
        self._factory = f"{normalise}IVF{math.isqrt(max_pts)},{self._code}_adaptive"
        self._index = faiss_tq.index_factory(ndims, self._factory, _METRICS[self._metric])
        self.name = f"FaissTQ({self._factory})"

    def set_query_arguments(self, arguments: dict[str, float]) -> None:
        """Takes any names that `ParameterSpace` does, such as `nprobe` or `recall_target`."""
        settings = ",".join(f"{name}={value}" for name, value in arguments.items())
        faiss.ParameterSpace().set_index_parameters(self._index, settings)  # type: ignore[arg-type]
        self.name = f"FaissTQ({self._factory}, {settings})"

    def insert(self, vectors: NDArray[Any], ids: NDArray[np.uint32]) -> None:
        for row in range(0, len(ids), _ADD_ROWS):
            rows = slice(row, row + _ADD_ROWS)
            self._index.add_with_ids(vectors[rows], ids[rows].astype(np.int64))

    def delete(self, ids: NDArray[np.uint32]) -> None:
        # Steps delete in bulk, so one pass over the lists serves, with no direct map to store.
        self._index.remove_ids(faiss.IDSelectorBatch(ids.astype(np.int64)))

    def replace(self, vectors: NDArray[Any], ids: NDArray[np.uint32]) -> None:
        self.delete(ids)
        self.insert(vectors, ids)

    def query(self, queries: NDArray[Any], k: int) -> None:
        """The base class's `get_results` returns `res`."""
        self.res = self._index.search(queries, k)[1]
