"""LoRANN: low-rank regression in each list, and re-ranking on raw vectors. It trains its lists."""

from pathlib import Path
from typing import Any

import faiss

from bench.datasets import Dataset
from bench.peers.method import Knobs, Method, Search


class LorannIndex(Method):
    """`reduced` is the dimension that it projects to, or None for all that it can keep."""

    module = distribution = "lorann"

    def __init__(self, dataset: Dataset, reduced: int | None, nlist: int) -> None:
        variant = f"LoRANN {reduced or 'all'} dimensions"
        super().__init__(dataset, "LoRANN", variant, nlist)
        self.reduced = reduced
        self.knobs = [{"k_factor": factor} for factor in (4, 8, 16, 32, 64)]
        self.index: Any = None

    def build(self, folder: Path) -> None:
        import lorann

        distance = lorann.L2 if self.dataset.metric == faiss.METRIC_L2 else lorann.IP
        index = lorann.LorannIndex(self.dataset.base, self.nlist, self.reduced, distance=distance)
        index.build(n_threads=faiss.omp_get_max_threads())
        index.save(str(folder / "index.lorann"))

    def load(self, folder: Path) -> None:
        import lorann

        self.index = lorann.LorannIndex.load(str(folder / "index.lorann"))

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        # The extension's own method, without the Python class around it. The 1 is the threads.
        search, reranked = self.index.index.search, k * knobs["k_factor"]
        return lambda queries: search(queries, k, nprobe, reranked, False, 1)
