"""Our index as a user makes it: a factory string, `train` and `add`, with what that takes."""

import importlib
import re
from typing import Any

import faiss

from bench.datasets import Dataset
from bench.measure.timing import Cost, cost
from bench.peers.faiss_index import FaissIndex

OURS = "faiss-tq"
WARM_UP = 4096


class OurBuild(FaissIndex):
    """`description` is a whole factory string. Each run trains its own centroids and adds anew."""

    training: Cost
    adding: Cost

    def __init__(self, dataset: Dataset, description: str) -> None:
        parts = re.fullmatch(r"IVF(\d+),(.+)", description)
        if not parts:
            raise ValueError(f"{description!r} does not start with its lists, as IVF1000,TQ8 does")
        if not 1 <= int(parts[1]) <= len(dataset.base):
            raise ValueError(f"{description} must have 1 to {len(dataset.base)} lists on {dataset}")
        super().__init__(dataset, OURS, parts[2], int(parts[1]))
        importlib.import_module("faiss_tq")
        # Threads and BLAS buffers appear at their first use, and belong to no index.
        trial, sample = self._empty(min(self.lists, 16)), dataset.base[:WARM_UP]
        trial.train(sample)
        trial.add(sample)

    def __str__(self) -> str:
        return f"IVF{self.lists},{self.spelling}"

    @property
    def folder(self) -> None:
        return None

    def open(self) -> None:
        base = self.dataset.base
        self.index = self._empty(self.lists)
        self.training = cost(lambda: self.index.train(base))
        self.adding = cost(lambda: self.index.add(base))
        self.bytes_per_vector = saved_bytes(self.index) / len(base)

    def build_cost(self) -> Cost:
        first, second = self.training, self.adding
        return Cost(first.wall + second.wall, first.cpu + second.cpu, first.threads)

    def _empty(self, nlist: int) -> Any:
        try:
            return faiss.index_factory(self.dataset.d, f"IVF{nlist},{self.spelling}", self.metric)
        except RuntimeError as error:
            raise ValueError(f"{self} is no factory string: {error}") from error


def saved_bytes(index: Any) -> int:
    """Return the size of the index's file, without making the file."""
    total = 0

    def count(chunk: bytes) -> int:
        nonlocal total
        total += len(chunk)
        return len(chunk)

    writer = faiss.PyCallbackIOWriter(count)  # type: ignore[attr-defined]
    buffered = faiss.BufferedIOWriter(writer)
    faiss.write_index(index, buffered)
    del buffered  # Flushes.
    return total
