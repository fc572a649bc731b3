"""HNSW, from `hnswlib` and from FAISS."""

from pathlib import Path
from typing import Any

import faiss

from bench.datasets import Dataset
from bench.peers.graph import Graph
from bench.peers.method import Knobs, Search

EF_CONSTRUCTION = 200
"""The default of hnswlib and of SymphonyQG. FAISS's own, 40, gives a graph that searches slower."""


class HnswlibIndex(Graph):
    """Raw vectors, with `links` neighbours on the upper layers and twice that on the lowest."""

    module = distribution = "hnswlib"

    def __init__(self, dataset: Dataset, links: int) -> None:
        super().__init__(dataset, "hnswlib", f"hnswlib M {links}")
        self.links = links
        self.index: Any = None

    def fill(self) -> None:
        self.index = self._empty()
        self.index.init_index(len(self.dataset.base), self.links, EF_CONSTRUCTION)
        self.index.add_items(self.dataset.base, num_threads=faiss.omp_get_max_threads())

    def save(self, folder: Path) -> None:
        self.index.save_index(str(folder / "index.hnsw"))
        self.index = None

    def load(self, folder: Path) -> None:
        self.index = self._empty()
        self.index.load_index(str(folder / "index.hnsw"))
        self.index.set_num_threads(1)

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        self.index.set_ef(nprobe)
        search = self.index.knn_query
        return lambda queries: search(queries, k)[0]

    def _empty(self) -> Any:
        import hnswlib

        space = "l2" if self.dataset.metric == faiss.METRIC_L2 else "ip"
        return hnswlib.Index(space, self.dataset.d)


class FaissHnswIndex(Graph):
    """Any HNSW that `faiss.index_factory` spells, such as "HNSW32" or "RR,HNSW32,RaBitQ4"."""

    module = "faiss"
    distribution = "faiss-cpu"

    def __init__(self, dataset: Dataset, family: str, spelling: str, metric: int) -> None:
        super().__init__(dataset, family, spelling + ("" if metric == dataset.metric else " by L2"))
        self.spelling, self.metric = spelling, metric
        self.index: Any = None

    def fill(self) -> None:
        self.index = faiss.index_factory(self.dataset.d, self.spelling, self.metric)
        self._links().efConstruction = EF_CONSTRUCTION
        self.index.train(self.dataset.base)
        self.index.add(self.dataset.base)

    def save(self, folder: Path) -> None:
        faiss.write_index(self.index, str(folder / "index.faiss"))
        self.index = None

    def load(self, folder: Path) -> None:
        self.index = faiss.read_index(str(folder / "index.faiss"))

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        self._links().efSearch = nprobe
        search = self.index.search
        return lambda queries: search(queries, k)[1]

    def _links(self) -> Any:
        rotated = isinstance(self.index, faiss.IndexPreTransform)
        graph: Any = faiss.downcast_index(self.index.index) if rotated else self.index
        return graph.hnsw
