"""Each peer, with the build-time settings that it may choose from."""

import functools
import importlib.util
import math
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import TypeVar

import faiss
import numpy as np

from bench.datasets import Dataset
from bench.peers.faiss_index import FaissIndex
from bench.peers.graph import Graph
from bench.peers.hnsw_index import FaissHnswIndex, HnswlibIndex
from bench.peers.lorann_index import LorannIndex
from bench.peers.method import Method
from bench.peers.rabitq_index import RabitqIndex
from bench.peers.scann_index import ScannIndex
from bench.peers.symphony_index import SymphonyIndex
from bench.peers.turbovec_index import TurbovecIndex

Peer = TypeVar("Peer", bound=Method)

COMPRESSED = ("rabitqlib", "RaBitQfs", "SQfs", "IVF-PQ", "EDEN", "SQtqmse", "turbovec")
RERANKING = ("PQfs-Refine", "ScaNN", "LoRANN")
FAMILIES = COMPRESSED + RERANKING
GRAPHS = ("SymphonyQG", "hnswlib", "HNSW", "HNSW-RaBitQ")

RABITQ_BITS = (4, 5, 6)
WIDE_BITS = 8
"""A width that fits beside our spilled spellings, which take more bytes."""
NEWER_TYPES = {"EDEN": "IVF1,EDEN5", "SQtqmse": "IVF1,SQtqmse4", "HNSW-RaBitQ": "HNSW32,RaBitQ4"}
"""A factory string for each family that only some releases of FAISS have."""


def nlist_choices(dataset: Dataset) -> tuple[int, int]:
    """Return about one and four times the root of the set's size, as 1,000 times a power of 2."""
    nlist = max(1, int(1000 * 2.0 ** math.ceil(math.log2(math.sqrt(len(dataset.base)) / 1000))))
    return nlist, 4 * nlist


def lineup(
    dataset: Dataset, nlists: Sequence[int], families: Sequence[str] = FAMILIES
) -> tuple[list[Method], dict[str, str]]:
    """Return the peers that can run, not yet built, and the reason for each family that cannot."""
    return _runnable({f: list(_members(f, dataset, nlists)) for f in families}, dataset)


def graph_lineup(
    dataset: Dataset, families: Sequence[str] = GRAPHS
) -> tuple[list[Graph], dict[str, str]]:
    """Return what `lineup` does, for graphs. A family's first member has its default settings."""
    return _runnable({family: _graphs(family, dataset) for family in families}, dataset)


def _runnable(
    families: dict[str, list[Peer]], dataset: Dataset
) -> tuple[list[Peer], dict[str, str]]:
    methods: list[Peer] = []
    absent = {}
    for family, members in families.items():
        why = _why_unfit(family, dataset) or why_absent(members[0].module)
        if why:
            absent[family] = why
        else:
            methods += members
    return methods, absent


@functools.cache
def why_absent(module: str) -> str | None:
    """Say why a module cannot be imported here, or return None if it can."""
    if importlib.util.find_spec(module) is None:
        return f"{module} is not installed"
    if module in sys.modules:
        return None
    # A wheel built for a newer CPU kills the process that imports it.
    trial = subprocess.run(
        [sys.executable, "-c", f"import {module}"], capture_output=True, text=True, check=False
    )
    if trial.returncode == -signal.SIGILL:
        return f"{module} needs instructions that this CPU lacks"
    if trial.returncode != 0:
        cause = trial.stderr.strip().rpartition("\n")[2] or f"exit code {trial.returncode}"
        return f"{module} cannot be imported: {cause}"
    return None


def _why_unfit(family: str, dataset: Dataset) -> str | None:
    if family in ("rabitqlib", "SymphonyQG", "LoRANN") and dataset.d < 64:
        return "it needs at least 64 dimensions"
    if family == "turbovec" and dataset.metric == faiss.METRIC_L2:
        return "it ranks by inner product only"
    if family == "turbovec" and dataset.d % 8:
        return "it needs a multiple of 8 dimensions"
    if family == "HNSW-RaBitQ" and _l2_if_alike(dataset) != faiss.METRIC_L2:
        return "it ranks by L2 only"
    if family in NEWER_TYPES:
        try:
            faiss.index_factory(dataset.d, NEWER_TYPES[family])
        except RuntimeError:
            return f"FAISS {faiss.__version__} does not have it"
    return None


def _members(family: str, dataset: Dataset, nlists: Sequence[int]) -> Iterator[Method]:
    if family == "turbovec":
        yield TurbovecIndex(dataset)
        return
    d = dataset.d
    plain = _metric_for_plain_codes(dataset)
    blocks = (2,) if d < 256 else (2, 4)
    for nlist in nlists:
        if family == "rabitqlib":
            yield from (RabitqIndex(dataset, bits, nlist) for bits in (*RABITQ_BITS, WIDE_BITS))
        elif family == "RaBitQfs":
            yield from (FaissIndex(dataset, family, f"RR,RaBitQfs{b}", nlist) for b in RABITQ_BITS)
        elif family == "SQfs":
            yield from (FaissIndex(dataset, family, f"SQ{b}fs", nlist, plain) for b in (4, 6))
        elif family == "IVF-PQ":
            yield FaissIndex(dataset, family, f"PQ{_subvectors(d, 2)}np", nlist, plain)
            yield FaissIndex(dataset, family, f"PQ{d}x4fsr", nlist, plain)
        elif family == "EDEN":
            yield FaissIndex(dataset, family, "RR,EDEN5", nlist, plain)
        elif family == "SQtqmse":
            yield FaissIndex(dataset, family, "RR,SQtqmse4", nlist, plain)
        elif family == "LoRANN":
            # The dimensions that its manual advises.
            yield LorannIndex(dataset, None if d < 200 else 128 if d <= 1000 else 256, nlist)
        elif family == "PQfs-Refine":
            for block in blocks:
                spelling = f"PQ{_subvectors(d, block)}x4fs,Refine(SQ8)"
                yield FaissIndex(dataset, family, spelling, nlist, plain)
        elif family == "ScaNN":
            for metric in sorted({dataset.metric, plain}):
                yield from (ScannIndex(dataset, block, nlist, metric) for block in blocks)
        else:
            raise ValueError(f"no peer is called {family!r}; choose from {', '.join(FAMILIES)}")


def _graphs(family: str, dataset: Dataset) -> list[Graph]:
    # RaBitQ centres the query only under L2, which makes its estimates the closer ones.
    l2 = _l2_if_alike(dataset)
    if family == "SymphonyQG":
        shapes = (32, 32), (64, 32), (32, 8)
        return [SymphonyIndex(dataset, degree, bits, l2) for degree, bits in shapes]
    if family == "hnswlib":
        return [HnswlibIndex(dataset, links) for links in (16, 32)]
    if family == "HNSW":
        return [FaissHnswIndex(dataset, family, "HNSW32", dataset.metric)]
    if family == "HNSW-RaBitQ":
        return [FaissHnswIndex(dataset, family, f"RR,HNSW32,RaBitQ{b}", l2) for b in (4, WIDE_BITS)]
    raise ValueError(f"no graph is called {family!r}; choose from {', '.join(GRAPHS)}")


def _l2_if_alike(dataset: Dataset) -> int:
    """Return L2 if the base vectors have unit length, as it then ranks like the inner product."""
    squares = np.einsum("ij,ij->i", dataset.base, dataset.base)
    return faiss.METRIC_L2 if np.allclose(squares, 1, atol=1e-3) else dataset.metric


def _metric_for_plain_codes(dataset: Dataset) -> int:
    """Choose for a peer that has no correction for its codes' error.

    Unit vectors rank alike under both metrics. The error of L2 grows with |q - x| and that of the
    inner product with |q|, so L2 gives the better recall where neighbours are close.
    """
    queries, nearest = dataset.queries, dataset.base[dataset.neighbors[:, 0]]
    unit = np.allclose(np.linalg.norm(nearest, axis=1), 1)
    close = unit and np.median(np.einsum("ij,ij->i", queries, nearest)) > 0.85
    return faiss.METRIC_L2 if close else dataset.metric


def _subvectors(d: int, block: int) -> int:
    """Return the fewest equal parts of `d` coordinates that hold at most `block` each."""
    return d // max(size for size in range(1, block + 1) if d % size == 0)
