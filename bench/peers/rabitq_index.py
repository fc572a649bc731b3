"""The IVF index of `rabitqlib`, on shared centroids."""

from pathlib import Path
from typing import Any

import faiss

from bench.datasets import Dataset, Vectors, assignments, centroids
from bench.peers.method import Knobs, Method, Search


def empty_index(coarse: Vectors, bits: int, metric: int) -> Any:
    """Return an empty `rabitqlib.IvfIndex` with `coarse` as its centroids."""
    import rabitqlib

    nlist, d = coarse.shape
    index = rabitqlib.IvfIndex(
        d, nlist, nbits=bits, metric="l2" if metric == faiss.METRIC_L2 else "ip", seed=0
    )
    index.set_centroids(coarse)
    return index


class RabitqIndex(Method):
    """Built with exact assignment and the slow quantizer, which give it its best recall."""

    module = distribution = "rabitqlib"

    def __init__(self, dataset: Dataset, bits: int, nlist: int) -> None:
        super().__init__(dataset, "rabitqlib", f"rabitqlib {bits} bits", nlist)
        self.bits = bits
        self.knobs = [{"high_accuracy": 1}, {"high_accuracy": 0}]
        self.index: Any = None

    def build(self, folder: Path) -> None:
        assert self.nlist is not None
        index = empty_index(centroids(self.dataset, self.nlist), self.bits, self.dataset.metric)
        index.add(self.dataset.base, cluster_ids=assignments(self.dataset, self.nlist))
        index.save(folder / "index.rabitq")

    def load(self, folder: Path) -> None:
        import rabitqlib

        self.index = rabitqlib.IvfIndex.load(folder / "index.rabitq")

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        search, accurate = self.index.search, bool(knobs["high_accuracy"])
        return lambda queries: search(queries, k, nprobe, high_accuracy=accurate)[0]
