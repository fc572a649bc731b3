"""SymphonyQG from `rabitqlib`: a graph whose nodes hold the signs of their neighbours."""

from pathlib import Path
from typing import Any

import faiss

from bench.datasets import Dataset
from bench.peers.graph import Graph
from bench.peers.method import Knobs, Search


class SymphonyIndex(Graph):
    """`bits` is 32 for raw vectors, which is its default, or 8 for codes."""

    module = distribution = "rabitqlib"

    def __init__(self, dataset: Dataset, degree: int, bits: int, metric: int) -> None:
        storage = "raw" if bits == 32 else f"{bits} bits"
        note = "" if metric == dataset.metric else " by L2"
        super().__init__(dataset, "SymphonyQG", f"SymphonyQG {storage} degree {degree}{note}")
        self.degree, self.bits, self.metric = degree, bits, metric
        self.index: Any = None

    def fill(self) -> None:
        import rabitqlib

        metric = "l2" if self.metric == faiss.METRIC_L2 else "ip"
        self.index = rabitqlib.SymqgIndex(
            self.dataset.d, nbits=self.bits, max_degree=self.degree, metric=metric, seed=0
        )
        self.index.add(self.dataset.base, num_threads=faiss.omp_get_max_threads())

    def save(self, folder: Path) -> None:
        self.index.save(folder / "index.symqg")
        self.index = None

    def load(self, folder: Path) -> None:
        import rabitqlib

        self.index = rabitqlib.SymqgIndex.load(folder / "index.symqg")

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        search = self.index.search
        return lambda queries: search(queries, k, nprobe)[0]
