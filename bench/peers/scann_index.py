"""ScaNN with re-ranking on raw vectors. It trains its own centroids."""

from pathlib import Path
from typing import Any

import faiss
import numpy as np

from bench.datasets import Dataset, Ids, Vectors
from bench.peers.method import Knobs, Method, Search


class ScannIndex(Method):
    """`block` is the number of coordinates that share a 4-bit code."""

    module = distribution = "scann"

    def __init__(self, dataset: Dataset, block: int, nlist: int, metric: int | None = None) -> None:
        self.metric = dataset.metric if metric is None else metric
        note = "" if self.metric == dataset.metric else " by L2"
        super().__init__(dataset, "ScaNN", f"ScaNN {block} dimensions a block{note}", nlist)
        self.block = block
        self.knobs = [{"k_factor": factor} for factor in (2, 4, 8, 16)]
        self.index: Any = None

    def build(self, folder: Path) -> None:
        import scann

        assert self.nlist is not None
        dot = self.metric == faiss.METRIC_INNER_PRODUCT
        builder = scann.scann_ops_pybind.builder(
            self.dataset.base, 10, "dot_product" if dot else "squared_l2"
        )
        builder.tree(
            self.nlist,
            num_leaves_to_search=1,
            training_sample_size=max(100_000, 64 * self.nlist),
            min_partition_size=10,
            spherical=dot,
            quantize_centroids=True,
        )
        builder.score_ah(
            self.block,
            anisotropic_quantization_threshold=0.2 if dot else float("nan"),
            training_sample_size=32_768,
        )
        builder.reorder(100)
        builder.set_n_training_threads(faiss.omp_get_max_threads())
        builder.build().serialize(str(folder), relative_path=True)

    def load(self, folder: Path) -> None:
        import scann

        self.index = scann.scann_ops_pybind.load_searcher(str(folder))

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        index, reranked = self.index, k * knobs["k_factor"]

        def search(queries: Vectors) -> Ids:
            if len(queries) == 1:
                return np.asarray(index.search(queries[0], k, reranked, nprobe)[0])[None]
            return np.asarray(index.search_batched(queries, k, reranked, nprobe)[0])

        return search
