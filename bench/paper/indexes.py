"""The indexes that the experiments compare. Those of one `Layout` share their centroids."""

import argparse
import importlib
from dataclasses import dataclass
from typing import Any

import faiss
import numpy as np

from bench.datasets import Vectors
from bench.paper.corpus import fingerprint
from bench.paper.memo import remembered

IP = faiss.METRIC_INNER_PRODUCT


@dataclass(frozen=True)
class Layout:
    """How a partition is trained and probed. Each k-means takes at most `sample` vectors."""

    nlist: int
    nprobe: int
    iterations: int
    sample: int
    seed: int

    @classmethod
    def each(cls, options: argparse.Namespace) -> list["Layout"]:
        """Return a layout for each seed on the command line."""
        settings = options.nlist, options.nprobe, options.iterations, options.sample
        return [cls(*settings, seed) for seed in options.seeds]

    def sampled(self, vectors: Vectors) -> Vectors:
        return vectors[np.random.default_rng(self.seed).permutation(len(vectors))[: self.sample]]

    def cluster(self, vectors: Vectors) -> Vectors:
        """Run spherical k-means, whose centroids have unit length."""
        sample = self.sampled(vectors)
        if len(sample) < self.nlist:
            raise ValueError(f"{len(sample)} vectors cannot train {self.nlist} lists")
        kmeans = faiss.Kmeans(
            vectors.shape[1],
            self.nlist,
            niter=self.iterations,
            seed=self.seed,
            spherical=True,
            min_points_per_centroid=1,
        )
        kmeans.train(sample)
        return np.asarray(kmeans.centroids)

    def centroids(self, vectors: Vectors) -> Vectors:
        """Return `cluster(vectors)`, computed once."""
        return remembered(("centroids", self, fingerprint(vectors)), lambda: self.cluster(vectors))


def filled(index: Any, vectors: Vectors) -> Any:
    index.add(vectors)
    return index


def ivf_flat(centroids: Vectors, layout: Layout) -> Any:
    index = faiss.IndexIVFFlat(_quantizer(centroids), centroids.shape[1], len(centroids), IP)
    index.nprobe = layout.nprobe
    return index


def ivf_pq(centroids: Vectors, layout: Layout, vectors: Vectors, width: int, bits: int = 8) -> Any:
    """Return an empty IVF-PQ trained on `vectors`, with `bits` to each `width` coordinates."""
    nlist, d = centroids.shape
    sample = layout.sampled(vectors)
    if d % width:
        raise ValueError(f"PQ cannot split d = {d} into subvectors of {width}")
    if len(sample) < 2**bits:
        raise ValueError(f"{len(sample)} vectors cannot train a codebook of {2**bits} entries")
    index = faiss.IndexIVFPQ(_quantizer(centroids), d, nlist, d // width, bits, IP)
    index.nprobe = layout.nprobe
    index.pq.cp.niter, index.pq.cp.seed = layout.iterations, layout.seed
    index.pq.cp.min_points_per_centroid = 1
    index.train(sample)
    # FAISS encodes short subvectors up to ten times as fast from the transposed codebook.
    index.pq.sync_transposed_centroids()
    return index


def decompressed(pq_index: Any) -> Any:
    """Return the `IVF,Flat` of an IVF-PQ's reconstructions, which ranks alike and scans faster."""
    centroids = pq_index.quantizer.reconstruct_n(0, pq_index.nlist)
    index: Any = faiss.IndexIVFFlat(_quantizer(centroids), pq_index.d, pq_index.nlist, IP)
    index.nprobe = pq_index.nprobe
    lists, flat_lists = pq_index.invlists, index.invlists
    assert flat_lists is not None
    for number in range(pq_index.nlist):
        if size := lists.list_size(number):
            codes = faiss.rev_swig_ptr(lists.get_codes(number), size * lists.code_size)
            vectors = pq_index.pq.decode(codes.reshape(size, -1)) + centroids[number]
            raw = faiss.swig_ptr(vectors.view(np.uint8))
            flat_lists.add_entries(number, size, lists.get_ids(number), raw)
    index.ntotal = pq_index.ntotal
    return index


def ivf_tq(
    centroids: Vectors,
    layout: Layout,
    nbits: int = 4,
    sign_refine: bool = True,
    paper: bool = True,
    adaptive: bool = False,
) -> Any:
    """Return an empty IVF-TQ: the paper's, or with `paper` off, this library's default."""
    nlist, d = centroids.shape
    index = _plugin().IndexIVFTQ(
        _quantizer(centroids), d, nlist, nbits, sign_refine, IP, layout.seed, adaptive
    )
    index.nprobe = layout.nprobe
    return as_in_paper(index) if paper else index


def flat_tq(d: int, seed: int, nbits: int = 4, sign_refine: bool = True) -> Any:
    """Return the paper's flat TQ, empty."""
    return as_in_paper(_plugin().IndexTQ(d, nbits, sign_refine, IP, seed))


def as_in_paper(index: Any) -> Any:
    """Give an empty TQ index the paper's codes and estimator, and a full scan."""
    index.fit_scale = False
    index.estimator = _plugin().ESTIMATOR_PLAIN
    index.cascade = False
    return index


def estimates(index: Any, vectors: Vectors, queries: Vectors) -> Vectors:
    """Return an empty index's estimate of `vectors @ queries.T`. It must scan all that it holds."""
    result = np.empty((len(vectors), len(queries)), dtype=np.float32)
    for start in range(0, len(vectors), 256):
        chunk = vectors[start : start + 256]
        scores, ids = filled(index, chunk).search(queries, len(chunk))
        index.reset()
        np.put_along_axis(result[start:], ids.T, scores.T, axis=0)
    return result


def as_scored(index: Any, vectors: Vectors) -> Vectors:
    """Return the paper's reconstructions: the vectors that the plain estimator multiplies by."""
    return estimates(index, vectors, np.eye(index.d, dtype=np.float32))


def _quantizer(centroids: Vectors) -> Any:
    return filled(faiss.IndexFlatIP(centroids.shape[1]), centroids)


def _plugin() -> Any:
    return importlib.import_module("faiss_tq")
