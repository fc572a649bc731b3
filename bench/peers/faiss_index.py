"""Any IVF index that `faiss.index_factory` spells, ours included, on shared centroids."""

import importlib
import re
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from faiss.contrib.ivf_tools import add_preassigned

from bench.datasets import Dataset, Ids, Vectors, assignments, centroids
from bench.peers.method import Knobs, Method, Search

TRAINING_VECTORS = 32_768


def trained_index(spelling: str, coarse: Vectors, vectors: Vectors, metric: int) -> Any:
    """Return an empty index with `coarse` as its centroids and its codec trained on `vectors`.

    `spelling` is a factory string without its IVF part, such as "TQ4s" or "RR,RaBitQfs5".
    """
    if re.search(r"\bTQ\d", spelling):
        importlib.import_module("faiss_tq")
    nlist, d = coarse.shape
    rotated = spelling.startswith("RR,")
    description = f"{'RR,' * rotated}IVF{nlist},{spelling.removeprefix('RR,')}"
    index: Any = faiss.index_factory(d, description, metric)
    rows = np.random.default_rng(0).permutation(len(vectors))[:TRAINING_VECTORS]
    if rotated:
        rotation = index.chain.at(0)
        rotation.train(coarse)
        coarse = rotation.apply(coarse)
    # FAISS skips k-means when the quantizer already holds `nlist` centroids.
    faiss.extract_index_ivf(index).quantizer.add(coarse)
    index.train(vectors[rows])
    return index


def add_assigned(index: Any, vectors: Vectors, lists: Ids) -> None:
    """Fill an empty index as `add` does, with no search for each vector's list."""
    if isinstance(index, faiss.IndexRefine):
        add_assigned(faiss.downcast_index(index.base_index), vectors, lists)
        index.refine_index.add(vectors)
        index.ntotal = len(vectors)
        return
    ivf: Any = faiss.downcast_index(faiss.extract_index_ivf(index))
    if isinstance(index, faiss.IndexIVF) and not isinstance(ivf, faiss.IndexIVFFastScan):
        add_preassigned(index, vectors, lists)  # type: ignore[no-untyped-call]
        return
    # FastScan has no preassigned add. A quantizer that knows one centroid has one list to offer.
    quantizer = ivf.quantizer
    only = faiss.IndexIDMap2(faiss.IndexFlatL2(ivf.d))
    ivf.quantizer = only
    try:
        order = np.argsort(lists, kind="stable")
        numbers, starts = np.unique(lists[order], return_index=True)
        for number, rows in zip(numbers, np.split(order, starts[1:]), strict=True):
            only.reset()
            only.add_with_ids(quantizer.reconstruct(int(number))[None], np.array([number]))
            index.add_with_ids(vectors[rows], rows)
    finally:
        ivf.quantizer = quantizer


class FaissIndex(Method):
    """A stock FAISS index. `metric` overrides the data set's where both rank alike."""

    module = "faiss"
    distribution = "faiss-cpu"

    def __init__(
        self, dataset: Dataset, family: str, spelling: str, nlist: int, metric: int | None = None
    ) -> None:
        self.metric = dataset.metric if metric is None else metric
        self.spelling = spelling
        self.lists = nlist
        self.index: Any = None
        note = "" if self.metric == dataset.metric else " by L2"
        super().__init__(dataset, family, spelling + note, nlist)
        if "Refine" in spelling:
            self.knobs = [{"k_factor": factor} for factor in (2, 4, 8, 16)]
        elif spelling in ("SQ6fs", "SQ8fs"):
            self.knobs = [{"rerank_factor": factor} for factor in (2, 4)]

    def trained(self) -> Any:
        coarse = centroids(self.dataset, self.lists)
        return trained_index(self.spelling, coarse, self.dataset.base, self.metric)

    def build(self, folder: Path) -> None:
        index = self.trained()
        add_assigned(index, self.dataset.base, assignments(self.dataset, self.lists))
        faiss.write_index(index, str(folder / "index.faiss"))

    def load(self, folder: Path) -> None:
        self.index = faiss.read_index(str(folder / "index.faiss"))

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        faiss.extract_index_ivf(self.index).nprobe = nprobe
        for name, value in knobs.items():
            setattr(self.index, name, value)
        search = self.index.search
        return lambda queries: search(queries, k)[1]


class OurIndex(FaissIndex):
    """The index under test. It is built anew in each run, so it is always the current code's.

    A name such as "TQ4s+taper" turns that setting on. "TQ4s+tuned" is the plain index, under
    a name that asks a benchmark to choose its knobs.
    """

    def __init__(self, dataset: Dataset, name: str, nlist: int) -> None:
        super().__init__(dataset, name, re.sub(r"\+(taper|tuned)$", "", name), nlist)
        self.variant = name

    @property
    def folder(self) -> None:
        return None

    def open(self) -> None:
        self.index = self.trained()
        if self.variant.endswith("+taper"):
            faiss.ParameterSpace().set_index_parameter(self.index, "taper", 1)
        add_assigned(self.index, self.dataset.base, assignments(self.dataset, self.lists))
        self.bytes_per_vector = len(faiss.serialize_index(self.index)) / self.index.ntotal
