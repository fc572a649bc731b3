"""Indexes over a whole set, on the centroids of `bench.datasets`, cached and timed."""

import zlib
from functools import cached_property
from pathlib import Path
from time import process_time
from typing import Any

import faiss

from bench.datasets import Dataset, Vectors, centroids
from bench.measure.timing import seconds
from bench.paper.indexes import IP, Layout, filled, ivf_pq, ivf_tq
from bench.peers.faiss_index import FaissIndex
from bench.peers.method import Knobs, Search

OPQ_ROUNDS = 4


class Pq(FaissIndex):
    """IVF-PQ with a byte to each `width` coordinates, after OPQ's rotation if `optimized`."""

    def __init__(self, data: Dataset, layout: Layout, width: int, optimized: bool = False) -> None:
        family = "OPQ" if optimized else "PQ"
        super().__init__(data, family, f"{family}{data.d // width}", layout.nlist)
        self.layout, self.width, self.optimized = layout, width, optimized

    @property
    def folder(self) -> Path:
        return _tagged(super().folder, repr(self.layout).encode())

    def trained(self) -> Any:
        coarse = centroids(self.dataset, self.layout.nlist)
        sample = self.layout.sampled(self.dataset.base)
        if not self.optimized:
            return ivf_pq(coarse, self.layout, sample, self.width)
        rotation = faiss.OPQMatrix(self.dataset.d, self.dataset.d // self.width)
        rotation.niter, rotation.niter_pq_0 = OPQ_ROUNDS, self.layout.iterations
        rotation.train(sample)
        index = ivf_pq(rotation.apply(coarse), self.layout, rotation.apply(sample), self.width)
        return faiss.IndexPreTransform(rotation, index)


class Tq(FaissIndex):
    """`TQ<nbits>s`, the paper's or the default."""

    def __init__(self, data: Dataset, nlist: int, seed: int, nbits: int, paper: bool) -> None:
        kind = "paper's" if paper else "default"
        super().__init__(data, "TQ", f"{kind} TQ{nbits}s", nlist)
        self.layout, self.nbits, self.paper = Layout(nlist, 1, 0, 0, seed), nbits, paper

    @cached_property
    def folder(self) -> Path:
        """Named for the bytes of a small index, so a change to the codec or the format rebuilds."""
        small = filled(self.trained(), self.dataset.base[:1000])
        return _tagged(super().folder, faiss.serialize_index(small).tobytes())

    def trained(self) -> Any:
        coarse = centroids(self.dataset, self.layout.nlist)
        return ivf_tq(coarse, self.layout, self.nbits, paper=self.paper)


class Hnsw(FaissIndex):
    """HNSW with 32 links on raw vectors. Its `nprobe` is efSearch."""

    def __init__(self, data: Dataset) -> None:
        super().__init__(data, "HNSW", "HNSW32", 0)
        self.nlist = None

    def build(self, folder: Path) -> None:
        index = filled(faiss.IndexHNSWFlat(self.dataset.d, 32, IP), self.dataset.base)
        faiss.write_index(index, str(folder / "index.faiss"))

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        self.index.hnsw.efSearch = nprobe
        return lambda queries: self.index.search(queries, k)[1]


def queries_a_second(search: Search, queries: Vectors, budget: float) -> float:
    """Time one batch, of as many queries as take about `budget` seconds of CPU."""
    trial = queries[:8]
    search(trial)
    pace = seconds(lambda: search(trial), process_time) / len(trial)
    batch = queries[-max(len(trial), int(budget / pace)) :]
    return len(batch) / seconds(lambda: search(batch), process_time)


def _tagged(folder: Path | None, settings: bytes) -> Path:
    assert folder is not None
    return folder.with_name(f"{folder.name}-{zlib.crc32(settings):08x}")
